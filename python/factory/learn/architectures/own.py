"""A network in a user's file, which defines `network(inputs, parameters)` in plain Keras."""

from dataclasses import dataclass, field
from inspect import isfunction, signature
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from keras import KerasTensor as Tensor

from factory.learn.architectures import base, default
from factory.learn.architectures.keras_state import keras_defaults
from factory.learn.encoders.base import Encoder, Sample
from factory.learn.network_files import NetworkFiles
from factory.learn.targets import Targets
from factory.support.errors import FactoryError


@dataclass(frozen=True)
class SignalEncoder(Encoder):
    """The signal itself, with each channel standardised."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def fit(cls, sample: Sample) -> Self:
        moments = [(rows.mean((0, 2), float), rows.std((0, 2), float)) for rows in sample.batches]
        mean, deviation = np.mean(moments, axis=0)[..., None].astype(np.float32)
        return cls(np.array(len(mean) * sample.signal.samples), mean, deviation + (deviation == 0))

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        return ((signals - self.mean) / self.deviation).reshape(len(signals), -1)


@dataclass(frozen=True)
class _OwnArchitecture(base.Architecture):
    explaining_errors: Any = field(kw_only=True)

    def build(self, targets: Targets, encoder: Encoder, width: int) -> keras.Model:
        with self.explaining_errors():
            return super().build(targets, encoder, width)

    def check(self, targets: Targets, encoder: Encoder, width: int) -> None:
        first, second = (keras_defaults(n)(self.build)(targets, encoder, width) for n in (1, 2))
        random = np.random.default_rng(0)
        rows = random.standard_normal((3, int(encoder.size)), np.float32)
        with self.explaining_errors(), keras_defaults():
            if not first.trainable_weights or {*map(id, first.weights)} & {
                *map(id, second.weights)
            }:
                raise FactoryError("Each call of `network` must make new layers with weights")
            # Weights of 0 would hide all that comes before them.
            first.set_weights([w + 0.01 * random.random(w.shape) for w in first.get_weights()])
            tf.function(first, autograph=False)(rows, training=True)
            second.set_weights(first.get_weights())
            for ours, theirs in zip(first(rows).values(), second(rows).values(), strict=True):
                if not np.allclose(ours, theirs, 1e-3, 1e-6, equal_nan=True):
                    raise FactoryError(
                        "Two networks with the same weights answer differently, so a run could not "
                        "restore it. Keep all state in weights, and be random only in training"
                    )


def own_architecture(files: NetworkFiles) -> base.Architecture:
    with files.explaining_errors(), keras_defaults():
        names = vars(files.load())
        if not isfunction(network := names.get("network")):
            raise FactoryError("It defines no function `network(inputs, parameters)`")
    reads_signal, takes_width = names.get("READS_SIGNAL"), "width" in signature(network).parameters

    def layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> base.Outputs:
        x, count = default.with_feature_noise(inputs, encoder), len(targets.priors)
        x = base.channels_last(x, targets.signal) if reads_signal else x
        found = network(x, count, **{"width": width} if takes_width else {})
        if isinstance(found, Tensor) and found.ndim == 2 and found.shape[0] is None:
            return default.estimate_and_spread(found, targets, width)
        shapes = keras.tree.map_structure(lambda item: getattr(item, "shape", item), found)
        wanted = {"estimate": (None, count)}
        if shapes not in (wanted, wanted | {"log_spread": (None, count)}):
            raise FactoryError(
                f"`network` returned {shapes}. It must return a tensor of (None, features), or "
                f'{wanted} with perhaps a "log_spread" of that shape'
            )
        return {name: keras.ops.cast(output, "float32") for name, output in found.items()}

    return _OwnArchitecture(
        base.for_every_kind(SignalEncoder) if reads_signal else default.ENCODERS,
        layers,
        default.DefaultSchedule,
        tunes_width=takes_width,
        explaining_errors=lambda: files.explaining_errors(network.__code__.co_firstlineno),
    )
