import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import factory
from factory.cli import options
from factory.parallel.stopping import RESUME_STATUS, Interrupted
from factory.support.errors import FactoryError
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.fitting.stored import Fit


def fit(
    recordings: Annotated[
        list[Path], Argument(metavar="RECORDING...", help="One cell's files, or their folder.")
    ],
    output: Annotated[Path, Option("-o", "--output", help="The fit's folder.")],
    recipe: Annotated[
        str | None, Option(help="A recipe of a cell or of your own model. Default: generic.")
    ] = None,
    settings: options.Assignments = None,
    junction_potential: options.Junction = 0.0,
    hold_out: Annotated[
        list[str] | None,
        Option(
            metavar="PATTERN", help="Sweeps to test on, by protocol, name, number, file or step."
        ),
    ] = None,
    minutes: Annotated[float | None, Option(help="How long to search.")] = None,
    evaluations: Annotated[
        int | None, Option(help="How many candidates to try instead; the fit then repeats exactly.")
    ] = None,
    from_run: Annotated[
        Path | None, Option("--from", metavar="RUN", help="Start at a trained network's answer.")
    ] = None,
    each: Annotated[
        bool, Option("--each", help="Each RECORDING is a cell of its own. Writes cells.csv too.")
    ] = False,
    seed: Annotated[int, Option(help="The search's seed.")] = 0,
    engine: options.Engine = "auto",
    workers: Annotated[
        int | None, Option(help="How many cores. Default: all, or one for each MPI rank.")
    ] = None,
    sweeps: options.Sweeps = None,
    channel: options.Channel = None,
    units: options.Units = None,
    dt: options.Dt = None,
    current: options.Current = None,
    holding: options.Holding = None,
    force: options.Force = False,
) -> None:
    """Fit a model to a recorded cell. It exits with 75 if it is stopped, and can resume."""
    from factory.parallel.ranks import Ranks

    started = time.monotonic()
    try:
        result = (factory.fit_each if each else factory.fit)(
            recordings, output, recipe=recipe, overrides=options.overrides(settings),
            junction_potential=junction_potential, hold_out=hold_out or (), minutes=minutes,
            evaluations=evaluations, from_run=from_run, seed=seed, engine=engine, workers=workers,
            sweeps=options.parse_sweeps(sweeps), channel=channel, units=units, dt=dt,
            current=current, holding=holding, force=force,
        )  # fmt: skip
    except Interrupted:
        if Ranks().leads:
            log.warning("Stopped. Run the same command again to resume.")
        raise Exit(RESUME_STATUS) from None
    if not Ranks().leads:
        return
    if each:
        _print_cells(result, output)
    else:
        _print_fit(result)
        print(f"Done in {time.monotonic() - started:.0f} s. See {output / 'report.html'}")


def _print_fit(fit: "Fit") -> None:
    from factory.fitting.report import parameter_table, verdict_text
    from factory.fitting.tasks.cell import export, report
    from factory.fitting.tasks.signals.report import caveats, channel_table

    if fit.kind == "signals":
        tables, notes = [channel_table(fit), parameter_table(fit)], [caveats(fit)]
    else:
        tables = [report.score_table(fit)]
        notes = [report.ranges_text(fit), export.describe_export(fit.export)]
    print(verdict_text(fit))
    for header, *rows in tables:
        options.print_table(header, rows)
    print(*notes, sep="\n")


def _print_cells(rows: list[dict[str, Any]], output: Path) -> None:
    def shown(row: dict[str, Any], measure: str, form: str) -> str:
        return "" if (value := row.get(f"held_out_{measure}")) is None else form.format(value)

    measures = {
        "Held-out spike count": ("spike_count_error", "{:.0%}"),
        "Voltage (mV RMS)": ("voltage_mv", "{:.3g}"),
    }
    if any("held_out_current_na" in row for row in rows):
        measures = {"Held-out current (nA RMS)": ("current_na", "{:.3g}")}
    elif not any("held_out_voltage_mv" in row for row in rows):  # a user's own model
        measures = {}
    options.print_table(
        ["Cell", "Verdict", *measures],
        [(r["cell"], r["verdict"], *(shown(r, *m) for m in measures.values())) for r in rows],
    )
    failed = sum(row["verdict"] == "failed" for row in rows)
    if failed < len(rows):
        print(f"Wrote {output / 'cells.csv'}")
    if failed:
        raise FactoryError(f"{failed} of the {len(rows)} cells could not be fitted; see above.")
