from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import factory
from factory.cli.options import (
    Channel,
    Current,
    Dt,
    Force,
    Holding,
    Json,
    Junction,
    Plot,
    RunFolder,
    Sweeps,
    TrustedNetwork,
    Units,
    check_plot,
    parse_sweeps,
    save_plot,
)
from factory.cli.prediction_text import print_json, print_tables
from factory.support import outputs
from factory.support.errors import FactoryError
from factory.support.progress import log

_SAMPLES = 2000
_ESTIMATES = outputs.table("a table of estimates", "source,parameter,units,estimate,low,high,.*")
_PLOT = outputs.plot("predict")


def predict(
    run: RunFolder,
    source: Annotated[
        list[Path],
        Argument(
            metavar="FILE...", help="Recordings or their folder, a simulated table, or a dataset."
        ),
    ],
    refine: Annotated[
        bool, Option("--refine", help="Polish each estimate by fitting the trace.")
    ] = False,
    as_json: Json = False,
    table: Annotated[
        Path | None, Option("--csv", help="Write every row's estimates to this .csv file.")
    ] = None,
    plot: Plot = None,
    sweeps: Sweeps = None,
    test_sweeps: Annotated[
        str | None, Option(metavar="LIST", help="Other sweeps to test the fitted model on.")
    ] = None,
    channel: Channel = None,
    channels: Annotated[
        str | None, Option(metavar="LIST", help="Of a field potential, in the network's order.")
    ] = None,
    units: Units = None,
    dt: Dt = None,
    junction_potential: Junction = 0.0,
    start: Annotated[
        float, Option(metavar="MS", help="When the stimulus begins in a sweep.")
    ] = 0.0,
    current: Current = None,
    holding: Holding = None,
    cell: Annotated[str | None, Option(help="Which of the run's cells to simulate.")] = None,
    resimulate: Annotated[
        bool | None,
        Option(
            "--resimulate/--no-resimulate",
            help="Flag estimates that do not reproduce their trace. Default: if the run can.",
        ),
    ] = None,
    pairs: Annotated[
        Path | None, Option(help="Draw one trace's joint posterior in this .png file.")
    ] = None,
    samples: Annotated[
        Path | None, Option(help="Write 2,000 samples of that posterior to this .csv file.")
    ] = None,
    network: TrustedNetwork = None,
    force: Force = False,
) -> None:
    """Estimate parameters, with 90 % intervals, for a recording or every row of a dataset."""
    check_plot(plot)
    check_plot(pairs, "--pairs")
    for flag, path in (("--csv", table), ("--samples", samples)):
        if path and path.suffix.lower() != ".csv":
            raise FactoryError(f"{flag} {path}: the name must end in .csv.")
        if path and any(path.absolute().parent.resolve() == other.resolve() for other in source):
            raise FactoryError(f"{flag} {path} would lie among the inputs. Choose another folder.")
    written = [path.resolve() for path in (table, plot, pairs, samples) if path]
    if len(set(written)) < len(written):
        raise FactoryError("Two outputs have the same name. Give each its own.")
    loaded = factory.TrainedRun(run, network)
    drawn = _table_of_samples([prior.name for prior in loaded.priors])
    for path, kind in ((table, _ESTIMATES), (plot, _PLOT), (pairs, _PLOT), (samples, drawn)):
        outputs.check_output(path, kind, [*source, current], force)
    reading: dict[str, Any] = {
        "sweeps": parse_sweeps(sweeps), "channel": channel, "channels": parse_sweeps(channels),
        "units": units, "dt": dt, "start": start, "junction_potential": junction_potential,
        "current": current, "holding": holding,
    }  # fmt: skip
    prediction = loaded.predict(
        source, refine=refine, cell=cell, test_sweeps=parse_sweeps(test_sweeps), draw=bool(plot),
        resimulate=resimulate, **reading,
    )  # fmt: skip
    posterior = loaded.posterior(source, _SAMPLES, **reading) if pairs or samples else None
    if as_json:
        print_json(prediction, posterior, junction_potential)
    else:
        print_tables(prediction, posterior)
    if posterior and samples:
        posterior.to_csv(samples, force=force)
        log.info(f"Wrote {samples}")
    if posterior and pairs:
        save_plot(posterior.plot(), pairs, "the posterior", "predict")
    if table:
        prediction.to_csv(table, force=force)
        log.info(f"Wrote {table}")
    if plot:
        what = "the fitted model" if prediction.overlays else "the estimates"
        save_plot(prediction.plot(), plot, what, "predict")


def _table_of_samples(names: list[str]) -> outputs.Kind:
    """Recognise our own samples. A user's table has the same heading, so the lines are counted."""

    def recognises(path: Path) -> bool:
        heading, *lines = path.read_text("utf-8").splitlines()
        return heading == ",".join(names) and len(lines) == _SAMPLES

    return outputs.Kind("a table of this run's samples", recognises)
