"""A run's errors on some test rows, as numbers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.learn.diagnostics.flags import REASONS
from factory.learn.prediction.answers import Answers
from factory.learn.targets import Targets
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ScoredAnswers:
    """The networks' answers on a set of test rows."""

    labels: np.ndarray
    answers: Answers
    variants: np.ndarray
    rows: np.ndarray  # each one's place in its dataset
    scale_widths: np.ndarray  # (rows, 2, parameters): of the cells' shared range, and of its own

    @property
    def errors(self) -> np.ndarray:
        return self.answers.estimate - self.labels

    def metrics(self, targets: Targets) -> dict[str, Any]:
        answers, errors = self.answers, self.errors
        covered = (answers.low <= self.labels) & (self.labels <= answers.high)
        physical = targets.to_physical(answers.estimate) - targets.to_physical(self.labels)
        # A flagged row's interval is the whole prior, which would swamp the others' mean.
        answered = ~answers.unlike_training if not answers.unlike_training.all() else slice(None)
        columns = {
            **_sizes(errors),
            "bias": errors.mean(axis=0),
            "within_5_percent": np.mean(np.abs(errors) < 0.1, axis=0),  # of the range, which is 2
            "guess_rms": self.labels.std(axis=0),
            "coverage": covered.mean(axis=0),
            "interval_width": np.mean((answers.high - answers.low)[answered], axis=0),
            "units": np.array([prior.units for prior in targets.priors]),
            **{f"physical_{key}": values for key, values in _sizes(physical).items()},
            "worst_row": self.rows[np.abs(physical).argmax(axis=0)],
        }
        of_varied = covered[:, targets.varied if any(targets.varied) else slice(None)]
        variants = {name: self.variants == name for name in np.unique(self.variants).tolist()}
        return {
            "test_rows": len(errors),
            "rms": float(np.sqrt(np.mean(errors**2))),
            "mean_square_on_shared_scale": float(np.mean((errors / self.scale_widths[:, 0]) ** 2)),
            "mean_square_on_own_scale": float(np.mean((errors / self.scale_widths[:, 1]) ** 2)),
            "coverage": float(of_varied.mean()),
            "unlike_training": float(answers.unlike_training.mean()),
            "flagged": dict(zip(REASONS, answers.flags.mean(axis=0).tolist(), strict=True)),
            "parameters": {
                name: {key: values[column].item() for key, values in columns.items()}
                for column, name in enumerate(targets.names)
            },
            "rms_by_variant": {
                name: float(np.sqrt(np.mean(errors[own] ** 2))) for name, own in variants.items()
            },
            "coverage_by_variant": {
                name: float(of_varied[own].mean()) for name, own in variants.items()
            },
        }


def _sizes(errors: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "rms": np.sqrt(np.mean(errors**2, axis=0)),
        "median_error": np.median(np.abs(errors), axis=0),
        "worst_error": np.abs(errors).max(axis=0),
    }


class Metrics(dict[str, Any], Tabular):
    """What `evaluate` returns: a dict with the keys of `metrics.json`, and a table and a plot.

    Examples:
        >>> metrics = factory.evaluate("run", resimulate=False)
        >>> metrics["parameters"]["gna_soma"]["units"]
        'pS/um2'
        >>> metrics.to_csv("errors.csv")
    """

    def __init__(self, keys: dict[str, Any], targets: Targets, outcome: ScoredAnswers) -> None:
        super().__init__(keys)
        self._targets, self._outcome = targets, outcome

    def table(self) -> Columns:
        """Return a line for each parameter, with the keys that it has under "parameters".

        Examples:
            >>> factory.evaluate("run", resimulate=False).table()["parameter"][0]
            'gna_soma'
        """
        names, found = list(self["parameters"]), list(self["parameters"].values())
        return {"parameter": names} | {key: [each[key] for each in found] for key in found[0]}

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the test rows' estimates against their true values.

        Examples:
            >>> factory.evaluate("run", resimulate=False).plot().savefig("errors.png")
        """
        from factory.learn.evaluation.plots import plot_scatter

        return plot_scatter(self._targets, self._outcome.labels, self._outcome.answers.estimate)
