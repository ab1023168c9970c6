"""Checks of a dataset's files, and of what is in them."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from factory.dataset.index import Header, damaged_index, index_is_intact, read_index
from factory.dataset.layout import (
    INDEX_NAME,
    SUMS_NAME,
    Shard,
    gaps,
    list_shards,
    needed,
    open_file,
)
from factory.dataset.resimulate import differing_rows
from factory.models import Overrides
from factory.models.interface import Status
from factory.support.arguments import AnyPath, as_path, whole_number
from factory.support.errors import listing
from factory.support.files import read_text, sha256
from factory.support.progress import progress

_BLOCK_VALUES = 2**21


def verify_dataset(
    folder: AnyPath, *, resimulate: int = 0, overrides: Overrides = None
) -> list[str]:
    """Check a dataset's or a release's checksums, arrays and values.

    Args:
        folder: The dataset or release.
        resimulate: How many rows to simulate again, and compare with the stored ones.
        overrides: Dotted recipe keys that say where the input files now are.

    Returns:
        Every fault found, each naming its file. A sound and complete dataset gives none.

    Example:
        >>> factory.verify_dataset("data")
        []
    """
    folder, resimulate = as_path(folder, "folder"), whole_number(resimulate, "resimulate")
    folder = folder.parent if folder.is_file() and folder.name == INDEX_NAME else folder
    index = folder / INDEX_NAME
    if index.is_file() and not index_is_intact(index):
        return [damaged_index(index)]
    header, listed = read_index(folder)
    present = list_shards(folder)
    faults = [f"{folder / shard.name} is missing." for shard in sorted(set(listed) - set(present))]
    if unlisted := set(needed(present)) - set(listed):
        faults.append(f"{index} is out of date: it does not list {len(unlisted)} of the shards.")
    if pending := sum(map(len, gaps(present + listed, header.rows))):
        faults.append(f"{index}: {pending:,} of {header.rows:,} rows are not simulated yet.")
    if header.audit.get("passed") is False:
        faults.append(f"{index}: the audit found that the engines disagree.")
    with progress("Verifying", sum(shard.stop - shard.start for shard in present)) as advance:
        for shard in present:
            faults += [
                f"{folder / shard.name} {fault}." for fault in _faults(folder, shard, header)
            ]
            advance(shard.stop - shard.start)
    if header.release:
        faults += _faults_in_sums(folder, listed)
    if resimulate and not faults:
        faults += differing_rows(folder, resimulate, overrides)
    return faults


def _faults_in_sums(folder: Path, shards: list[Shard]) -> Iterator[str]:
    """A release's other files. The shards have been checked against their names."""
    path, named = folder / SUMS_NAME, {shard.name: shard.checksum for shard in shards}
    lines = read_text(path).splitlines() if path.is_file() else []
    sums = {line[66:]: line[:64] for line in lines if line}  # 64 digits, two spaces and a name
    if not sums.keys() >= {INDEX_NAME, *named}:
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


def _faults(folder: Path, shard: Shard, header: Header) -> Iterator[str]:
    if not checksum_matches(folder, shard):
        yield "does not match its checksum: it was changed, damaged or cut short"
        return
    try:
        with open_file(folder / shard.name) as file:
            if file.attrs["identity"] != header.identity or file.attrs["start"] != shard.start:
                yield "belongs to another dataset, or to other rows"
            elif any(
                file[path].shape != (shard.stop - shard.start, *column.shape)
                for path, column in header.columns.items()
            ):
                yield "has arrays of the wrong shape"
            else:
                for problem, rows in _bad_rows(file, header).items():
                    if rows.any():
                        yield f"has {problem} in row {listing(shard.start + np.flatnonzero(rows))}"
    except (OSError, KeyError) as error:
        yield f"cannot be read: {error}"


def _bad_rows(file: h5py.File, header: Header) -> dict[str, np.ndarray]:
    status, values = file["status"][()], file["parameters"][()]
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
            block = stored[first : first + size]
            lowest, highest = block.min(axis=2) * signal.scale, block.max(axis=2) * signal.scale
            constant[first : first + size] = (lowest == highest).all(axis=1) & (signal.samples > 1)
            # Down-sampling can overshoot the limit that the raw trace kept to.
            huge[first : first + size] = ~(np.maximum(highest, -lowest) <= 2 * signal.limit).all(
                axis=1
            )
        if signal.is_quantised:  # a user's own signal, such as a rate, may rightly be flat
            bad[f"a constant {signal.name}"] = constant & (status == Status.ACCEPTED)
        bad[f"an impossibly large {signal.name}"] = huge
    return bad
