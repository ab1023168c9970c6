"""Checks of a dataset's files, and of what is in them."""

import os
from collections.abc import Iterator
from functools import partial
from itertools import compress
from pathlib import Path

import h5py
import numpy as np

from factory.dataset.audit_findings import explain_disagreements
from factory.dataset.chunks import read_rows
from factory.dataset.index import Header, damaged_index, index_is_intact, read_index
from factory.dataset.layout import (
    CROISSANT_NAME,
    INDEX_NAME,
    MOST_SHARDS,
    SHARD_FOLDER,
    SUMS_NAME,
    Shard,
    gaps,
    list_shards,
    needed,
    open_file,
)
from factory.dataset.parts import Part, is_worth_processes, parts_of
from factory.dataset.resimulate import differing_rows
from factory.models import Overrides
from factory.models.interface import Status
from factory.parallel.executor import Executor, with_executor
from factory.support.arguments import AnyPath, as_path, whole_number
from factory.support.errors import listing
from factory.support.files import read_text, sha256
from factory.support.progress import log

_BLOCK_VALUES = 2**18


def verify_dataset(
    folder: AnyPath,
    *,
    resimulate: int = 0,
    overrides: Overrides = None,
    workers: int | None = None,
    over_mpi: bool = False,
) -> list[str]:
    """Check a dataset's or a release's checksums, arrays and values.

    Args:
        folder: The dataset or release.
        resimulate: How many rows to simulate again, and compare with the stored ones. That runs
            the model's code.
        overrides: Dotted recipe keys that say where the input files now are.
        workers: How many cores to use. By default all, or one for each MPI rank.
        over_mpi: Share the work among the ranks of `mpiexec` or `srun`, which must all call it.

    Returns:
        Every fault found, each naming its file. A sound and complete dataset gives none.
        Audited rows that disagree with NEURON, if too few to be a fault, are logged as a warning.

    Examples:
        >>> factory.verify_dataset("data")
        []
    """
    folder, resimulate = as_path(folder, "folder"), whole_number(resimulate, "resimulate")
    folder = folder.parent if folder.is_file() and folder.name == INDEX_NAME else folder

    def verify(executor: Executor) -> list[str]:
        faults = find_faults(folder, executor)
        if not index_is_intact(folder / INDEX_NAME):
            return faults
        header, shards = read_index(folder)
        if disagreements := explain_disagreements(header):
            log.warning(disagreements)
        if not faults and resimulate:
            faults = differing_rows(folder, resimulate, overrides)
        # Earlier releases allowed twice as many, which the usual limit of Linux can hold.
        is_roomy = os.sysconf("SC_OPEN_MAX") >= 1024
        if len(shards) > MOST_SHARDS * (2 if is_roomy else 1) and not faults:
            faults.append(
                f"{folder} has {len(shards):,} shards, and plain h5py may read zeros in place of "
                f"some. `factory merge {folder}` mends that."
            )
        return faults

    return with_executor(verify, workers, over_mpi)


def find_faults(folder: Path, executor: Executor, may_be_behind: bool = False) -> list[str]:
    """Describe each fault. With `may_be_behind`, the index or the sums may lack a shard."""
    index = folder / INDEX_NAME
    if index.is_file() and not index_is_intact(index):
        return [damaged_index(index)]
    header, listed = read_index(folder)
    present = list_shards(folder)
    faults = [f"{folder / shard.name} is missing." for shard in sorted(set(listed) - set(present))]
    if (unlisted := set(needed(present)) - set(listed)) and not may_be_behind:
        faults.append(f"{index} is out of date: it does not list {len(unlisted)} of the shards.")
    if pending := sum(map(len, gaps(present + listed, header.rows))):
        faults.append(f"{index}: {pending:,} of {header.rows:,} rows are not simulated yet.")
    if header.audit.get("passed") is False:
        faults.append(f"{index}: the audit found that the engines disagree.")
    faults += _faults_in_shards(folder, header, present, executor)
    if header.release:
        faults += _faults_in_sums(folder, listed, may_be_behind)
    return faults


