"""A writer's main loop: from rows to tasks, through the workers, into shards."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factory.dataset.index import write_index
from factory.dataset.layout import Shard, list_shards
from factory.generate.files_read import add_hashes
from factory.generate.plan import JobPlan
from factory.generate.pool.scheduler import Scheduler
from factory.generate.pool.task import Assembly, Result
from factory.generate.pool.work_stealing import RowQueue
from factory.generate.pool.workers import WorkerPool
from factory.generate.storing import Store, set_striping
from factory.models.interface import Status
from factory.parallel.stopping import Stop
from factory.support.errors import FactoryError, listing
from factory.support.progress import log, progress

_MOST_LOGGED_FAILURES = 10


@dataclass
class Writer:
    plan: JobPlan
    folder: Path
    stage: Path | None
    stop: Stop
    rank: int
    writers: int = 1  # in the whole job
    failures: int = 0

    def run(
        self,
        pool: WorkerPool,
        queue: RowQueue,
        supply: Iterator[list[range]],
        expected_rows: int,
        serve: Callable[[], None] = lambda: None,
    ) -> None:
        """Simulate and store the queue's rows, and call `serve` between rounds."""
        plan, indexed, index_due = self.plan, 0, 0.0
        scheduler = Scheduler(plan.header.design, pool, queue.tasks(supply))
        assembly = Assembly()
        title = "Rows" if self.writers == 1 else f"Rows of this writer, one of {self.writers}"
        if self.rank == 0:
            set_striping(self.folder, self.writers)
        with (
            progress(title, expected_rows, self.rank == 0) as advance,
            Store(self.folder, plan.header, self.stage, self.writers) as store,
        ):
            for results in scheduler.rounds():
                for result in results:
                    rows = len(result.block)
                    queue.seconds_per_row = result.seconds / rows or queue.seconds_per_row
                    add_hashes(plan.header.design.hashes, result.files_read)
                    self._audit(result)
                    if whole := assembly.add(result):
                        store.append(whole)
                    self._log_failures(result)
                    advance(rows)
                store.keep_time()
                serve()
                if self.stop.requested:
                    scheduler.wind_down()
                # Keeping the index fresh for those who read with h5py may take 1 % of the time.
                started = time.monotonic()
                if self.writers == 1 and len(store.shards) > indexed and started >= index_due:
                    indexed = len(store.shards)
                    self.update_index(list_shards(self.folder))
                    index_due = started + 100 * (time.monotonic() - started)

    def update_index(self, shards: list[Shard]) -> None:
        header = self.plan.header
        header.audit |= self.plan.audit.report()
        header.rows = max([header.rows, *(shard.stop for shard in shards)])
        write_index(self.folder, header, shards)

    def _audit(self, result: Result) -> None:
        audit = self.plan.audit
        audit.count_work(len(result.block), result.seconds)
        if result.findings:
            audit.record(result.findings, result.audit_seconds)
            try:
                audit.enforce()
            except FactoryError:
                self.update_index(list_shards(self.folder))  # so that `verify` fails it too
                raise

    def _log_failures(self, result: Result) -> None:
        arrays, priors = result.block.arrays, self.plan.header.design.parameters
        for place in np.flatnonzero(arrays["status"] == Status.FAILED):
            self.failures += 1
            if self.failures <= _MOST_LOGGED_FAILURES:
                values = zip(priors, arrays["parameters"][place], strict=True)
                settings = listing((f"{prior.name}={value:.6g}" for prior, value in values), 12)
                rank = result.rank or self.rank
                log.warning(
                    f"Row {result.index[place]} failed on rank {rank} ({settings}): "
                    + arrays["reason"][place].decode()
                )
