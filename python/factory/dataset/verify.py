"""Checks of a dataset's files, and of what is in them."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from factory.dataset.index import Header, damaged_index, index_is_intact, read_index
from factory.dataset.layout import INDEX_NAME, Shard, columns_of, gaps, list_shards, open_file
from factory.models.interface import Status
from factory.support.errors import listing
from factory.support.files import sha256
from factory.support.progress import progress

_BLOCK_VALUES = 2**21


def verify_dataset(folder: str | Path) -> list[str]:
    """Every fault found, each naming its file. A sound and complete dataset gives none."""
    folder = Path(folder)
    folder = folder.parent if folder.is_file() and folder.name == INDEX_NAME else folder
    index = folder / INDEX_NAME
    if index.is_file() and not index_is_intact(index):
        return [damaged_index(index)]
    header, listed = read_index(folder)
    present = list_shards(folder)
    faults = [f"{folder / shard.name} is missing." for shard in sorted(set(listed) - set(present))]
    if unlisted := set(present) - set(listed):
        faults.append(f"{index} is out of date: it does not list {len(unlisted)} of the shards.")
    if pending := sum(map(len, gaps(present + listed, header.rows))):
        faults.append(f"{index}: {pending:,} of {header.rows:,} rows are not simulated yet.")
    for first, second in pairwise(present):
        if second.start < first.stop:
            faults.append(f"{folder / first.name} and {second.name} hold some of the same rows.")
    if header.audit.get("passed") is False:
        faults.append(f"{index}: the audit found that the engines disagree.")
    with progress("Verifying", sum(shard.stop - shard.start for shard in present)) as advance:
        for shard in present:
            faults += [
                f"{folder / shard.name} {fault}." for fault in _faults(folder, shard, header)
            ]
            advance(shard.stop - shard.start)
    return faults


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
                for path, column in columns_of(header.design).items()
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
            huge[first : first + size] = (np.maximum(highest, -lowest) > 2 * signal.limit).any(
                axis=1
            )
        bad[f"a constant {signal.name}"] = constant & (status == Status.ACCEPTED)
        bad[f"an impossibly large {signal.name}"] = huge
    return bad
