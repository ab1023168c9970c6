"""A run's evaluation, as `metrics.json` and `report.html`."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from factory.dataset import activity_plots
from factory.dataset.reader import Dataset
from factory.learn.evaluation import plots
from factory.learn.evaluation.measuring import Evaluation, evaluate_run
from factory.learn.evaluation.metrics import Metrics
from factory.learn.prediction.answers import COVERAGE
from factory.learn.prediction.plots import plot_overlays
from factory.learn.run import EVALUATION_FILES, METRICS_FILE, REPORT_FILE
from factory.support.arguments import AnyPath, as_path, boolean, each, optional
from factory.support.covariance import UNDETERMINED_SHARE
from factory.support.errors import listing
from factory.support.files import replacing
from factory.support.html import Section, write_report
from factory.support.outputs import check_output

_SCALE = "Percentages are of half the prior's range, in the logarithm if the prior is log-uniform."
_CHANCE_DEVIATIONS = 3  # that the coverage may be off by, before the intervals are called wrong
_CHANCE_DEVIATIONS_OF_ONE = 4  # for a single parameter, since there are many to be unlucky
_RANK_SIGNIFICANCE = 0.01


def evaluate(
    run: AnyPath,
    *,
    data: AnyPath | Sequence[AnyPath] = (),
    resimulate: bool | None = None,
    network: AnyPath | None = None,
    force: bool = False,
) -> Metrics:
    """Measure a run on test rows, and write `metrics.json` and `report.html` into its folder.

    Args:
        run: The run's folder, or what `load_run` returned.
        data: Further datasets to test on, or the run's own if it has moved.
        resimulate: Whether to simulate some estimates, and compare the traces with the true ones.
            By default it does, unless that would run a script that you have never run.
        network: As for `load_run`.
        force: Replace a `metrics.json` or `report.html` that is not a run's.

    Returns:
        A dict, which also has `to_csv`, `to_frame` and `plot`. "verdict" says the result in words.
        Under "parameters", each has `physical_rms`, `physical_median_error` and
        `physical_worst_error` in its `units`; and `rms`, `bias` and `guess_rms` on a scale of -1
        to 1 over its prior. `coverage` is the share of true values inside the 90 % intervals.
        If the run also has networks for recordings, "recordings" has the same for those.

    Raises:
        FactoryError: If the run is unfinished, or its dataset cannot be found.

    Examples:
        >>> metrics = factory.evaluate("run", resimulate=False)
        >>> len(metrics["parameters"]), metrics["verdict"][:3]
        (7, 'On ')
    """
    folder = as_path(run, "run")
    others = [] if data is None else each(as_path, data, "data")
    for name, kind in EVALUATION_FILES.items():
        check_output(folder / name, kind, force=force)
    resimulate = optional(boolean, resimulate, "resimulate")
    evaluation = evaluate_run(folder, others, resimulate, optional(as_path, network, "network"))
    metrics = {"verdict": verdict(evaluation.metrics)} | evaluation.metrics
    with replacing(folder / METRICS_FILE) as path:
        path.write_text(json.dumps(metrics, indent=1))
    sections = [
        Section("Verdict", metrics["verdict"]),
        *_error_sections(evaluation),
        *_simulation_sections(evaluation),
        *_diagnostic_sections(evaluation),
    ]
    write_report(folder / REPORT_FILE, f"Evaluation of {folder.resolve().name}", sections)
    return Metrics(metrics, evaluation.targets, evaluation.outcome)


def verdict(metrics: dict[str, Any]) -> str:
    shares = _shares_of_guessing(metrics)
    known = sorted((n for n in shares if shares[n] <= UNDETERMINED_SHARE), key=shares.__getitem__)
    sentences = [
        f"On {metrics['test_rows']:,} test rows, the run determines {len(known)} of its "
        f"{len(shares)} parameters."
    ]
    ranked = [("best", known[0]), ("weakest", known[-1])] if len(known) > 1 else []
    for word, name in ranked or [("one", name) for name in known]:
        found = metrics["parameters"][name]
        sentences.append(
            f"The {word} of them is {name}, with an RMS error of "
            f"{_quantity(found['physical_rms'], found['units'])}, or {shares[name]:.1%} of that of "
            "guessing."
        )
    if unknown := [name for name in shares if name not in known]:
        sentences.append(f"For {listing(unknown, 8)} it does little better than guessing.")
    sentences.append(f"Its 90 % intervals {_judge_coverage(metrics, metrics['calibration_rows'])}.")
    if noisy := metrics.get("recordings"):
        still_known = sum(s <= UNDETERMINED_SHARE for s in _shares_of_guessing(noisy).values())
        sentences.append(
            f"Those traces are clean. With what a rig adds to them it determines {still_known}, "
            f"its RMS error is {noisy['rms']:.1%} in place of {metrics['rms']:.1%}, and its "
            f"intervals {_judge_coverage(noisy, metrics['calibration_rows'])}."
        )
    if metrics["calibration_cells"]:
        coverages = metrics["coverage_by_variant"].values()
        sentences.append(
            f"The test rows are of {len(coverages)} cells that it was not trained on, whose other "
            f"rows set the intervals. From cell to cell they hold in {min(coverages):.0%} to "
            f"{max(coverages):.0%} of cases."
        )
    if test := metrics.get("posterior"):
        outcome = "passes" if test["p"] >= _RANK_SIGNIFICANCE else "fails"
        sentences.append(f"Its joint posterior {outcome} the test of ranks (p = {test['p']:.2g}).")
    for name, found in metrics["left_out"].items():
        sentences.append(
            f"On {name}, which was left out of training, they "
            f"{_judge_coverage(found, metrics['calibration_rows'])}."
        )
    if len(metrics["rms_by_variant"]) > 1 and not metrics["calibration_cells"]:
        sentences.append(
            "The intervals were set on the cells that it was trained on, and on a new cell they "
            "may hold far less often. With ten cells or more, train it for new cells."
        )
    return " ".join(sentences)


def _shares_of_guessing(metrics: dict[str, Any]) -> dict[str, float]:
    """Divide each varied parameter's RMS error by that of always answering its mean."""
    found = metrics["parameters"]
    return {name: p["rms"] / p["guess_rms"] for name, p in found.items() if p["guess_rms"]}


