from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import factory
from factory.cli.options import Channel, Force
from factory.support.errors import FactoryError
from factory.support.outputs import check_output
from factory.support.progress import log


def connections(
    voltage: Annotated[Path, Argument(help="A recording of voltage or ΔF/F, or a dataset.")],
    output: Annotated[Path, Option("-o", "--output", help="A .csv table of the scores.")],
    spikes: Annotated[
        Path | None, Option(help="A CSV of unit,time_ms, or an NWB file with units.")
    ] = None,
    dt: Annotated[
        float | None, Option(metavar="MS", help="Between frames, if the file does not say.")
    ] = None,
    method: Annotated[
        str, Option(help="default; or a published one: height, template, fit, line.")
    ] = "default",
    window: Annotated[
        float | None, Option(metavar="MS", help="Of a published method's STA.")
    ] = None,
    fdr: Annotated[float, Option(help="The false-discovery rate of the calls.")] = 0.05,
    polarity: Annotated[
        str, Option(metavar="auto|positive|negative", help="Which way depolarisation goes.")
    ] = "auto",
    sweep: Annotated[
        int | None, Option(help="Of a file with several traces; counted from 0.")
    ] = None,
    channel: Channel = None,
    row: Annotated[int, Option(help="Of a dataset.")] = 0,
    seed: Annotated[int, Option(help="For the shuffles and the curves.")] = 0,
    report: Annotated[Path | None, Option(help="Also write this .html file.")] = None,
    curves: Annotated[
        bool,
        Option(
            "--curves",
            help="Add curves over N, noise, duration and window to the report of a dataset.",
        ),
    ] = False,
    force: Force = False,
) -> None:
    """Find which spike trains drive a neuron, from its voltage."""
    from factory.connectivity.curves import trace_curves
    from factory.connectivity.report import (
        REPORT,
        SCORES,
        describe,
        write_connection_report,
        write_scores,
    )
    from factory.dataset.reader import is_dataset

    for flag, path, ending, kind in (
        ("-o", output, ".csv", SCORES),
        ("--report", report, ".html", REPORT),
    ):
        if path and path.suffix.lower() != ending:
            raise FactoryError(f"{flag} {path}: the name must end in {ending}.")
        check_output(path, kind, [voltage, spikes], force)
    if curves and not (report and is_dataset(voltage)):
        raise FactoryError("--curves needs --report, and a dataset of the model `wiring`.")
    found = factory.find_connections(
        voltage, spikes, dt=dt, method=method, window=window, fdr=fdr, polarity=polarity,
        sweep=sweep, channel=channel, row=row, seed=seed,
    )  # fmt: skip
    for note in found.notes:
        log.info(note)
    write_scores(found, output)
    print(*describe(found), f"Wrote {output}", sep="\n")
    if report:
        traced = []
        if curves:
            traced = trace_curves(factory.Dataset(voltage).metadata["recipe"], method, seed)
        write_connection_report(found, report, traced)
        print(f"Report: {report}")
