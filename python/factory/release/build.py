"""Making a release."""

import json
import operator
from collections import Counter
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from factory.dataset.index import Header, read_index, write_index
from factory.dataset.layout import CROISSANT_NAME, SHARD_FOLDER, SUMS_NAME, Shard
from factory.dataset.reader import Dataset
from factory.dataset.resimulate import IMPORTED, differing_rows
from factory.dataset.summary import summarise, tally_parts
from factory.dataset.verify import find_faults
from factory.models import Overrides
from factory.parallel.executor import Executor, with_executor
from factory.release.card import write_card
from factory.release.croissant import write_croissant
from factory.release.inputs import CHOICES, CarriedInputs, copy_inputs
from factory.release.shuffle import write_shuffled
from factory.support.arguments import AnyPath, as_path, choice, mapping, number, optional, text
from factory.support.errors import FactoryError, listing
from factory.support.files import LOCK_NAME, new_folder, sha256
from factory.support.progress import log

_MOST_SHARD_MB = 4096  # that much is shuffled in memory
_ROWS_IN_DOUBT = 9


def release_dataset(
    folder: AnyPath,
    output: AnyPath,
    *,
    name: str | None = None,
    licence: str | None = None,
    citation: str | None = None,
    url: str | None = None,
    inputs: str = "auto",
    shard_mb: float = 256,
    overrides: Overrides = None,
    creator: str | None = None,
    workers: int | None = None,
    over_mpi: bool = False,
) -> Dataset:
    """Copy a dataset's accepted rows, shuffled and checksummed, with a card and metadata.

    Args:
        folder: A finished dataset.
        output: A new folder. It appears whole, or not at all.
        name: Of the release. By default that of `output`.
        licence: Of the data, such as "CC-BY-4.0".
        citation: How to cite the data.
        url: Where the release will be published.
        inputs: Which input files to copy: "all", "none", or "auto" for all but restricted ones.
        shard_mb: The size of a file to aim for, in MB. There are never over 200 files.
        overrides: Dotted recipe keys that say where the input files now are.
        creator: The person or group that made the data.
        workers: How many cores to use. By default all, or one for each MPI rank.
        over_mpi: Share the work among the ranks of `mpiexec` or `srun`, which must all call it.

    Returns:
        The release, open as a `Dataset`.

    Examples:
        >>> release = factory.release_dataset("data", "release", licence="CC-BY-4.0")
        >>> len(release) == len(factory.Dataset("data").accepted())
        True
    """
    folder, output = as_path(folder, "folder"), as_path(output, "output")
    given = {"name": name, "licence": licence, "citation": citation, "url": url, "creator": creator}
    stated = {key: optional(text, value, key) for key, value in given.items()}
    shard_mb, overrides = number(shard_mb, "shard_mb"), mapping(overrides, "overrides")
    inputs = choice(inputs, "inputs", CHOICES)
    if not 0.01 <= shard_mb <= _MOST_SHARD_MB:
        raise FactoryError(f"`shard_mb=` must be from 0.01 to {_MOST_SHARD_MB}, but is {shard_mb}.")

    def release(executor: Executor) -> None:
        with Dataset(folder) as dataset, new_folder(output) as target:
            if dataset.header.release:
                raise FactoryError(f"{folder} is a release already. Copy it as it is.")
            carried = copy_inputs(dataset, target, inputs, overrides)
            facts = stated | {"name": stated["name"] or output.resolve().name}
            _write(dataset, target, facts, carried, shard_mb, executor)
        if not licence:
            log.warning(
                "The release states no licence, so others may not reuse it. Give `licence=`."
            )
        if not (creator and url):
            log.info("A catalogue that reads croissant.json will want `creator=` and `url=` too.")

    with_executor(release, workers, over_mpi)
    return Dataset(output)


