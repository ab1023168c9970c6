"""Making, resuming and extending a dataset: in one process, over MPI, or as a job array."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

from factory.dataset.audit_findings import Finding, explain_disagreements
from factory.dataset.index import read_index
from factory.dataset.layout import MOST_SHARDS, Shard, gaps, list_shards, needed, remove_unneeded
from factory.dataset.merge import merge_shards
from factory.dataset.reader import Dataset
from factory.dataset.shard import read_shard_log
from factory.generate.audit import MAX_AUDIT_ROWS
from factory.generate.files_read import add_hashes, refuse_changed_files
from factory.generate.plan import (
    FolderState,
    JobPlan,
    JobRequest,
    check_rows,
    make_plan,
    open_folder,
)
from factory.generate.pool.job_array import ArrayTask, remove_claims
from factory.generate.pool.mpi import TeamPool, relay, split_into_teams
from factory.generate.pool.work_stealing import RowQueue, WorkStealing
from factory.generate.pool.workers import WorkerPool
from factory.generate.ranges import count
from factory.generate.resume import SoundShards, check_shards, remove_unfinished, stored_files_read
from factory.generate.storing import check_stage
from factory.generate.writing import Writer
from factory.models import Overrides, RecipeSource
from factory.models.consent import remember_packages
from factory.parallel.executor import Executor
from factory.parallel.launch import count_workers, launched_tasks
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Interrupted, Stop
from factory.support.arguments import AnyPath, as_path, optional, whole_number
from factory.support.cache import add_entries
from factory.support.memory import workers_that_fit
from factory.support.progress import log


def generate_dataset(
    recipe: RecipeSource,
    rows: int | None,
    folder: AnyPath,
    *,
    overrides: Overrides = None,
    seed: int = 0,
    engine: str = "auto",
    workers: int | None = None,
    audit: int | None = None,
    stage: AnyPath | None = None,
) -> Dataset:
    """Make a dataset of `rows` rows, or resume or extend the one in `folder`.

    Under `mpiexec` or `srun`, call it on every rank; `workers` is then for each rank. In a job
    array, call it in every task; it returns when no rows are left for this task to take.
    After Ctrl-C, SIGTERM or SIGUSR1 it saves the finished rows and raises a KeyboardInterrupt.

    Args:
        recipe: A preset's name, a TOML file, a fit's folder, or a dict of recipe keys. Or `folder`
            itself, to go on with the recipe that it stores.
        rows: How many the dataset is to have. None takes all those of a grid or a table.
        folder: Where it is written.
        overrides: Dotted recipe keys and their values.
        seed: Decides every row's parameters, noise and split.
        engine: "auto", "vector" or "neuron".
        workers: How many cores to use. By default, all that this process may.
        audit: How many rows to simulate again in NEURON. By default, a tenth of the run's time.
        stage: A folder on a local disk, where each file is written before it is moved.

    Returns:
        The dataset, open.

    Examples:
        >>> dataset = factory.generate_dataset("hh-7", 20, "rows", workers=1)
        >>> dataset.signal("voltage").shape
        (20, 1, 9000)
    """
    rows, seed = check_rows(rows), whole_number(seed, "seed")
    workers = count_workers(workers, launched_tasks())
    audit = optional(whole_number, audit, "audit", 0, MAX_AUDIT_ROWS)
    folder, stage = as_path(folder, "folder"), optional(as_path, stage, "stage")
    with Stop() as stop, (ranks := Ranks()).all_or_none(), ExitStack() as job:
        array = ArrayTask.from_environment() if ranks.size == 1 else None
        request = JobRequest(recipe, overrides, rows, folder, seed, engine, audit, bool(array))
        check_stage(stage)
        state = ranks.from_leader(lambda: open_folder(request, job))
        executor = Executor(workers, ranks, stop)

        def settle() -> JobPlan:
            with stop.at_once():
                # An array's task checks the shards as it takes their rows.
                kept = SoundShards(state.shards)
                if not array:
                    kept = check_shards(folder, state.identity, state.shards, executor)
                return _plan_with_files_read(request, state, kept, job, executor)

        plan = executor.lead(settle)
        writer, known = Writer(plan, folder, stage, stop, ranks.rank), set(plan.audit.findings)
        if array:
            _as_array_task(writer, array, workers)
        elif plan.todo and ranks.size > 1:
            _over_mpi(writer, ranks, workers)
        elif plan.todo:
            _in_one_process(writer, iter([plan.todo]), workers)
        findings = ranks.gather([f for row, f in plan.audit.findings.items() if row not in known])
        executor.lead(lambda: _finish(writer, array, findings, executor))
    return Dataset(folder)


def _plan_with_files_read(
    request: JobRequest, state: FolderState, kept: SoundShards, job: ExitStack, executor: Executor
) -> JobPlan:
    """Make the plan, whose header then hashes all that the model has read, now or for any row."""
    read = kept.files_read | (stored_files_read(request.folder) if state.identity else {})
    refuse_changed_files(request.folder, state.recipe, read)
    if kept.shards:
        state = replace(state, recipe=state.recipe.with_rows())
    plan = make_plan(request, state, kept, job, executor)
    remember_packages(state.recipe)
    hashes = plan.header.design.hashes | read
    add_hashes(hashes, plan.model.files_read())
    plan.header.design = replace(plan.header.design, hashes=hashes)
    return plan


def _announce(plan: JobPlan, how: str) -> None:
    log.info(
        f"Simulating {count(plan.todo):,} of {plan.header.rows:,} rows on the "
        f"{plan.model.engine} engine ({how})"
    )


def _in_one_process(writer: Writer, supply: Iterator[list[range]], workers: int) -> None:
    plan, total = writer.plan, count(writer.plan.todo)
    workers = min(workers, math.ceil(total / plan.model.batch_rows) or 1)
    workers = workers_that_fit(workers, plan.model.memory_bytes)
    shared = f", in one of {writer.writers} array tasks" if writer.writers > 1 else ""
    _announce(plan, f"workers: {workers}{shared}")
    with closing(WorkerPool(plan.model, workers)) as pool:
        writer.run(pool, RowQueue(plan, workers), supply, total // writer.writers)


def _over_mpi(writer: Writer, ranks: Ranks, workers: int) -> None:
    plan = writer.plan
    add_entries(plan.compiled)
    with split_into_teams(ranks) as (team, writers):
        if writers is None:
            relay(plan.model, workers, team, ranks.rank, writer.stop)
            return
        writer.writers = writers.size
        if ranks.leads:
            _announce(
                plan, f"ranks: {ranks.size}, workers on each: {workers}, writers: {writers.size}"
            )
        with closing(TeamPool(plan.model, workers, team, writer.stop)) as pool:
            stealing = WorkStealing(writers, queue := RowQueue(plan, pool.size), writer.stop)
            queue.rows = stealing.share(plan.todo, pool.size)
            writer.run(pool, queue, stealing.supply(), count(queue.rows), stealing.serve)
            pool.dismiss()
        stealing.leave()


def _as_array_task(writer: Writer, array: ArrayTask, workers: int) -> None:
    folder, header, shards = writer.folder, writer.plan.header, list_shards(writer.folder)
    if array.is_done(folder, header.rows) and not gaps(shards, header.rows):
        return

    def supply() -> Iterator[list[range]]:
        sound: set[Shard] = set()
        for part in array.parts(folder, header.rows):
            here = [each for each in shards if each.start < part.stop and each.stop > part.start]
            unchecked = [shard for shard in here if shard not in sound]
            checked = check_shards(folder, header.identity, unchecked, Executor(workers))
            add_hashes(header.design.hashes, checked.files_read)
            sound.update(checked.shards)
            if not sound.issuperset(unchecked):
                writer.update_index(list_shards(folder))  # without the damaged ones
            yield gaps([Shard(0, part.start, ""), *sound.intersection(here)], part.stop)
            if writer.stop.requested:
                return

    writer.writers = array.count
    _in_one_process(writer, supply(), workers)


def _finish(
    writer: Writer, array: ArrayTask | None, findings: list[list[Finding]], executor: Executor
) -> None:
    folder, plan, audit = writer.folder, writer.plan, writer.plan.audit
    shards = list_shards(folder)
    left = count(gaps(shards, plan.header.rows))
    if array:  # only a task that finds the dataset whole writes its index
        if writer.stop.requested:
            raise Interrupted
        if left or (array.is_done(folder, plan.header.rows) and read_index(folder)[1] == shards):
            return
    if array or (writer.writers > 1 and plan.model.files_read()):  # what other writers found
        for shard in shards:
            findings.append((shard_log := read_shard_log(folder / shard.name)[1]).findings)
            add_hashes(plan.header.design.hashes, shard_log.files_read)
    for part in findings:
        audit.record(part)
    writer.update_index(shards)
    # Without locks, another job may have ended meanwhile, and this index has replaced its own.
    while not array and (now := list_shards(folder)) != shards:
        writer.update_index(shards := now)
    if left:
        raise Interrupted
    if merging := len(needed(shards)) > MOST_SHARDS:
        if array and not array.claim_merging(folder, plan.header.rows):
            return
        writer.update_index(merge_shards(folder, plan.header, shards, executor))
    if array:
        array.mark_done(folder, plan.header.rows)
    if merging:
        remove_unneeded(folder, list_shards(folder))
    remove_claims(folder)
    remove_unfinished(folder)
    if plan.todo:
        audit.enforce()
    if disagreements := explain_disagreements(plan.header):
        log.warning(disagreements)
