import math
import time
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rich.filesize import decimal
from typer import Exit, Option

import factory
from factory.cli.options import Assignments, Engine, Recipe, overrides
from factory.cli.summaries import outcome_lines
from factory.parallel.launch import count_workers
from factory.parallel.stopping import RESUME_STATUS, Interrupted
from factory.support.errors import FactoryError
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.dataset.reader import Dataset

_MOST_SUMMARISED_ROWS = 10**6  # while the other ranks of a job wait


def generate(
    recipe: Recipe,
    rows: Annotated[
        int | None, Option("-n", "--rows", help="Rows in all. A grid or a table knows its own.")
    ] = None,
    output: Annotated[Path | None, Option("-o", "--output", help="The dataset's folder.")] = None,
    seed: Annotated[int, Option(help="Decides the parameters and the split.")] = 0,
    engine: Engine = "auto",
    workers: Annotated[
        int | None, Option(help="Processes. Default: every core, or one for each MPI rank.")
    ] = None,
    audit: Annotated[
        int | None,
        Option(metavar="ROWS", help="Rows to check in NEURON. Default: a tenth of the run's cost."),
    ] = None,
    stage: Annotated[
        Path | None, Option(metavar="DIR", help="Write each shard on this local disk first.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Estimate the cost; write nothing.")] = False,
    settings: Assignments = None,
) -> None:
    """Make, resume or extend a dataset. Exits with 75 if it was stopped and can be resumed."""
    from factory.parallel.ranks import Ranks

    if dry_run:
        _dry_run(workers, recipe, rows, overrides(settings), seed, engine)
        return
    if output is None:
        raise FactoryError("Give the dataset's folder with -o.")
    started = time.monotonic()
    try:
        dataset = factory.generate_dataset(
            recipe, rows, output, overrides=overrides(settings), seed=seed, engine=engine,
            workers=workers, audit=audit, stage=stage,
        )  # fmt: skip
    except Interrupted:
        if Ranks().leads:
            log.warning("Stopped. Finished rows are saved: run the same command again to resume.")
        raise Exit(RESUME_STATUS) from None
    if (ranks := Ranks()).leads:
        print(f"{output}: done in {time.monotonic() - started:.1f} s")
        if ranks.size == 1 or len(dataset) <= _MOST_SUMMARISED_ROWS:
            _summarise(dataset)


def _summarise(dataset: "Dataset") -> None:
    from factory.dataset.layout import gaps, list_shards
    from factory.dataset.summary import summarise

    if left := sum(map(len, gaps(list_shards(dataset.folder), len(dataset)))):
        print(f"The other {left:,} rows are with other tasks of the array.")
        return
    summary = summarise(dataset)
    print(*outcome_lines(summary), sep="\n")
    if summary["status"]["failed"] == len(dataset):
        raise FactoryError("Every row failed. Try the model with `factory simulate`.")
    if not summary["status"]["accepted"]:
        log.warning("No row was accepted. Change the recipe so that the reasons above go away.")


def _dry_run(workers: int | None, *job: Any) -> None:
    from factory.generate.audit import COST_SHARE
    from factory.generate.dry_run import estimate
    from factory.generate.pool.mpi import MOST_TEAM_RANKS
    from factory.parallel.ranks import Ranks

    ranks = Ranks()
    each = count_workers(workers, ranks.size)
    found = ranks.from_leader(lambda: estimate(*job))
    if not ranks.leads:
        return
    cores, writers = each * ranks.size, math.ceil(ranks.size / MOST_TEAM_RANKS)
    duration = timedelta(seconds=round(3600 * found.core_hours / cores))
    audit = f", and {COST_SHARE:.0%} more for the default audit" if found.is_audited else ""
    print(
        f"{found.rows:,} rows on the {found.engine} engine, judged by {found.sampled_rows:,}:",
        f"  {found.accepted:.0%} accepted, {found.failed:.0%} failed",
        f"  {found.core_hours:.3g} core-hours{audit}",
        f"  {decimal(found.bytes)}",
        f"  On {cores:,} {'cores' if cores > 1 else 'core'}: {duration}, "
        f"about {found.files(cores, writers):,} files",
        f"  On a cluster, with {MOST_TEAM_RANKS} ranks or more to a node: about "
        f"{found.files(MOST_TEAM_RANKS, 1):,} files, and up to one more for every "
        f"{MOST_TEAM_RANKS} ranks",
        sep="\n",
    )
