"""A run's evaluation, as `metrics.json` and `report.html`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from factory.dataset import activity_plots
from factory.dataset.reader import Dataset
from factory.learn.inference.evaluation import Evaluation, evaluate_run
from factory.reports import learning
from factory.reports.html import Section, write_report
from factory.support.files import replacing


def evaluate(run: str | Path, *, data: Sequence[str | Path] = ()) -> dict[str, Any]:
    """Measure a run on test rows, write both files into its folder, and return the metrics."""
    folder = Path(run)
    evaluation = evaluate_run(folder, [data] if isinstance(data, str | Path) else data)
    with replacing(folder / "metrics.json") as path:
        path.write_text(json.dumps(evaluation.metrics, indent=1))
    write_report(
        folder / "report.html", f"Evaluation of {folder.resolve().name}", _sections(evaluation)
    )
    return evaluation.metrics


def error_table(metrics: dict[str, Any], undetermined: Sequence[str] = ()) -> list[list[str]]:
    """With its header."""
    rows = [
        [
            name + (" (undetermined)" if name in undetermined else ""),
            f"{found['rms']:.2%}",
            f"{found['bias']:+.2%}",
            f"{found['guess_rms']:.0%}",
            f"{found['interval_width']:.2%}",
            f"{found['coverage']:.1%}",
        ]
        for name, found in metrics["parameters"].items()
    ]
    return [
        ["Parameter", "RMS error", "Bias", "Guessing the mean", "90% interval's width", "Coverage"],
        *rows,
    ]


def describe_test(metrics: dict[str, Any]) -> str:
    return (
        f"{metrics['test_rows']:,} test rows, with each prior scaled to the range -1 to 1; "
        f"{metrics['unlike_training']:.1%} of them are flagged as unlike the training data."
    )


def _sections(evaluation: Evaluation) -> list[Section]:
    metrics, targets = evaluation.metrics, evaluation.targets
    sections = [
        Section(
            "Errors",
            f"Trained on {metrics['training_rows']:,} rows. {describe_test(metrics)}",
            learning.plot_scatter(targets, evaluation.outcome),
            error_table(metrics, metrics["undetermined"]),
        )
    ]
    if len(by_variant := metrics["rms_by_variant"]) > 1:
        table = [["Cell", "RMS error"], *([name, f"{rms:.2%}"] for name, rms in by_variant.items())]
        sections.append(Section("By cell", "Over all parameters.", table=table))
    if "classes" in metrics:
        text = "Windows of the test rows. The classes are evenly spaced over each prior."
        sections.append(Section("Classes", text, learning.plot_confusions(metrics["classes"])))
    if metrics["left_out"]:
        figure = learning.plot_left_out(targets.names, {"test rows": metrics} | metrics["left_out"])
        sections.append(Section("Other conditions", "The same networks on other data.", figure))
    for name, found in metrics["left_out"].items():
        sections.append(
            Section(f"Left out of training: {name}", describe_test(found), table=error_table(found))
        )
    again = metrics["resimulation"]
    if evaluation.overlays:
        text = "{rows} test rows were simulated from their estimates; {failed} failed."
        if again["median_rms"] is not None:
            text += " The median RMS difference from the true ones is {median_rms:.2g} {units}."
        figure = learning.plot_overlays(targets.signal, evaluation.overlays, "true")
        sections.append(
            Section(
                "Spectra" if targets.signal.stationary else "Traces", text.format(**again), figure
            )
        )
    else:
        sections.append(Section("Traces", f"None were re-simulated. {again['reason']}"))
    if evaluation.rasters:
        text = "Some neurons of a new network with each of those rows' true parameters."
        sections.append(Section("Spikes", text, activity_plots.plot_rasters(evaluation.rasters)))
    with Dataset(evaluation.dataset) as dataset:
        if activity_plots.has_maps(dataset):
            text = "Each dot is a row of the dataset."
            sections.append(Section("Activity", text, activity_plots.plot_maps(dataset)))
    if "features" in metrics:
        table = [["eFEL feature", "Units", "RMS error", "Between random pairs", "Rows"]]
        for name, found in metrics["features"].items():
            errors = [found[key] for key in ("error", "random_pair_error")]
            texts = ["none" if error is None else f"{error:.3g}" for error in errors]
            table.append([name, found["units"], *texts, str(found["rows"])])
        text = "True against re-simulated traces, on the first channel, where eFEL finds them."
        sections.append(Section("Spike features", text, table=table))
    return [
        *sections,
        Section(
            "Residual correlations",
            "Two parameters whose errors move together can stand in for each other in the trace.",
            learning.plot_correlations(targets.names, metrics["residual_correlations"]),
        ),
        Section(
            "Error maps",
            "A parameter's RMS error over its range and that of the one that most affects it.",
            learning.plot_error_maps(metrics["error_maps"]),
        ),
        Section(
            "Training",
            "The error on validation rows.",
            learning.plot_histories(evaluation.histories),
        ),
    ]
