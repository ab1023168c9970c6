"""The network. Its first layer scales the input, so its weights carry their own preprocessing."""

import keras
import numpy as np
from keras import layers

_PATCH_SAMPLES = 20
_MOST_POSITIONS = 32


class Scaling(layers.Layer):
    """Each channel's distance from the training set's mean trace, in units of its spread."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.mean = self.add_weight(shape=shape[1:], initializer="zeros", trainable=False)
        self.gain = self.add_weight(shape=shape[1:], initializer="ones", trainable=False)

    def fit(self, signals: np.ndarray) -> None:
        spread = signals.std(axis=0)
        # The floor keeps a sample that is the same in every trace from dividing by zero.
        floor = 0.1 * spread.mean(axis=-1, keepdims=True) + 1e-6 * (np.abs(signals).max() or 1)
        self.mean.assign(signals.mean(axis=0))
        self.gain.assign(1 / (spread + floor))

    def call(self, signals: keras.KerasTensor) -> keras.KerasTensor:
        return (signals - self.mean) * self.gain


def build_network(channels: int, samples: int, outputs: int) -> keras.Model:
    """Patches of the trace, strided convolutions over them, and a dense head."""
    signals = keras.Input((channels, samples))
    x = layers.Permute((2, 1))(Scaling(name="scaling")(signals))
    x = layers.ZeroPadding1D((0, -samples % _PATCH_SAMPLES))(x)
    x = layers.Dense(32, "silu")(layers.Reshape((-1, _PATCH_SAMPLES * channels))(x))
    width = 32
    while x.shape[1] > _MOST_POSITIONS:
        width = min(width + 16, 96)
        x = layers.Conv1D(width, 4, strides=2, padding="same", activation="silu")(x)
    x = layers.Flatten()(x)
    for units in (192, 128):
        x = layers.Dense(units, "silu")(x)
    return keras.Model(signals, layers.Dense(outputs)(x))
