"""A run's errors on test rows, as `metrics.json` and `report.html`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.reader import Dataset
from factory.learn.examples import Examples, to_physical
from factory.learn.run import load_run
from factory.reports.figures import BLUE, GREY, label, panels
from factory.reports.html import Section, write_report
from factory.reports.plots import plot_dataset
from factory.support.errors import FactoryError


def evaluate(folder: str | Path) -> dict[str, Any]:
    folder = Path(folder)
    run, network = load_run(folder)
    priors = run.design.parameters
    with Dataset(run.dataset) as data:
        test = Examples(data, run.signal.name, "test")
        if not test.count:
            raise FactoryError(f"{run.dataset} has no accepted test rows. Generate more.")
        pairs = [(b.labels, network.predict_on_batch(b.signals)) for b in test.in_order()]
        traces = plot_dataset(data)
    true, predicted = map(np.concatenate, zip(*pairs, strict=True))
    errors = {
        prior.name: {"rms": float(np.sqrt(np.mean(error**2))), "bias": float(error.mean())}
        for prior, error in zip(priors, (predicted - true).T, strict=True)
    }
    metrics = {"test_rows": test.count, "parameters": errors}
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=1))
    figure, axes = panels(len(priors), 4, (3, 3))
    for panel, prior, x, y in zip(
        axes, priors, to_physical(true, priors).T, to_physical(predicted, priors).T, strict=True
    ):
        panel.axline((prior.low, prior.low), slope=1, color=GREY, linewidth=0.6)
        panel.plot(x, y, ".", color=BLUE, markersize=2)
        panel.set(title=label(prior.name, prior.units), xlabel="true", ylabel="predicted")
    table = [[name, f"{e['rms']:.2%}", f"{e['bias']:+.2%}"] for name, e in errors.items()]
    sections = [
        Section("Errors", f"On {test.count:,} test rows.", figure, [["Parameter", "RMS", "Bias"], *table]),
        Section("The dataset", "Example traces, and the accepted rows.", traces),
    ]
    write_report(folder / "report.html", f"Evaluation of {folder.name}", sections)
    return metrics
