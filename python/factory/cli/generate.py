import time
from pathlib import Path
from typing import Annotated

from rich.filesize import decimal
from typer import Option

import factory
from factory.cli.inspect import outcome_lines
from factory.cli.options import Engine, Recipe, Settings, overrides
from factory.support.errors import FactoryError
from factory.support.progress import log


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
    dry_run: Annotated[bool, Option("--dry-run", help="Estimate the cost; write nothing.")] = False,
    settings: Settings = None,
) -> None:
    """Make, resume or extend a dataset."""
    from factory.dataset.summary import summarise
    from factory.generate.single import estimate
    from factory.generate.world import World

    if dry_run:
        job = estimate(recipe, rows, overrides(settings), seed, engine)
        print(
            f"{job.rows:,} rows on the {job.engine} engine, from a pilot of {job.pilot_rows:,}: "
            f"{job.accepted:.0%} accepted, {job.failed:.0%} failed, {job.core_hours:.3g} "
            f"core-hours without the audit, {decimal(job.bytes)}."
        )
        return
    if output is None:
        raise FactoryError("Give the dataset's folder with -o.")
    started = time.monotonic()
    try:
        dataset = factory.generate_dataset(
            recipe, rows, output, overrides=overrides(settings), seed=seed, engine=engine,
            workers=workers, audit=audit,
        )  # fmt: skip
    except KeyboardInterrupt:
        log.warning("Stopped. Finished rows are saved: run the same command again to resume.")
        raise
    if World().leads:
        summary = summarise(dataset)
        print(
            f"{output}: done in {time.monotonic() - started:.1f} s",
            *outcome_lines(summary),
            sep="\n",
        )
        if summary["status"]["failed"] == len(dataset):
            raise FactoryError("Every row failed. Try the model with `factory simulate`.")
        if not summary["status"]["accepted"]:
            log.warning("No row was accepted. Change the stimulus, or the rules in [accept].")
