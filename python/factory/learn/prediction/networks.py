"""A run's stored networks, as one function of the signals."""

from dataclasses import fields, replace
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from factory.learn.architectures.base import Architecture, Outputs, named_variables
from factory.learn.architectures.keras_state import keras_defaults
from factory.learn.encoders.base import Encoder
from factory.learn.mixture import Mixture
from factory.learn.run import ENCODER_FILE, Run, holds_arrays, read_arrays, weights_path
from factory.support.errors import FactoryError


def read_encoder(run: Run, folder: Path, architecture: Architecture) -> Encoder:
    """Read the encoder. Its kind depends on the training's rows, so the stored arrays tell it."""
    (*special, usual), path = architecture.encoders[run.targets.signal.kind], folder / ENCODER_FILE
    kind = next((kind for kind in special if holds_arrays(path, kind.array_names())), usual)
    return kind(**read_arrays(path, kind.array_names()))


def read_weights(network: keras.Model, path: Path) -> None:
    arrays = read_arrays(path, list(named_variables(network, network.weights)))
    try:
        network.set_weights(list(arrays.values()))
    except ValueError:
        raise FactoryError(f"{path} is another run's. Restore it, or train again.") from None


def _mixture_of(outputs: Outputs) -> Mixture:
    return Mixture(*(np.array(outputs[field.name], float) for field in fields(Mixture)))


class Networks:
    @keras_defaults()
    def __init__(self, run: Run, folder: Path, architecture: Architecture) -> None:
        self._encoder, members = read_encoder(run, folder, architecture), []
        for member in range(run.settings.ensemble):
            members.append(architecture.build(run.targets, self._encoder, run.settings.width))
            read_weights(members[-1], weights_path(folder, member))
        self._all = tf.function(
            lambda inputs: [network(inputs) for network in members],
            input_signature=[tf.TensorSpec((None, int(self._encoder.size)), tf.float32)],
        )
        # This traces it now, under our settings of Keras.
        outputs = self._all.get_concrete_function().structured_outputs[0]
        self.is_joint = "means" in outputs
        self.class_count: int = outputs["logits"].shape[-1] if "logits" in outputs else 0
        self._varies, self._answers_with_mean = run.targets.varied, architecture.answers_with_mean

    def __call__(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean estimate, its spread, and the rows with one at or beyond a prior's end.

        The spread holds each network's own, and their disagreement.
        """
        members = self._all(self._encoder(signals))
        estimates = np.array([own["estimate"] for own in members], float)
        log_spreads = np.array([own["log_spread"] for own in members], float)
        # Before a mixture's mean takes their place, as that never leaves the prior.
        is_outside = (np.abs(estimates.mean(axis=0)[:, self._varies]) >= 1).any(axis=1)
        if self._answers_with_mean:
            estimates[:, :, self._varies] = [_mixture_of(own).mean_labels() for own in members]
        spread = np.sqrt(np.mean(np.exp(2 * log_spreads), axis=0) + estimates.var(axis=0))
        estimate = np.where(self._varies, estimates.mean(axis=0), 0)  # a fixed label is 0
        return np.clip(estimate, -1, 1), spread, is_outside

    def mixture(self, signals: np.ndarray) -> Mixture:
        """Return the joint posterior before it is widened. Each network has an equal share."""
        members = self._all(self._encoder(signals))
        joined = Mixture.joined(map(_mixture_of, members), axis=1)
        return replace(joined, log_weights=joined.log_weights + np.log(1 / len(members)))

    def classes(self, signals: np.ndarray) -> np.ndarray:
        """Return a classifier's choices, as (rows, windows, parameters)."""
        logits = [member["logits"] for member in self._all(self._encoder(signals))]
        return np.argmax(np.sum(logits, axis=0), axis=-1)
