"""A finished run, ready to answer: estimates, calibrated intervals, and flags."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from factory.learn import load_tensorflow
from factory.learn.inference.answers import Answers
from factory.learn.inference.novelty import Novelty, is_silent
from factory.learn.run import CONSTANTS_FILE, read_arrays, read_finished_run
from factory.models.interface import Constant

if TYPE_CHECKING:
    from factory.learn.inference.networks import Networks


class Ensemble:
    """TensorFlow is loaded with the first answer, so that faults in the input show before it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.run = folder, read_finished_run(folder)
        assert self.run.calibration
        self.targets, self.calibration = self.run.targets, self.run.calibration
        arrays = read_arrays(folder / CONSTANTS_FILE, list(self.run.constants))
        self.constants = {name: Constant(arrays[name], self.run.constants[name]) for name in arrays}
        self._novelty = Novelty.read(self.targets.signal, folder)

    @cached_property
    def networks(self) -> "Networks":
        load_tensorflow()
        from factory.learn.inference.networks import Networks

        return Networks(self.run, self.folder)

    def answer(self, signals: np.ndarray) -> Answers:
        """For (rows, channels, samples) in physical units. A row of NaN gets NaN."""
        estimate, spread = self.networks(signals.astype(np.float32, copy=False))
        has_signal = np.isfinite(signals).all(axis=(1, 2))
        estimate[~has_signal] = np.nan
        reach = spread * self.calibration.widths
        low, high = np.clip([estimate - reach, estimate + reach], -1, 1)
        unlike = self._novelty.score(signals) > self.calibration.novelty_limit
        if self.calibration.always_spikes:
            # Between its spikes a cell looks like a silent one, so the score can miss this.
            unlike |= is_silent(signals)
        return Answers(estimate, spread, low, high, unlike & has_signal)
