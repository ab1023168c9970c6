from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

import factory
from factory.cli.options import Assignments, Engine, Force, Param, Recipe, overrides, recipe_files
from factory.recipe.source import parse_assignments
from factory.support import outputs
from factory.support.errors import FactoryError

if TYPE_CHECKING:
    from factory.generate.single import Trace

_KINDS = {
    ".csv": outputs.series("a table by `factory simulate`", "time_ms,.+"),
    ".png": outputs.plot("simulate"),
}


def simulate(
    recipe: Recipe,
    output: Annotated[Path, Option("-o", "--output", help="A .csv table or a .png plot.")],
    param: Param = None,
    engine: Engine = "auto",
    settings: Assignments = None,
    force: Force = False,
) -> None:
    """Simulate one run, from start to end."""
    if output.suffix.lower() not in _KINDS:
        raise FactoryError(f"-o {output}: the name must end in .csv or .png.")
    kind = _KINDS[output.suffix.lower()]
    outputs.check_output(output, kind, recipe_files(recipe, settings), force)
    parameters = parse_assignments(param or [], "--param")
    traces = factory.simulate(recipe, parameters, overrides=overrides(settings), engine=engine)
    if output.suffix.lower() == ".csv":
        _write_csv(list(traces.values()), output)
    else:
        from factory.generate import plots
        from factory.support import figures

        pairs = [(trace.signal, trace.values) for trace in traces.values()]
        figures.save(plots.plot_run(pairs, next(iter(traces.values())).raster), output, "simulate")
    print(f"Wrote {output}")


def _write_csv(traces: list["Trace"], path: Path) -> None:
    """Write signals under one column of times. Those on other clocks have empty cells between."""
    from factory.tables.results import write_csv

    # Rounded, so that 3 steps of 0.1 ms and one of 0.3 ms are the same time.
    clocks_ms = [trace.signal.time_ms.round(9) for trace in traces]
    time_ms = np.unique(np.concatenate(clocks_ms))
    columns = {"time_ms": np.array(outputs.signed_times(time_ms))}
    for trace, clock_ms in zip(traces, clocks_ms, strict=True):
        for name, values in list(trace.table().items())[1:]:
            columns[name] = np.full(len(time_ms), "", object)
            columns[name][np.searchsorted(time_ms, clock_ms)] = np.char.mod("%.9g", values)
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
