"""Teaching `diagnostics/pace.py` from the training rows, played faster and slower."""

import math

import keras
import numpy as np

from factory.learn.architectures.keras_state import keras_defaults
from factory.learn.diagnostics.pace import Pace, pace_features, standardised
from factory.learn.encoders.sources import Unmixing
from factory.learn.encoders.spectral import SEGMENT
from factory.learn.training.data import TrainingData

_MOST_ROWS = 4096
_LOG_SPEEDS = 0.08, 0.25  # the least and the greatest change that is shown
_CLASSES = np.array([0, 0, 1, 1, 2, 2])  # of a row's copies: ordinary, faster and slower
_SIGNS = np.array([0, 1, -1])[_CLASSES]
_WIDTH, _BATCH, _STEPS, _RATE, _DECAY = 64, 128, 2000, 5e-3, 0.3


def fit_pace(data: TrainingData) -> Pace | None:
    """Return None unless the signal's kernels are known, as only those keep their pace."""
    signal, settings, kernels = data.targets.signal, data.settings, data.kernels
    if kernels is None or signal.samples < SEGMENT * math.exp(_LOG_SPEEDS[1]):
        return None
    unmixing, copies, random = None, [], np.random.default_rng(settings.seed)
    for signals in data.training_signals(_MOST_ROWS):
        unmixing = unmixing or Unmixing.fit(signal, kernels, signals, settings.noise)
        for row in signals:
            speeds = np.exp(_SIGNS * random.uniform(*_LOG_SPEEDS, len(_SIGNS)))
            copies.append(pace_features(unmixing, row, speeds))
    assert unmixing
    features = np.concatenate(copies)
    deviations = features.std(axis=0)
    scales = np.array([features.mean(axis=0), np.where(deviations > 0, deviations, 1)])
    drawn = random.integers(len(features), size=_STEPS * _BATCH)
    inputs = standardised(features, scales).astype(np.float32)[drawn]
    with keras_defaults(settings.seed):
        return Pace(unmixing, scales, _train(inputs, _CLASSES[drawn % len(_CLASSES)]))


def _train(inputs: np.ndarray, classes: np.ndarray) -> list[np.ndarray]:
    hidden = [keras.layers.Dense(_WIDTH, "relu") for _ in range(2)]
    network = keras.Sequential([*hidden, keras.layers.Dense(_CLASSES.max().item() + 1)])
    rate = keras.optimizers.schedules.PolynomialDecay(_RATE, _STEPS, 0)
    network.compile(
        keras.optimizers.AdamW(rate, weight_decay=_DECAY),
        keras.losses.SparseCategoricalCrossentropy(from_logits=True),
    )
    # Not `fit`, which the user's limits on epochs and steps would cut short.
    for batch in zip(np.split(inputs, _STEPS), np.split(classes, _STEPS), strict=True):
        network.train_on_batch(*batch)
    return [np.vstack(layer.get_weights()) for layer in network.layers]
