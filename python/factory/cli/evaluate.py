from pathlib import Path
from typing import Annotated

from typer import Option

import factory
from factory.cli.options import Force, RunFolder, TrustedNetwork, print_table


def evaluate(
    run: RunFolder,
    data: Annotated[
        list[Path] | None, Option(help="Another dataset to test on, or the run's own after a move.")
    ] = None,
    resimulate: Annotated[
        bool | None,
        Option(
            "--resimulate/--no-resimulate",
            help="Simulate some estimates. Default: yes, unless that runs a script new to you.",
        ),
    ] = None,
    network: TrustedNetwork = None,
    force: Force = False,
) -> None:
    """Measure a run on test rows, and write metrics.json and report.html into it."""
    from factory.learn.evaluation.report import describe_test, error_table

    metrics = factory.evaluate(
        run, data=data or (), resimulate=resimulate, network=network, force=force
    )
    print(metrics["verdict"])
    left_out = {
        f"Left out of training, {name}": found for name, found in metrics["left_out"].items()
    }
    noisy = {"The same, as recordings": metrics["recordings"]} if "recordings" in metrics else {}
    for title, found in ({"Test rows": metrics} | noisy | left_out).items():
        print(f"\n{title}. {describe_test(found)}")
        header, *rows = error_table(found, found.get("undetermined", metrics["undetermined"]))
        print_table(header, rows)
    print(f"Report: {run / 'report.html'}")
