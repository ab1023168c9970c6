"""Our own network: gated residual blocks on an encoding that suits the signal's kind."""

import keras
import numpy as np
import tensorflow as tf
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.architectures.base import (
    Architecture,
    Encoders,
    Outputs,
    Schedule,
)
from factory.learn.encoders.base import FEATURE_DEVIATION, Encoder
from factory.learn.encoders.compression import CompressedEvokedEncoder, CompressedTraceEncoder
from factory.learn.encoders.evoked import EvokedEncoder
from factory.learn.encoders.sources import SourceEncoder
from factory.learn.encoders.spectral import ActivityEncoder
from factory.learn.encoders.spikes import SpikeEncoder
from factory.learn.run import History
from factory.learn.targets import Targets

ENCODERS: Encoders = {
    "trace": [CompressedTraceEncoder, SpikeEncoder],
    "spiking": [SpikeEncoder],
    "ongoing": [SourceEncoder, ActivityEncoder],
    "evoked": [CompressedEvokedEncoder, EvokedEncoder],
}

_MOST_MEAN_SQUARE = 4  # of a block's inputs, or a chain of products would explode on an odd trace
_ABSENT_PENALTY = 30  # gives an empty slot a weight that float32 cannot tell from 0
# The log spread starts in the middle of its range, which runs from e⁻⁸ to far beyond a prior.
_LOG_SPREAD_MIDDLE, _LOG_SPREAD_REACH = -2, 6


class _FeatureNoise(layers.Layer):
    """In training, noise as large as the features themselves, which acts as a ridge does.

    The shuffled batch is its own seed, so a checkpoint needs no random state.
    """

    def call(self, features: Tensor, training: bool = False) -> Tensor:
        if not training:
            return features
        seed = tf.bitcast(tf.stack([features[0, 0], features[-1, -1]]), tf.int32)
        return features + FEATURE_DEVIATION * tf.random.stateless_normal(tf.shape(features), seed)

    def compute_output_shape(self, shape: tuple) -> tuple:
        return shape


def with_feature_noise(inputs: Tensor, encoder: Encoder) -> Tensor:
    return _FeatureNoise()(inputs) if encoder.needs_feature_noise else inputs


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> Outputs:
    return estimate_and_spread(read_signal(inputs, encoder, width), targets, width)


def read_signal(inputs: Tensor, encoder: Encoder, width: int) -> Tensor:
    """One network reads every spike, knowing the whole trace. Attention then weighs the spikes."""
    inputs, size = with_feature_noise(inputs, encoder), encoder.trace_size
    x = trace = gated_block(layers.Dense(width, name="trace")(inputs[:, :size]), "trace1")
    if size < encoder.size:
        spikes = layers.Reshape((-1, encoder.part_size))(inputs[:, size:])
        present = spikes[:, :, -1:]
        x = layers.Dense(width, name="spike")(spikes)
        x = x + ops.expand_dims(_from_zero(trace, width, "trace_to_spikes"), 1)
        x = gated_block(gated_block(x, "spike1"), "spike2")
        logits = _from_zero(x, width, "attention") + _ABSENT_PENALTY * (present - 1)
        x = ops.sum(ops.softmax(logits, axis=1) * x, axis=1)
        x = x + _from_zero(trace, width, "trace_to_head")
    return gated_block(gated_block(x, "head1"), "head2")


def estimate_and_spread(x: Tensor, targets: Targets, width: int) -> Outputs:
    outputs = len(targets.priors)
    spread = layers.Dense(width // 2, "silu", name="spread_hidden")(x)
    spread = _from_zero(spread, outputs, "spread")
    # The 3 gives it a slope of 2 in the middle.
    log_spread = _LOG_SPREAD_REACH * ops.tanh(spread / 3) + _LOG_SPREAD_MIDDLE
    return {"estimate": _from_zero(x, outputs, "estimate"), "log_spread": log_spread}


def _from_zero(x: Tensor, units: int, name: str) -> Tensor:
    """Apply a layer that adds nothing until training gives it a use."""
    return layers.Dense(units, kernel_initializer="zeros", name=name)(x)


def gated_block(x: Tensor, name: str) -> Tensor:
    """Apply a residual block with a product in it, since currents are products of factors."""
    width = x.shape[-1]
    bounded = x * ops.rsqrt(1 + ops.mean(x * x, axis=-1, keepdims=True) / _MOST_MEAN_SQUARE)
    value = layers.Dense(width, name=f"{name}_value")(bounded)
    gate = layers.Dense(width, "silu", name=f"{name}_gate")(bounded)
    return x + _from_zero(value * gate, width, f"{name}_out")


_EXAMPLES = 1_000_000  # that a network sees by default: a few CPU minutes
_SQUARED_BELOW = 0.05  # larger errors count by their size, so that a few odd traces do not rule
_SPREAD_WEIGHT = 0.002  # the shared layers should serve the estimates first
_LEAST_ERROR = 1e-4  # or a fixed parameter's spread would fall without end
_OUTLIER_RATIO = 10  # an error of more spreads than this counts only by its logarithm
_WARM_UP_SHARE, _WARM_UP_STEPS = 0.02, 10  # while Adam learns the size of the gradients


class DefaultSchedule(Schedule):
    """A short warm-up, then a rate that falls evenly to 0, so the last epoch is the one to keep."""

    keeps_best, default_rate = False, 3e-3

    def default_epochs(self, rows: int) -> int:
        return int(np.clip(_EXAMPLES // rows, 10, 100))

    def optimiser(self) -> keras.optimizers.Optimizer:
        # A short memory and clipping, since products of layers give an odd large gradient.
        return keras.optimizers.AdamW(
            self.peak_rate, weight_decay=0.05, beta_2=0.98, global_clipnorm=1.0
        )

    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor:
        estimate, log_spread = outputs["estimate"], outputs["log_spread"]
        fit = tf.sqrt((estimate - labels) ** 2 + _SQUARED_BELOW**2)
        # The spread learns the size of the error by a Laplace likelihood, and cannot pull on it.
        error = tf.stop_gradient(tf.abs(estimate - labels)) + _LEAST_ERROR
        ratio = error * tf.exp(-log_spread)
        surprise = tf.minimum(ratio, _OUTLIER_RATIO + tf.math.log1p(ratio)) + log_spread
        return tf.reduce_mean(fit + _SPREAD_WEIGHT * surprise)

    def rate(self, history: History, step: int) -> float:
        done = len(history) * self.steps_per_epoch + step
        total = self.epochs * self.steps_per_epoch
        rising = (done + 1) / (_WARM_UP_SHARE * total + _WARM_UP_STEPS)
        return self.peak_rate * min(rising, 1 - done / total)


ARCHITECTURE = Architecture(ENCODERS, _layers, DefaultSchedule, tunes_width=True)
