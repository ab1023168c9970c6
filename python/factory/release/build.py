"""Making a release."""

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import tomli_w

from factory.dataset.index import Header, write_index
from factory.dataset.layout import SHARD_FOLDER, SUMS_NAME, Shard, list_shards
from factory.dataset.reader import Dataset
from factory.dataset.resimulate import IMPORTED, differing_rows
from factory.dataset.shard import read_shard_log
from factory.dataset.summary import summarise
from factory.dataset.verify import verify_dataset
from factory.models import Overrides
from factory.release.card import write_card
from factory.release.croissant import write_croissant
from factory.release.inputs import CHOICES, Inputs, copy_inputs
from factory.release.shuffle import write_shuffled
from factory.support.arguments import AnyPath, as_path, choice, mapping, number, optional, text
from factory.support.errors import FactoryError, listing
from factory.support.files import new_folder, sha256
from factory.support.progress import log, progress

_MOST_SHARD_MB = 4096  # a shard is shuffled in memory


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
) -> Dataset:
    """Copy a dataset's accepted rows, shuffled and checksummed, with a card and metadata.

    Args:
        folder: A finished dataset.
        output: A new folder. It appears whole, or not at all.
        name: Of the release. By default that of `output`.
        licence: Of the data, such as "CC-BY-4.0".
        citation: How to cite the data.
        url: Where the release will be published.
        inputs: Which input files to copy: "all", "none", or "auto" for all but Blue Brain cells.
        shard_mb: The size of a file to aim for, in MB.
        overrides: Dotted recipe keys that say where the input files now are.

    Returns:
        The release, open as a `Dataset`.

    Example:
        >>> release = factory.release_dataset("data", "release", licence="CC-BY-4.0")
        >>> len(release) == len(factory.Dataset("data").accepted())
        True
    """
    folder, output = as_path(folder, "folder"), as_path(output, "output")
    name, licence = optional(text, name, "name"), optional(text, licence, "licence")
    citation, url = optional(text, citation, "citation"), optional(text, url, "url")
    shard_mb, overrides = number(shard_mb, "shard_mb"), mapping(overrides, "overrides")
    inputs = choice(inputs, "inputs", CHOICES)
    if not 0.01 <= shard_mb <= _MOST_SHARD_MB:
        raise FactoryError(f"`shard_mb=` must be from 0.01 to {_MOST_SHARD_MB}, but is {shard_mb}.")
    with Dataset(folder) as dataset, new_folder(output) as target:
        if dataset.header.release:
            raise FactoryError(f"{folder} is a release already. Copy it as it is.")
        carried = copy_inputs(dataset.header, target, inputs, overrides)
        summary = _checked_summary(dataset)
        facts = {
            "name": name or output.resolve().name,
            "licence": licence,
            "citation": citation,
            "url": url,
            "date": date.today().isoformat(),
            "withheld_inputs": carried.withheld,
            "input_terms": carried.terms,
            "core_seconds": sum(
                read_shard_log(dataset.folder / shard.name)[1].core_seconds
                for shard in list_shards(dataset.folder)
            ),
        } | {key: summary[key] for key in ("splits", "status", "reasons")}
        header = replace(
            dataset.header, rows=summary["status"]["accepted"], recipe=carried.recipe, release=facts
        )
        (target / SHARD_FOLDER).mkdir()
        shard_rows = shard_mb * 1e6 * len(dataset) / summary["bytes"]
        shards = write_shuffled(dataset.folder, target, header, summary["splits"], shard_rows)
        write_index(target, header, shards)
        if header.engine != IMPORTED:
            (target / "recipe.toml").write_text(tomli_w.dumps(carried.recipe), "utf-8")
            _try_inputs(target, carried)
        write_card(target, header, shards, dataset)
        _write_sums(target, header, shards)
    if not licence:
        log.warning("The release states no licence, so others may not reuse it. Give `licence=`.")
    return Dataset(output)


def _checked_summary(dataset: Dataset) -> dict[str, Any]:
    if faults := verify_dataset(dataset.folder):
        raise FactoryError(
            "\n".join([*faults[:10], "Run the command that generated the dataset again first."])
        )
    summary = summarise(dataset)
    if not summary["status"]["accepted"]:
        raise FactoryError(f"{dataset.folder} has no accepted rows to release.")
    return summary


def _try_inputs(target: Path, carried: Inputs) -> None:
    """A row must come out the same from the release's own files."""
    for place, reason in carried.withheld.items():
        log.info(f'Not copied: {Path(place).name} ({reason}). `inputs="all"` would copy it.')
    if carried.copied:
        log.info(f"Copied {listing(carried.copied)}. Check that their licences let you share them.")
    if not carried.withheld:
        try:
            faults = differing_rows(target, 1, None)
        except FactoryError as error:
            faults = [str(error)]
        for fault in faults:
            log.warning(f"The release's own files do not reproduce its rows. {fault}")


def _write_sums(target: Path, header: Header, shards: list[Shard]) -> None:
    paths, sums = [path for path in sorted(target.rglob("*")) if path.is_file()], {}
    with progress("Checksums", len(paths)) as advance:
        for path in paths:
            sums[str(path.relative_to(target))] = sha256(path)
            advance(1)
    metadata = write_croissant(target, header, shards, sums)
    sums[metadata.name] = sha256(metadata)
    lines = (f"{checksum}  {name}\n" for name, checksum in sorted(sums.items()))
    (target / SUMS_NAME).write_text("".join(lines), "utf-8")