def _judge_coverage(metrics: dict[str, Any], calibration_rows: int) -> str:
    """Both the rows that set the intervals and those that test them are a sample."""
    variance = COVERAGE * (1 - COVERAGE) * (1 / metrics["test_rows"] + 1 / calibration_rows)
    slack, coverage = _CHANCE_DEVIATIONS * math.sqrt(variance), metrics["coverage"]
    held = f"hold the true value in {coverage:.1%} of cases"
    # Among many parameters, the mean would hide one whose intervals mostly miss.
    own = {name: found["coverage"] for name, found in metrics["parameters"].items()}
    least = COVERAGE - _CHANCE_DEVIATIONS_OF_ONE * math.sqrt(variance)
    narrow = sorted((name for name in own if own[name] < least), key=own.__getitem__)
    worst = listing((f"{name} ({own[name]:.0%})" for name in narrow), 3)
    if coverage < COVERAGE - slack:
        chiefly = f", above all for {worst}" if narrow else ""
        return f"{held}, so they are too narrow to rely on{chiefly}"
    if narrow:
        return f"{held}, but are too narrow to rely on for {worst}"
    flagged = metrics["unlike_training"]
    if coverage > COVERAGE + slack and flagged > slack:
        return f"{held}, with the prior's whole range for the {flagged:.0%} that are flagged"
    if coverage > COVERAGE + slack:
        return f"{held}, so they are wider than they need be"
    return f"{held}, which is within the {slack:.1%} that chance allows with this many rows"


def _quantity(value: float, units: str) -> str:
    return f"{value:.3g}" if units in ("", "1") else f"{value:.3g} {units}"


def error_table(metrics: dict[str, Any], undetermined: Sequence[str] = ()) -> list[list[str]]:
    """Return a header, and a line for each parameter."""
    header = [
        "Parameter", "Units", "RMS error", "Median", "Worst (row)", "RMS error, %", "Bias",
        "Guessing the mean", "90% interval's width", "Coverage",
    ]  # fmt: skip
    rows = [
        [
            f"{name} (undetermined)" if name in undetermined else name,
            found["units"],
            f"{found['physical_rms']:.3g}",
            f"{found['physical_median_error']:.3g}",
            f"{found['physical_worst_error']:.3g} ({found['worst_row']})",
            f"{found['rms']:.2%}",
            f"{found['bias']:+.2%}",
            f"{found['guess_rms']:.0%}",
            f"{found['interval_width']:.2%}",
            f"{found['coverage']:.1%}",
        ]
        for name, found in metrics["parameters"].items()
    ]
    return [header, *rows]


def describe_test(metrics: dict[str, Any]) -> str:
    shared, own = metrics["mean_square_on_shared_scale"], metrics["mean_square_on_own_scale"]
    scales = (
        f" The mean square error is {shared:.4f} on the scale that the cells share, and {own:.4f} "
        "where each cell's own range runs from -1 to 1."
    )
    return (
        f"Errors on {metrics['test_rows']:,} test rows, of which {metrics['unlike_training']:.1%} "
        "are flagged as unlike the training data, and get the prior's range. The first three "
        f"errors are in the parameter's units. {_SCALE} The intervals' width is that of rows "
        "without a flag. Coverage is the share of rows whose interval holds the true value."
    ) + ("" if math.isclose(shared, own, rel_tol=1e-4) else scales)


