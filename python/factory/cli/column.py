from pathlib import Path
from typing import Annotated

from typer import Option

import factory
from factory.cli.options import Assignments, Engine, Force, Param, Recipe, overrides, print_table
from factory.recipe.source import parse_assignments
from factory.support.errors import FactoryError


def column(
    output: Annotated[Path, Option("-o", "--output", help="A folder for the runs and the report.")],
    recipe: Recipe = "column",
    rates: Annotated[
        str | None,
        Option(
            metavar="LIST", help="Further thalamic rates in Hz, or none. Default: the prior's ends."
        ),
    ] = None,
    param: Param = None,
    seed: Annotated[int, Option(help="For the input spikes.")] = 0,
    engine: Engine = "auto",
    settings: Assignments = None,
    force: Force = False,
) -> None:
    """Simulate one cortical column on all cores or ranks, and report where its ECoG comes from."""
    from factory.column_study.report import comparison, verdict

    try:
        others = (
            None if rates is None else [float(x) for x in rates.split(",") if x not in ("", "none")]
        )
    except ValueError:
        raise FactoryError(f"--rates {rates}: write it like 20,26,44, or as none.") from None
    metrics = factory.study_column(
        recipe, output, parse_assignments(param or [], "--param"), rates=others,
        overrides=overrides(settings), seed=seed, engine=engine, force=force,
    )  # fmt: skip
    if metrics:
        print(verdict(metrics))
        header, *rows = comparison(metrics)
        print_table(header, rows)
        print(f"Report: {output / 'report.html'}")