def _write(
    dataset: Dataset,
    target: Path,
    stated: dict[str, Any],
    carried: CarriedInputs,
    shard_mb: float,
    executor: Executor,
) -> None:
    if faults := find_faults(dataset.folder, executor):
        raise FactoryError(
            "\n".join([*faults[:10], "Run the command that generated the dataset again first."])
        )
    tallies = tally_parts(dataset, executor)
    summary = summarise(dataset, tallies)
    if not (rows := summary["status"]["accepted"]):
        raise FactoryError(f"{dataset.folder} has no accepted rows to release.")
    facts = stated | {
        "date": date.today().isoformat(),
        "withheld_inputs": carried.withheld,
        "input_terms": carried.terms,
        "core_seconds": sum(tally.core_seconds for tally in tallies.values()),
    }
    facts |= {key: summary[key] for key in ("splits", "status", "reasons")}
    header = _without_paths(replace(dataset.header, rows=rows, release=facts), carried)
    (target / SHARD_FOLDER).mkdir()
    accepted = {part: tally.accepted for part, tally in tallies.items()}
    pile_rows = shard_mb * 1e6 * len(dataset) / summary["bytes"]
    headers = dataset.header, header
    shards = write_shuffled(dataset.folder, target, headers, accepted, pile_rows, executor)
    write_index(target, header, shards)
    chores = [partial(write_card, target, header, shards, dataset)]
    if header.engine != IMPORTED:
        (target / "recipe.toml").write_text(tomli_w.dumps(carried.recipe), "utf-8")
        chores.append(partial(_try_inputs, target, carried))
    executor.map(operator.call, chores, "Writing the card")
    write_sums(target, header, shards, executor)


def _without_paths(header: Header, carried: CarriedInputs) -> Header:
    """Cut the paths out of the notes, the reasons of failed rows and the recipe's texts."""
    cleaned, design = carried.machine.removed_from, header.design
    assert header.release
    reasons = Counter[str]()
    for reason, rows in header.release["reasons"].items():
        reasons[cleaned(reason)] += rows
    identity = cleaned(stored := json.loads(header.identity))
    return replace(
        header,
        recipe=carried.recipe,
        identity=header.identity if identity == stored else json.dumps(identity),
        design=replace(design, notes=cleaned(design.notes), variants=cleaned(design.variants)),
        audit=cleaned(header.audit),
        release=header.release | {"reasons": dict(reasons)},
    )


def _try_inputs(target: Path, carried: CarriedInputs) -> None:
    """Check that rows come out the same from the release's own files."""
    for place, reason in carried.withheld.items():
        log.info(f'Not copied: {Path(place).name} ({reason}). `inputs="all"` would copy it.')
    if carried.copied:
        log.info(f"Copied {listing(carried.copied)}. Check that their licences let you share them.")
    if carried.withheld:
        return
    if not carried.may_run:
        log.info("The copies were not tried, since you have not run this model's code before.")
        return
    try:
        faults = differing_rows(target, 1, None)
        if faults:  # on another kind of CPU, rounding may do that to a few
            tried = min(_ROWS_IN_DOUBT, read_index(target)[0].rows)
            faults = differing_rows(target, tried, None)
            faults = faults if 2 * len(faults) > tried else []
    except FactoryError as error:
        faults = [str(error)]
    if faults:
        raise FactoryError(
            "Nothing was released, since the copied files do not reproduce the rows. "
            f"{faults[0].replace(f'{target}/', '')}\nMend that, or "
            'release the rows alone with `inputs="none"`.'
        )


def write_sums(target: Path, header: Header, shards: list[Shard], executor: Executor) -> None:
    """Write the checksums, and the Croissant file that holds them too."""
    own = {target / name for name in (SUMS_NAME, CROISSANT_NAME, LOCK_NAME)}
    paths = [path for path in sorted(target.rglob("*")) if path.is_file() and path not in own]
    names = (str(path.relative_to(target)) for path in paths)
    sums = dict(zip(names, executor.map(sha256, paths, "Checksums"), strict=True))
    metadata = write_croissant(target, header, shards, sums)
    sums[metadata.name] = sha256(metadata)
    lines = (f"{checksum}  {name}\n" for name, checksum in sorted(sums.items()))
    (target / SUMS_NAME).write_text("".join(lines), "utf-8")
