"""Making, resuming and extending a dataset."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from factory.dataset.index import write_index
from factory.dataset.layout import list_shards
from factory.dataset.reader import Dataset
from factory.dataset.shard import Block, ShardWriter
from factory.generate.plan import Plan, make_plan
from factory.generate.pool import Pool
from factory.generate.ranges import share
from factory.generate.streams import split_of
from factory.generate.worker import Task
from factory.generate.world import World
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.interface import Status
from factory.support.errors import FactoryError, listing
from factory.support.launch import available_cores
from factory.support.progress import log, progress

MAX_WORKERS = 4096
_TASK_SECONDS, _TASK_VALUES = 0.25, 2**20
# A kill loses the open shard. The first closes early and each next one takes twice as long,
# so a short job loses little and a long one makes few files.
_FIRST_SHARD_S, _LONGEST_SHARD_S = 2, 240
_SHARD_BYTES, _SHARD_ROWS = 2**30, 2**20
_MOST_LOGGED_FAILURES = 10


def generate_dataset(
    recipe: RecipeSource,
    rows: int | None,
    folder: str | Path,
    *,
    overrides: Overrides = None,
    seed: int = 0,
    engine: str = "auto",
    workers: int | None = None,
    audit: int | None = None,
) -> Dataset:
    """Make a dataset of `rows` rows, or resume or extend the one in `folder`.

    Under `mpiexec` or `srun`, call it on every rank; `workers` is then for each rank.
    """
    folder, world = Path(folder), World()
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise FactoryError(f"--workers must be from 1 to {MAX_WORKERS}, but is {workers}.")
    with ExitStack() as job:
        plan = world.from_leader(
            lambda: make_plan(
                load_recipe(recipe, overrides), rows, folder, seed, engine, audit, job
            )
        )

        def update_index() -> None:
            plan.header.audit = plan.audit.report()
            write_index(folder, plan.header, list_shards(folder))

        with world.all_or_none():
            try:
                _simulate(plan, folder, world, workers, update_index)
            except BaseException:
                if world.leads or plan.audit.report().get("passed") is False:
                    update_index()
                raise
            for findings in world.gather(list(plan.audit.findings.values())):
                plan.audit.record(findings)
        world.from_leader(lambda: _finish(plan, update_index))
    return Dataset(folder)


def _finish(plan: Plan, update_index: Callable[[], None]) -> None:
    update_index()
    if not plan.todo:
        return
    plan.audit.enforce()
    if odd := [finding for finding in plan.audit.findings.values() if not finding["agrees"]]:
        log.warning(
            f"The engines differ on {len(odd)} of {len(plan.audit.findings)} audited rows "
            f"({listing(map(plan.audit.describe, odd), 3)}). So few point to ill-conditioned "
            "rows, where rounding moves a spike."
        )


def _simulate(
    plan: Plan, folder: Path, world: World, workers: int | None, update_index: Callable[[], None]
) -> None:
    """This rank's share of the rows."""
    todo = share(plan.todo, world.rank, world.size)
    total = sum(map(len, todo))
    if not total:
        return
    workers = workers or (available_cores() if world.size == 1 else 1)
    workers = min(workers, -(-total // plan.model.batch_rows))
    if world.leads:
        log.info(
            f"Simulating {sum(map(len, plan.todo)):,} of {plan.header.rows:,} rows on the "
            f"{plan.model.engine} engine (ranks: {world.size}, workers on each: {workers})"
        )
    tasks, failures = _Tasks(plan, todo, workers), 0
    with (
        progress("Rows" if world.size == 1 else "Rows of rank 0", total, world.leads) as advance,
        closing(_Shards(folder, plan, update_index if world.size == 1 else None)) as shards,
        closing(Pool(plan.model, workers).run(iter(tasks))) as results,
    ):
        for result in results:
            block = result.block
            tasks.seconds_per_row = result.seconds / len(block) or tasks.seconds_per_row
            plan.audit.count_work(len(block), result.seconds)
            if result.findings:
                plan.audit.record(result.findings, result.audit_seconds)
                plan.audit.enforce()
            shards.append(block)
            for place in np.flatnonzero(block.arrays["status"] == Status.FAILED).tolist():
                if (failures := failures + 1) <= _MOST_LOGGED_FAILURES:
                    _log_failure(plan, block, place, world.rank)
            advance(len(block))


def _log_failure(plan: Plan, block: Block, place: int, rank: int) -> None:
    values = zip(plan.header.design.parameters, block.arrays["parameters"][place], strict=True)
    settings = listing((f"{parameter.name}={value:.6g}" for parameter, value in values), 12)
    reason = block.arrays["reason"][place].decode()
    log.warning(f"Row {block.start + place} failed on rank {rank} ({settings}): {reason}")


class _Tasks:
    """Cuts rows into tasks that are long enough to be efficient, and short enough to share out."""

    def __init__(self, plan: Plan, todo: list[range], workers: int) -> None:
        self._plan, self._todo, self._workers = plan, todo, workers
        self.seconds_per_row = _TASK_SECONDS

    def __iter__(self) -> Iterator[Task]:
        plan, left = self._plan, sum(map(len, self._todo))
        values_per_row = sum(len(s.channels) * s.samples for s in plan.header.design.signals)
        unit = plan.model.batch_rows
        for remaining in self._todo:
            while remaining:
                limits = _TASK_SECONDS / self.seconds_per_row, _TASK_VALUES / values_per_row
                size = max(1, int(min(*limits, left / self._workers) / unit)) * unit
                rows, remaining = remaining[:size], remaining[size:]
                left -= len(rows)
                split = split_of(plan.header.seed, rows)
                yield Task(plan.sampler.rows(rows), split, plan.audit.choose(rows))


class _Shards:
    """Writes blocks, and decides when one shard ends and the next begins."""

    def __init__(self, folder: Path, plan: Plan, update_index: Callable[[], None] | None) -> None:
        self._folder, self._header, self._update_index = folder, plan.header, update_index
        self._writer: ShardWriter | None = None
        self._interval_s: float = _FIRST_SHARD_S
        self._shard_due = self._index_due = 0.0

    def append(self, block: Block) -> None:
        if self._writer and self._writer.stop != block.start:
            self.close()
        if not self._writer:
            header = self._header
            self._writer = ShardWriter(self._folder, header.design, header.identity, block.start)
            self._shard_due = time.monotonic() + self._interval_s
        writer = self._writer
        writer.append(block)
        full = writer.bytes >= _SHARD_BYTES or writer.stop - writer.start >= _SHARD_ROWS
        if full or time.monotonic() >= self._shard_due:
            self.close()
            self._interval_s = min(2 * self._interval_s, _LONGEST_SHARD_S)
            if self._update_index and (started := time.monotonic()) >= self._index_due:
                self._update_index()
                # The index costs more as the shards add up: keep it to 1 % of the time.
                self._index_due = started + 100 * (time.monotonic() - started)

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.commit()