def _faults_in_shards(
    folder: Path, header: Header, shards: list[Shard], executor: Executor
) -> list[str]:
    matches = executor.map(partial(checksum_matches, folder), shards, "Checksums")
    damaged = "does not match its checksum: it was changed, damaged or cut short"
    found = [(shard, damaged) for shard, ok in zip(shards, matches, strict=True) if not ok]
    sound = compress(shards, matches)
    parts = [part for shard in sound for part in parts_of(header, [shard])]
    in_processes = is_worth_processes(header, parts)
    of_parts = executor.map(partial(_faults, folder, header), parts, "Verifying", in_processes)
    found += [(p.shard, fault) for p, own in zip(parts, of_parts, strict=True) for fault in own]
    return [f"{folder / shard.name} {fault}." for shard, fault in dict.fromkeys(found)]


def _faults_in_sums(folder: Path, shards: list[Shard], may_be_behind: bool) -> Iterator[str]:
    """Check a release's other files. The shards have been checked against their names."""
    path, named = folder / SUMS_NAME, {shard.name: shard.checksum for shard in shards}
    lines = read_text(path).splitlines() if path.is_file() else []
    sums = {line[66:]: line[:64] for line in lines if line}  # 64 digits, two spaces and a name
    if may_be_behind:  # these have checksums of their own, or are written again
        rewritten = INDEX_NAME, SHARD_FOLDER, CROISSANT_NAME
        sums = {name: sums[name] for name in sums if Path(name).parts[0] not in rewritten}
    elif not sums.keys() >= {INDEX_NAME, *named}:
        yield f"{path} is missing or cut short."
    for name, expected in sums.items():
        if Path(name).is_absolute() or ".." in Path(name).parts:
            yield f"{path} names a file outside the release: {name}"
        elif name in named:
            if not expected.startswith(named[name]):
                yield f"{path} has another checksum for {name}."
        elif not (folder / name).is_file():
            yield f"{folder / name} is missing."
        elif sha256(folder / name) != expected:
            yield f"{folder / name} does not match {SUMS_NAME}."


def checksum_matches(folder: Path, shard: Shard) -> bool:
    return sha256(folder / shard.name).startswith(shard.checksum)


def _faults(folder: Path, header: Header, part: Part) -> list[str]:
    shard = part.shard
    try:
        with open_file(folder / shard.name) as file:
            if file.attrs["identity"] != header.identity or file.attrs["start"] != shard.start:
                return ["belongs to another dataset, or to other rows"]
            if any(
                file[path].shape != (shard.stop - shard.start, *column.shape)
                for path, column in header.columns.items()
            ):
                return ["has arrays of the wrong shape"]
            return [
                f"has {problem} in row {listing(part.rows.start + np.flatnonzero(rows))}"
                for problem, rows in _bad_rows(file, header, part.places).items()
                if rows.any()
            ]
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        return [f"cannot be read: {error}"]


def _bad_rows(file: h5py.File, header: Header, places: slice) -> dict[str, np.ndarray]:
    status, values = file["status"][places], file["parameters"][places]
    low, high, base = np.array([(p.low, p.high, p.base) for p in header.design.parameters]).T
    inside = (values >= low) & (values <= high) | (values == base)
    bad = {
        "an unknown status": status > Status.FAILED,
        "parameters outside their range": ~inside.all(axis=1),
    }
    for signal in header.design.signals:
        stored = file["signals"][signal.name]
        size = max(1, _BLOCK_VALUES // (len(signal.channels) * signal.samples))
        constant, huge = np.zeros((2, len(status)), bool)
        for first in range(0, len(status), size):
            rows = places.start + np.arange(first, min(first + size, len(status)))
            read_rows(stored, rows, block := np.empty((len(rows), *stored.shape[1:]), stored.dtype))
            lowest, highest = block.min(axis=2) * signal.scale, block.max(axis=2) * signal.scale
            constant[first : first + size] = (lowest == highest).all(axis=1) & (signal.samples > 1)
            # Down-sampling can overshoot the limit that the raw trace kept to.
            within = np.maximum(highest, -lowest) <= 2 * signal.limit
            huge[first : first + size] = ~within.all(axis=1)
        if signal.is_quantised:  # a user's own signal, such as a rate, may rightly be flat
            bad[f"a constant {signal.name}"] = constant & (status == Status.ACCEPTED)
        bad[f"an impossibly large {signal.name}"] = huge
    return bad
