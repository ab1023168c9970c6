"""A run's stored networks, as one function of the signals."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from factory.learn.architectures import architecture_named
from factory.learn.architectures.base import weight_names
from factory.learn.architectures.keras_state import keras_defaults
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.compression import COMPRESSING
from factory.learn.mixture import Mixture
from factory.learn.run import ENCODER_FILE, Run, holds_arrays, read_arrays, weights_path
from factory.support.errors import FactoryError


def read_encoder(run: Run, folder: Path) -> Encoder:
    architecture, path = architecture_named(run.settings.network), folder / ENCODER_FILE
    kind = architecture.encoder(run.targets.signal)
    # These depend on the training's rows, so they are told by the arrays that are stored.
    for other in (architecture.source_encoder, COMPRESSING.get(run.targets.signal.kind)):
        if other and holds_arrays(path, other.array_names()):
            kind = other
    return kind(**read_arrays(path, kind.array_names()))


def _mixture_of(outputs: list[tf.Tensor]) -> Mixture:
    return Mixture(*(np.array(output, float) for output in outputs[2:5]))


class Networks:
    @keras_defaults()
    def __init__(self, run: Run, folder: Path) -> None:
        self.architecture = architecture_named(run.settings.network)
        self._encoder = read_encoder(run, folder)
        members = []
        for member in range(run.settings.ensemble):
            network = self.architecture.build(run.targets, self._encoder, run.settings.width)
            path = weights_path(folder, member)
            try:
                network.set_weights(list(read_arrays(path, weight_names(network)).values()))
            except ValueError:
                raise FactoryError(
                    f"{path} is another run's. Restore it, or train again."
                ) from None
            members.append(network)
        self._all = tf.function(
            lambda inputs: [network(inputs) for network in members],
            input_signature=[tf.TensorSpec((None, int(self._encoder.size)), tf.float32)],
        )
        self._all.get_concrete_function()  # which traces it now, under our settings of Keras
        self._varies = run.targets.varied

    def __call__(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean estimate, and its spread: each network's own and their disagreement."""
        return self.answer(signals)[:2]

    def answer(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, and for each row whether any estimate is at or beyond an end of its prior."""
        members = self._all(self._encoder(signals))
        estimates, log_spreads = np.array([own[:2] for own in members], float).swapaxes(0, 1)
        # Before a mixture's mean takes their place, as that never leaves the prior.
        is_outside = (np.abs(estimates.mean(axis=0)[:, self._varies]) >= 1).any(axis=1)
        if self.architecture.answers_with_mean:
            estimates[:, :, self._varies] = [_mixture_of(own).mean_labels() for own in members]
        spread = np.sqrt(np.mean(np.exp(2 * log_spreads), axis=0) + estimates.var(axis=0))
        estimate = np.where(self._varies, estimates.mean(axis=0), 0)  # a fixed label is 0
        return np.clip(estimate, -1, 1), spread, is_outside

    def mixture(self, signals: np.ndarray) -> Mixture:
        """A joint posterior, before it is widened. Each network has an equal share of it."""
        members = self._all(self._encoder(signals))
        joined = Mixture.joined(map(_mixture_of, members), axis=1)
        return replace(joined, log_weights=joined.log_weights + np.log(1 / len(members)))

    def classes(self, signals: np.ndarray) -> np.ndarray:
        """A classifier's choice for each window: (rows, windows, parameters)."""
        logits = [member[2] for member in self._all(self._encoder(signals))]
        return np.argmax(np.sum(logits, axis=0), axis=-1)
