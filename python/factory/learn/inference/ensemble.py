"""A run's networks together: estimates, calibrated intervals, and flags."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import tensorflow as tf

from factory.learn.architectures.default import build_network, encoder_kind
from factory.learn.examples import Examples
from factory.learn.inference.novelty import Novelty
from factory.learn.noise import RecordingNoise
from factory.learn.run import (
    CONSTANTS_FILE,
    ENCODER_FILE,
    NOVELTY_FILE,
    Calibration,
    Run,
    load_arrays,
    load_run,
    weights_path,
)
from factory.models.interface import Constant
from factory.support.arrays import save_arrays
from factory.support.errors import FactoryError
from factory.support.progress import log

COVERAGE = 0.9
_FALSE_ALARMS = 0.005
_CALIBRATION_ROWS, _NOVELTY_ROWS = 10_000, 4096
# A parameter is undetermined if the error is still this share of what guessing the mean gives.
_UNDETERMINED_SHARE = 0.8


@dataclass(frozen=True)
class Answers:
    """(rows, parameters) on the labels' scale, and one flag for each row."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unlike_training: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Answers"]) -> "Answers":
        batches = list(parts)
        return cls(*(np.concatenate([getattr(b, f.name) for b in batches]) for f in fields(cls)))

    @property
    def undetermined(self) -> np.ndarray:
        """Where the interval is nearly as wide as the prior's own."""
        return self.high - self.low >= _UNDETERMINED_SHARE * COVERAGE * 2


class Networks:
    def __init__(self, run: Run, folder: Path) -> None:
        kind = encoder_kind(run.settings, run.targets.signal)
        self._encoder = kind(*load_arrays(folder / ENCODER_FILE))
        members = []
        for member in range(run.settings.ensemble):
            members.append(build_network(run.targets, run.settings, self._encoder))
            members[-1].set_weights(load_arrays(weights_path(folder, member)))
        self._all = tf.function(
            lambda inputs: [network(inputs) for network in members],
            input_signature=[tf.TensorSpec((None, int(self._encoder.size)), tf.float32)],
        )
        self._varies = np.array([prior.low < prior.high for prior in run.targets.priors])

    def __call__(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean estimate, and its spread: each network's own and their disagreement."""
        outputs = [member[:2] for member in self._all(self._encoder(signals))]
        estimates, log_spreads = np.array(outputs, float).swapaxes(0, 1)
        spread = np.sqrt(np.mean(np.exp(2 * log_spreads), axis=0) + estimates.var(axis=0))
        return np.clip(estimates.mean(axis=0), -1, 1) * self._varies, spread

    def classes(self, signals: np.ndarray) -> np.ndarray:
        """A classifier's choice for each window: (rows, windows, parameters)."""
        logits = [member[2] for member in self._all(self._encoder(signals))]
        return np.argmax(np.sum(logits, axis=0), axis=-1)


def _conformal(scores: np.ndarray, share: float) -> np.ndarray:
    """The bound that a new row's score keeps with probability `share`, given enough rows."""
    return np.sort(scores, axis=0)[min(math.ceil(share * (len(scores) + 1)), len(scores)) - 1]


def calibrate(run: Run, folder: Path, training: Examples, validation: Examples) -> Calibration:
    """Set the intervals and the novelty limit on rows that no network was trained on."""
    networks, signal = Networks(run, folder), run.targets.signal
    noise = RecordingNoise(signal, run.settings.noise, run.settings.offset)
    novelty = Novelty.fit(
        signal, (b.signals for b in noise.over(training.sample(_NOVELTY_ROWS), 0))
    )
    save_arrays(folder / NOVELTY_FILE, [novelty.edges, novelty.whitening])
    parts = [
        (batch.labels, *networks(batch.signals), novelty.score(batch.signals))
        for batch in noise.over(validation.sample(_CALIBRATION_ROWS), 0)
    ]
    labels, estimate, spread, scores = map(np.concatenate, zip(*parts, strict=True))
    if len(labels) < 200:
        log.warning(f"With only {len(labels)} validation rows, intervals and flags are rough.")
    rms = np.sqrt(np.mean((estimate - labels) ** 2, axis=0))
    unknown = rms > _UNDETERMINED_SHARE * labels.std(axis=0)
    return Calibration(
        rows=len(labels),
        widths=_conformal(np.abs(estimate - labels) / spread, COVERAGE).tolist(),
        validation_rms=rms.tolist(),
        undetermined=[name for name, flag in zip(run.targets.names, unknown, strict=True) if flag],
        novelty_limit=float(_conformal(scores, 1 - _FALSE_ALARMS)),
    )


class Ensemble:
    """A finished run, ready to answer."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.run = folder, load_run(folder)
        if not self.run.calibration:
            raise FactoryError(
                f"{folder} has not finished training. Run `factory train` on it again."
            )
        self.targets, self.calibration = self.run.targets, self.run.calibration
        arrays = zip(self.run.constants.items(), load_arrays(folder / CONSTANTS_FILE), strict=True)
        self.constants = {
            name: Constant(values, attributes) for (name, attributes), values in arrays
        }
        self.networks = Networks(self.run, folder)
        self._novelty = Novelty(self.targets.signal, *load_arrays(folder / NOVELTY_FILE))

    def answer(self, signals: np.ndarray) -> Answers:
        """For (rows, channels, samples) in physical units."""
        estimate, spread = self.networks(signals.astype(np.float32, copy=False))
        reach = spread * self.calibration.widths
        low, high = np.clip([estimate - reach, estimate + reach], -1, 1)
        return Answers(
            estimate, low, high, self._novelty.score(signals) > self.calibration.novelty_limit
        )
