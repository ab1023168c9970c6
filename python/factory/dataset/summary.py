"""A dataset in a few numbers."""

import re
import time
from collections import Counter
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from factory.dataset.layout import FORMAT_VERSION, INDEX_NAME, SPLITS, gaps, list_shards
from factory.dataset.parts import Part, parts_of
from factory.dataset.reader import Dataset
from factory.dataset.shard import read_shard_log
from factory.models.interface import Status
from factory.parallel.executor import Executor

_RATE_WINDOW_S = 1800


@dataclass(frozen=True)
class Tally:
    """The counts of one part of a dataset."""

    status: np.ndarray  # how many rows have each value of it
    accepted: list[int]  # in each split
    reasons: Counter[str]
    core_seconds: float  # its shard's, if it is that one's last part


def tally_parts(dataset: Dataset, executor: Executor) -> dict[Part, Tally]:
    shards = [shard for shard in list_shards(dataset.folder) if shard.stop <= len(dataset)]
    parts = parts_of(dataset.header, shards)
    return dict(zip(parts, executor.map(partial(_tally, dataset), parts, "Counting"), strict=True))


def _tally(dataset: Dataset, part: Part) -> Tally:
    rows = slice(part.rows.start, part.rows.stop)
    status = dataset.status(rows)
    flagged = rows.start + np.flatnonzero(np.isin(status, (Status.REJECTED, Status.FAILED)))
    is_last = part.rows.stop == part.shard.stop
    return Tally(
        np.bincount(status, minlength=256),
        [len(dataset.accepted(split, rows)) for split in SPLITS],
        Counter(re.sub(r" at \S+ ms$", "", reason) for reason in dataset.reasons(flagged)),
        read_shard_log(dataset.folder / part.shard.name)[1].core_seconds if is_last else 0.0,
    )


def summarise(dataset: Dataset, tallies: dict[Part, Tally] | None = None) -> dict[str, Any]:
    counts, accepted, reasons = np.zeros(256, int), np.zeros(len(SPLITS), int), Counter[str]()
    for tally in (tallies or tally_parts(dataset, Executor())).values():
        counts += tally.status
        accepted += tally.accepted
        reasons.update(tally.reasons)
    counts[Status.PENDING] += len(dataset) - counts.sum()
    names = [INDEX_NAME, *(shard.name for shard in list_shards(dataset.folder))]
    size = sum((dataset.folder / name).stat().st_size for name in names)
    samples = sum(len(signal.channels) * signal.samples for signal in dataset.signals.values())
    stored = samples * int(len(dataset) - counts[Status.PENDING])
    return {
        "kind": "release" if dataset.header.release else "dataset",
        "format_version": FORMAT_VERSION,
        "rows": len(dataset),
        "status": {status.name.lower(): int(counts[status]) for status in Status},
        "reasons": dict(reasons.most_common(10)),
        "splits": dict(zip(SPLITS, accepted.tolist(), strict=True)),
        "parameters": [asdict(prior) for prior in dataset.priors],
        "signals": [asdict(s) | {"stationary": s.stationary} for s in dataset.signals.values()],
        "variants": list(dict.fromkeys(dataset.variants(slice(10_000)))),
        "shards": len(names) - 1,
        "bytes": size,
        "bytes_per_sample": size / stored if stored else None,
        "progress": _progress(dataset) if counts[Status.PENDING] else None,
    } | dataset.metadata


def _progress(dataset: Dataset) -> dict[str, float | None]:
    """Estimate an unfinished job's progress from the times of its closed shards."""
    shards = list_shards(dataset.folder)
    made = sorted(
        ((dataset.folder / shard.name).stat().st_mtime, shard.stop - shard.start)
        for shard in shards
    )
    last = max([(dataset.folder / INDEX_NAME).stat().st_mtime, *(when for when, _ in made)])
    recent = [(when, rows) for when, rows in made if when > last - _RATE_WINDOW_S]
    span_s = recent[-1][0] - recent[0][0] if recent else 0
    rate = sum(rows for _, rows in recent[1:]) / span_s if span_s > 1 else None
    left = sum(map(len, gaps(shards, len(dataset))))
    return {
        "done": 1 - left / len(dataset),
        "seconds_since_last_write": max(time.time() - last, 0),
        "rows_per_second": rate,
        "seconds_left": left / rate if rate else None,
    }
