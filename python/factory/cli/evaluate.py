from pathlib import Path
from typing import Annotated

from typer import Argument

import factory
from factory.cli.options import print_table


def evaluate(run: Annotated[Path, Argument(help="A run's folder.")]) -> None:
    """Measure a run's errors on test rows, and write metrics.json and report.html."""
    metrics = factory.evaluate(run)
    print(f"Errors on {metrics['test_rows']:,} test rows, with each prior scaled to -1 to 1:")
    rows = [(name, f"{m['rms']:.2%}", f"{m['bias']:+.2%}") for name, m in metrics["parameters"].items()]
    print_table(["Parameter", "RMS error", "Bias"], rows)
    print(f"Report: {run / 'report.html'}")