def _error_sections(evaluation: Evaluation) -> Iterator[Section]:
    metrics, targets = evaluation.metrics, evaluation.targets
    yield Section(
        "Errors",
        f"The run was trained on {metrics['training_rows']:,} other rows. {describe_test(metrics)} "
        "In the figure each dot is a test row, and a perfect estimate lies on the line.",
        plots.plot_scatter(targets, evaluation.outcome.labels, evaluation.outcome.answers.estimate),
        error_table(metrics, metrics["undetermined"]),
    )
    if noisy := metrics.get("recordings"):
        text = (
            "A trace that has noise is answered by the run's networks for recordings. Here they "
            "get the same test rows with noise of up to {noise:g} {units}, an offset, a drift, an "
            "amplifier's filter and, in current clamp, a bridge error. "
        ).format(units=targets.signal.units, **noisy["settings"])
        table = error_table(noisy, noisy["undetermined"])
        yield Section("Errors on recordings", text + describe_test(noisy), table=table)
    if len(by_variant := metrics["rms_by_variant"]) > 1:
        table = [["Cell", "RMS error"], *([name, f"{rms:.2%}"] for name, rms in by_variant.items())]
        text = f"The RMS error over all parameters, on each cell's test rows. {_SCALE}"
        yield Section("By cell", text, table=table)
    if "classes" in metrics:
        text = (
            "How many windows of the test rows were put in each class, against their true class, "
            "as in Skaar (2018). The classes are evenly spaced over each prior."
        )
        yield Section("Classes", text, plots.plot_confusions(metrics["classes"]))
    if metrics["left_out"]:
        text = f"Each parameter's RMS error on the test rows, and on data of other kinds. {_SCALE}"
        figure = plots.plot_left_out(targets.names, {"test rows": metrics} | metrics["left_out"])
        yield Section("Other conditions", text, figure)
    for name, found in metrics["left_out"].items():
        heading = f"Left out of training: {name}"
        yield Section(heading, describe_test(found), table=error_table(found))


def _simulation_sections(evaluation: Evaluation) -> Iterator[Section]:
    metrics, signal = evaluation.metrics, evaluation.targets.signal
    again, heading = metrics["resimulation"], "Spectra" if signal.kind == "ongoing" else "Traces"
    if evaluation.overlays:
        text = "{rows} test rows were simulated again from their estimates; {failed} failed."
        if again["median_rms"] is not None:
            text += (
                " The RMS difference from the true signal is {median_rms:.3g} {units} in the median"
                " row, and {worst_rms:.3g} {units} in the worst."
            )
        text += " The figure shows the first channel of four of them."
        figure = plot_overlays(signal, evaluation.overlays, "true")
        yield Section(heading, text.format(**again), figure)
    else:
        yield Section(heading, f"No test row was simulated again. {again['reason']}")
    if evaluation.rasters:
        text = (
            "The spikes of some neurons, in new networks with the true parameters of four test "
            "rows. Each mark is a spike."
        )
        yield Section("Spikes", text, activity_plots.plot_rasters(evaluation.rasters))
    with Dataset(evaluation.dataset) as dataset:
        if activity_plots.has_maps(dataset):
            text = (
                "How the activity depends on each pair of parameters. Each dot is a row of the "
                "dataset, coloured by the measure above its column."
            )
            yield Section("Activity", text, activity_plots.plot_maps(dataset))
    if "features" in metrics:
        table = [["eFEL feature", "Units", "RMS error", "Between random pairs", "Rows"]]
        for name, found in metrics["features"].items():
            errors = [found[key] for key in ("error", "random_pair_error")]
            texts = ["none" if error is None else f"{error:.3g}" for error in errors]
            table.append([name, found["units"], *texts, str(found["rows"])])
        text = (
            "The six features by which Ben-Shalom et al. (2019) compare traces, measured on the "
            "first channel. The error is between a test row and the simulation of its estimate. "
            "Random pairs of test rows show what knowing nothing would give."
        )
        yield Section("Spike features", text, table=table)


def _diagnostic_sections(evaluation: Evaluation) -> Iterator[Section]:
    metrics = evaluation.metrics
    if test := metrics.get("posterior"):
        text = (
            f"The rank of the truth among the posterior's samples, for {test['rows']:,} test rows. "
            "If the posterior is right, each line stays within its grey band. A U means that it is "
            "too narrow. The first panel ranks the density, and so tests all parameters together. "
            f"The truth is on average {test['information_nats']:.1f} nats likelier than under the "
            "prior."
        )
        yield Section("Joint posterior", text, plots.plot_ranks(test))
    yield Section(
        "Residual correlations",
        "The correlation between each two parameters' errors, over the test rows. Two whose errors "
        "move together can stand in for each other in the signal.",
        plots.plot_correlations(evaluation.targets.names, metrics["residual_correlations"]),
    )
    yield Section(
        "Error maps",
        "The colour is the RMS error of the parameter on the horizontal axis. The vertical axis is "
        "the other parameter that most affects that error. Both run from -1 to 1 over their "
        f"priors. {_SCALE}",
        plots.plot_error_maps(metrics["error_maps"]),
    )
    yield Section(
        "Training",
        "The RMS error over all parameters on validation rows after each epoch, with a line for "
        f"each network. {_SCALE}",
        plots.plot_histories(evaluation.histories),
    )
