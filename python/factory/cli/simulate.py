import csv
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

import factory
from factory.cli.options import Engine, Param, Recipe, Settings, overrides
from factory.recipe.source import parse_assignments
from factory.support.errors import FactoryError
from factory.support.files import replacing

if TYPE_CHECKING:
    from factory.generate.single import Trace


def simulate(
    recipe: Recipe,
    output: Annotated[Path, Option("-o", "--output", help="A .csv table or a .png plot.")],
    param: Param = None,
    engine: Engine = "auto",
    settings: Settings = None,
) -> None:
    """Simulate one run, from start to end."""
    if output.suffix.lower() not in (".csv", ".png"):
        raise FactoryError(f"-o {output}: the name must end in .csv or .png.")
    parameters = parse_assignments(param or [], "--param")
    traces = factory.simulate(recipe, parameters, overrides=overrides(settings), engine=engine)
    if output.suffix.lower() == ".csv":
        _write_csv(list(traces.values()), output)
    else:
        from factory.generate import plots
        from factory.support import figures

        figures.save(plots.plot_run(traces), output)
    print(f"Wrote {output}")


def _write_csv(traces: list["Trace"], path: Path) -> None:
    signals = [trace.signal for trace in traces]
    header = [f"{s.name}_{channel}_{s.units}" for s in signals for channel in s.channels]
    table = np.vstack([signals[0].time_ms, *(trace.values for trace in traces)]).T
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(["time_ms", *header])
        np.savetxt(file, table, fmt=["%.10g"] + ["%.9g"] * len(header), delimiter=",")
