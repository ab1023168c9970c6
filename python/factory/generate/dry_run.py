"""What a job would cost, from a few seconds of its rows."""

import math
import time
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from factory.dataset.layout import SHARD_BYTES, SHARD_ROWS
from factory.dataset.shard import pack
from factory.dataset.streams import split_of
from factory.generate.plan import check_rows, count_rows
from factory.generate.sampling import Sampler
from factory.generate.storing import LONGEST_SHARD_S, first_shard_s
from factory.models import Overrides, RecipeSource, load_recipe, prepare_model
from factory.models.interface import Status
from factory.models.protocols import needs_audit
from factory.support.arguments import whole_number

_SAMPLE_SECONDS = 3.0
_MOST_BATCHES = 10_000  # more than any model simulates in that time


@dataclass(frozen=True)
class Estimate:
    """A whole job, scaled up from a sample of its rows. Start-up and the audit are not counted."""

    engine: str
    is_audited: bool
    rows: int
    sampled_rows: int
    accepted: float  # share of the sampled rows
    failed: float
    core_hours: float
    bytes: int

    def files(self, workers: int, writers: int) -> int:
        """Count the shards and the index. `workers` are those of the whole job."""
        left_s, interval_s, timed = 3600 * self.core_hours / workers, first_shard_s(writers), 0
        while left_s > 0 and interval_s < LONGEST_SHARD_S:
            left_s, interval_s, timed = left_s - interval_s, 2 * interval_s, timed + 1
        left_s = max(left_s, 0)
        fill = max(self.bytes / SHARD_BYTES, self.rows / SHARD_ROWS) / writers
        later = max(left_s / LONGEST_SHARD_S, fill * left_s * workers / (3600 * self.core_hours))
        return 1 + writers * math.ceil(max(timed + later, fill))


def estimate(
    source: RecipeSource, rows: int | None, overrides: Overrides, seed: int, engine: str
) -> Estimate:
    rows, seed = check_rows(rows), whole_number(seed, "seed")
    recipe = load_recipe(source, overrides)
    with closing(prepare_model(recipe, engine)) as model:
        sampler, unit = Sampler(recipe.sampling, model.design, seed), model.batch_rows
        total = count_rows(rows, recipe, sampler)
        batches = math.ceil(total / unit)
        order = np.arange(min(batches, _MOST_BATCHES))
        if sampler.size:  # the first rows of a grid or a table are one corner of it
            order = np.random.default_rng(seed).choice(batches, len(order), replace=False)
        status: list[int] = []
        size, started = 0, time.monotonic()
        for number in order.tolist():
            span = range(number * unit, min((number + 1) * unit, total))
            batch = model.simulate(chosen := sampler.rows(span))
            size += pack(model.design, chosen, split_of(seed, span), batch).bytes
            status += batch.status.tolist()
            if (seconds := time.monotonic() - started) > _SAMPLE_SECONDS:
                break
    growth = total / len(status)
    return Estimate(
        engine=model.engine,
        is_audited=needs_audit(model),
        rows=total,
        sampled_rows=len(status),
        accepted=status.count(Status.ACCEPTED) / len(status),
        failed=status.count(Status.FAILED) / len(status),
        core_hours=growth * seconds / 3600,
        bytes=round(growth * size),
    )
