"""Making, resuming and extending a dataset: in one process, over MPI, or as a job array."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from factory.dataset.index import read_index
from factory.dataset.layout import Shard, gaps, list_shards, needed
from factory.dataset.reader import Dataset
from factory.dataset.shard import read_record
from factory.generate.audit import Finding
from factory.generate.backlog import Backlog, Peers
from factory.generate.crew import Crew, Team, relay
from factory.generate.job_array import ArrayTask, remove_claims
from factory.generate.plan import Plan, Request, make_plan, open_folder
from factory.generate.ranges import count
from factory.generate.resume import Survey, remove_unfinished, survey
from factory.generate.storing import check_stage
from factory.generate.world import World
from factory.generate.writing import Writer
from factory.models import Overrides, RecipeSource
from factory.support.cache import add_entries
from factory.support.errors import FactoryError, listing
from factory.support.launch import available_cores, cores_per_task
from factory.support.memory import available_bytes
from factory.support.progress import log
from factory.support.stopping import Interrupted, Stop

MAX_WORKERS = 4096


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
    stage: str | Path | None = None,
) -> Dataset:
    """Make a dataset of `rows` rows, or resume or extend the one in `folder`.

    Under `mpiexec` or `srun`, call it on every rank; `workers` is then for each rank. In a job
    array, call it in every task; it returns when no rows are left for this task to take.
    After Ctrl-C, SIGTERM or SIGUSR1 it saves the finished rows and raises a KeyboardInterrupt.
    """
    check_workers(workers)
    folder, stage = Path(folder), Path(stage) if stage else None
    with Stop() as stop, (world := World()).all_or_none(), ExitStack() as job:
        array = ArrayTask.from_environment() if world.size == 1 else None
        request = Request(recipe, overrides, rows, folder, seed, engine, audit, bool(array))
        check_stage(stage)
        opening = world.from_leader(lambda: open_folder(request, job))
        # Every rank checks some of the shards. An array's task does so as it takes their rows.
        own = [] if array else opening.shards[world.rank :: world.size]
        surveys = world.gather(survey(folder, opening.identity, own, stop, world.leads))

        def settle() -> Plan:
            with stop.at_once():
                kept = Survey(opening.shards) if array else Survey.joined(surveys)
                return make_plan(request, opening, kept, job)

        plan = world.from_leader(settle)
        writer, known = Writer(plan, folder, stage, stop, world.rank), set(plan.audit.findings)
        if array:
            _as_array_task(writer, array, workers or available_cores())
        elif plan.todo and world.size > 1:
            _over_mpi(writer, world, workers or cores_per_task() or 1)
        elif plan.todo:
            _in_one_process(writer, iter([plan.todo]), workers or available_cores())
        findings = world.gather([f for row, f in plan.audit.findings.items() if row not in known])
        world.from_leader(lambda: _finish(writer, array, findings))
    return Dataset(folder)


def check_workers(workers: int | None) -> None:
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise FactoryError(f"--workers must be from 1 to {MAX_WORKERS}, but is {workers}.")


def _announce(plan: Plan, how: str) -> None:
    log.info(
        f"Simulating {count(plan.todo):,} of {plan.header.rows:,} rows on the "
        f"{plan.model.engine} engine ({how})"
    )


def _in_one_process(writer: Writer, supply: Iterator[list[range]], workers: int) -> None:
    plan, total = writer.plan, count(writer.plan.todo)
    workers = min(workers, -(-total // plan.model.batch_rows) or 1)
    if plan.model.memory_bytes:
        workers = min(workers, int(available_bytes() / plan.model.memory_bytes) or 1)
    shared = f", in one of {writer.writers} array tasks" if writer.writers > 1 else ""
    _announce(plan, f"workers: {workers}{shared}")
    with closing(Crew(plan.model, workers)) as crew:
        writer.run(crew, Backlog(plan, workers), supply, total // writer.writers)


def _over_mpi(writer: Writer, world: World, workers: int) -> None:
    plan = writer.plan
    add_entries(plan.compiled)
    with world.teams() as (team, writers):
        if writers is None:
            relay(plan.model, workers, team, world.rank, writer.stop)
            return
        writer.writers = writers.size
        if world.leads:
            _announce(
                plan, f"ranks: {world.size}, workers on each: {workers}, writers: {writers.size}"
            )
        with closing(Team(plan.model, workers, team, writer.stop)) as crew:
            peers = Peers(writers, backlog := Backlog(plan, crew.size), writer.stop)
            backlog.rows = peers.share(plan.todo, crew.size)
            writer.run(crew, backlog, peers.supply(), count(backlog.rows), peers.serve)
            crew.dismiss()
        peers.leave()


def _as_array_task(writer: Writer, array: ArrayTask, workers: int) -> None:
    folder, header, shards = writer.folder, writer.plan.header, list_shards(writer.folder)
    if array.is_done(folder, header.rows) and not gaps(shards, header.rows):
        return

    def supply() -> Iterator[list[range]]:
        sound: set[Shard] = set()
        for part in array.parts(folder, header.rows):
            here = [
                shard for shard in shards if shard.start < part.stop and shard.stop > part.start
            ]
            unchecked = [shard for shard in here if shard not in sound]
            sound.update(survey(folder, header.identity, unchecked, writer.stop, False).shards)
            if not sound.issuperset(unchecked):
                writer.update_index(list_shards(folder))  # without the damaged ones
            yield gaps([Shard(0, part.start, ""), *sound.intersection(here)], part.stop)
            if writer.stop.requested:
                return

    writer.writers = array.count
    _in_one_process(writer, supply(), workers)


def _finish(writer: Writer, array: ArrayTask | None, findings: list[list[Finding]]) -> None:
    folder, plan, audit = writer.folder, writer.plan, writer.plan.audit
    shards = list_shards(folder)
    left = count(gaps(shards, plan.header.rows))
    if array:  # only a task that finds the dataset whole writes its index
        if writer.stop.requested:
            raise Interrupted
        if left or (array.is_done(folder, plan.header.rows) and read_index(folder)[1] == shards):
            return
        findings += [read_record(folder / shard.name)[1].findings for shard in shards]
    for part in findings:
        audit.record(part)
    writer.update_index(shards)
    if left:
        raise Interrupted
    if array:
        array.mark_done(folder, plan.header.rows)
    else:
        for shard in set(shards) - set(needed(shards)):
            (folder / shard.name).unlink(missing_ok=True)
    remove_claims(folder)
    remove_unfinished(folder, alone=False)
    if not plan.todo:
        return
    audit.enforce()
    if odd := [finding for finding in audit.findings.values() if not finding["agrees"]]:
        log.warning(
            f"The engines differ on {len(odd)} of {len(audit.findings)} audited rows "
            f"({listing(map(audit.describe, odd), 3)}). So few point to ill-conditioned "
            "rows, where rounding moves a spike."
        )
