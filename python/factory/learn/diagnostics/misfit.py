"""Whether the model, at about the estimate, reproduces a trace.

A network that is shown a cooler or a larger cell answers with the nearest parameters that it knows,
and is sure of them. Simulating those shows that they do not explain the trace. The simulation is
nudged towards the trace, so that a spike which comes a little late does not count; and whatever a
small change of the parameters would mend is taken away, so that the network's own error does not.
"""

from contextlib import closing

import numpy as np

from factory.learn.refinement import residuals_and_slopes
from factory.learn.resimulation import Resimulator, open_model
from factory.learn.run import Run
from factory.models.interface import Constant
from factory.models.protocols import Nudge, nudge_times_ms
from factory.recipe.schema import is_user_model
from factory.support.errors import FactoryError

# A firm nudge first mends the estimate, since the slopes hold further under it. Without that step,
# the networks' worst errors would leave as much misfit as a soma with 5 % more area does.
_FIRM_NUDGE_MS, _NUDGE_MS = 0.05, 0.5
_STEP_REACH = 0.1  # on the labels' scale: how far the slopes are trusted
_REWEIGHTINGS = 4


def can_be_checked(run: Run) -> bool:
    """A recorded cell is none of a run's several cells, and a user's Python may be random."""
    variants = {name for source in run.sources for name in source.variants}
    is_users = is_user_model(run.sources[0].recipe.get("model"))
    return run.targets.signal.repeats and len(variants) == 1 and not is_users


class MisfitCheck:
    """Making one fails if the model's files are gone or changed, or need the user's consent."""

    def __init__(self, run: Run, constants: dict[str, Constant], asked: bool = False) -> None:
        with open_model(run.sources[0], constants, asked=asked) as model:
            self.model, self._simulator = model, Resimulator(model, run.targets, 0)
        if not self._simulator.free.any():
            raise FactoryError("The run has no parameter to vary.")

    def __call__(self, signals: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Return each row's typical misfit in the signal's units, or NaN without an estimate."""
        found = np.full(len(signals), np.nan)
        with closing(self.model):
            for row in np.flatnonzero(np.isfinite(estimates).all(axis=1)):
                found[row] = self._of_row(signals[row], estimates[row])
        return found

    def _of_row(self, trace: np.ndarray, labels: np.ndarray) -> float:
        if nudge_times_ms(self.model):
            labels = self._mend(trace, labels, _FIRM_NUDGE_MS)[0]
        left = self._mend(trace, labels, _NUDGE_MS)[1]
        # By the roots, so that a small misfit everywhere counts for more than one odd spike.
        return float(np.sqrt(np.abs(left)).mean() ** 2)

    def _mend(
        self, trace: np.ndarray, labels: np.ndarray, nudge_ms: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels after one step along the slopes, and the residuals that it leaves."""
        simulator, signal = self._simulator, self._simulator.targets.signal
        nudge = Nudge(signal.name, trace, nudge_ms) if nudge_times_ms(self.model) else None
        residuals, slopes = residuals_and_slopes(simulator, trace, labels, nudge)
        if not (np.isfinite(residuals).all() and np.isfinite(slopes).all()):
            return labels, np.full_like(residuals, np.inf)
        # The least absolute misfit, by reweighted least squares.
        left, ridge = residuals, np.eye(len(slopes)) / _STEP_REACH
        for _ in range(_REWEIGHTINGS):
            weighted = slopes / np.maximum(np.abs(left), max(signal.resolution, 1e-30))
            step = np.linalg.solve(weighted @ slopes.T + ridge, weighted @ residuals)
            left = residuals - step @ slopes
        mended = labels.copy()
        mended[simulator.free] -= step
        return mended.clip(-1, 1), left
