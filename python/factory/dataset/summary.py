"""A dataset in a few numbers."""

import re
from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from factory.dataset.layout import FORMAT_VERSION, INDEX_NAME, SPLITS, list_shards
from factory.dataset.reader import Dataset
from factory.models.interface import Status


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
        "kind": "dataset",
        "format_version": FORMAT_VERSION,
        "rows": len(dataset),
        "status": {status.name.lower(): int(counts[status]) for status in Status},
        "reasons": dict(reasons.most_common(10)),
        "splits": dict(splits),
        "parameters": [asdict(prior) for prior in dataset.priors],
        "signals": [asdict(signal) for signal in dataset.signals.values()],
        "variants": list(dict.fromkeys(dataset.variants(slice(10_000)))),
        "shards": len(names) - 1,
        "bytes": size,
        "bytes_per_sample": size / stored if stored else None,
    } | dataset.metadata
