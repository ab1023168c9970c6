"""A run's stored networks, as one function of the signals."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from factory.learn.architectures import architecture_named
from factory.learn.architectures.base import weight_names
from factory.learn.encoders.base import Encoder
from factory.learn.inference.mixture import Mixture
from factory.learn.run import ENCODER_FILE, Run, holds_arrays, read_arrays, weights_path
from factory.support.errors import FactoryError


def read_encoder(run: Run, folder: Path) -> Encoder:
    architecture, path = architecture_named(run.settings.network), folder / ENCODER_FILE
    kind = architecture.encoder(run.targets.signal)
    # By what is stored, since earlier releases made no use of a dataset's kernels.
    if (unmixing := architecture.source_encoder) and holds_arrays(path, unmixing.array_names()):
        kind = unmixing
    return kind(**read_arrays(path, kind.array_names()))


def _mixture_of(outputs: list[tf.Tensor]) -> Mixture:
    return Mixture(*(np.array(output, float) for output in outputs[2:5]))


class Networks:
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
        self._varies = run.targets.varied

    def __call__(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean estimate, and its spread: each network's own and their disagreement."""
        estimate, spread = self.unbounded(signals)
        return np.clip(estimate, -1, 1), spread

    def unbounded(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with estimates that may lie beyond their priors."""
        members = self._all(self._encoder(signals))
        estimates, log_spreads = np.array([own[:2] for own in members], float).swapaxes(0, 1)
        if self.architecture.answers_with_mean:
            estimates[:, :, self._varies] = [_mixture_of(own).mean_labels() for own in members]
        spread = np.sqrt(np.mean(np.exp(2 * log_spreads), axis=0) + estimates.var(axis=0))
        estimate = estimates.mean(axis=0)
        return np.where(self._varies, estimate, 0), spread  # a fixed parameter's label is 0

    def mixture(self, signals: np.ndarray) -> Mixture:
        """A joint posterior, before it is widened. Each network has an equal share of it."""
        members = self._all(self._encoder(signals))
        joined = Mixture.joined(map(_mixture_of, members), axis=1)
        return replace(joined, log_weights=joined.log_weights + np.log(1 / len(members)))

    def classes(self, signals: np.ndarray) -> np.ndarray:
        """A classifier's choice for each window: (rows, windows, parameters)."""
        logits = [member[2] for member in self._all(self._encoder(signals))]
        return np.argmax(np.sum(logits, axis=0), axis=-1)
