"""A dataset in a few numbers."""

import re
import time
from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from factory.dataset.index import signal_to_json
from factory.dataset.layout import FORMAT_VERSION, INDEX_NAME, SPLITS, gaps, list_shards
from factory.dataset.reader import Dataset
from factory.models.interface import Status

_RATE_WINDOW_S = 1800


def summarise(dataset: Dataset) -> dict[str, Any]:
    counts, splits, reasons = np.zeros(256, int), Counter[str](), Counter[str]()
    for block in dataset.blocks(2**16):
        status = dataset.status(block)
        counts += np.bincount(status, minlength=256)
        splits.update({split: len(dataset.accepted(split, block)) for split in SPLITS})
        flagged = block.start + np.flatnonzero(np.isin(status, (Status.REJECTED, Status.FAILED)))
        reasons.update(re.sub(r" at \S+ ms$", "", reason) for reason in dataset.reasons(flagged))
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
        "splits": dict(splits),
        "parameters": [asdict(prior) for prior in dataset.priors],
        "signals": [signal_to_json(s) | {"kind": s.kind} for s in dataset.signals.values()],
        "variants": list(dict.fromkeys(dataset.variants(slice(10_000)))),
        "shards": len(names) - 1,
        "bytes": size,
        "bytes_per_sample": size / stored if stored else None,
        "progress": _progress(dataset) if counts[Status.PENDING] else None,
    } | dataset.metadata


def _progress(dataset: Dataset) -> dict[str, float | None]:
    """Of an unfinished job, from the times of its files. Open shards are not counted."""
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
