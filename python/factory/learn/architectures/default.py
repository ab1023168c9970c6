"""The networks. Each maps encoded traces to estimates, and the logarithm of their likely error.

Stored runs hold only weights, so a layout must never change. Add a new kind instead.
"""

import keras
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.architectures.published import classifier, spectral_cnn, trace_cnn
from factory.learn.encoders.evoked import EvokedEncoder
from factory.learn.encoders.spectral import ActivityEncoder, SpectrumEncoder, WindowEncoder
from factory.learn.encoders.spikes import Encoder, SpikeEncoder
from factory.learn.settings import Settings
from factory.learn.targets import Targets
from factory.models.interface import Signal


def encoder_kind(settings: Settings, signal: Signal) -> type[Encoder]:
    default: type[Encoder] = ActivityEncoder if signal.stationary else SpikeEncoder
    default = EvokedEncoder if signal.onsets_ms else default
    published = {"paper": Encoder, "spectral": SpectrumEncoder, "classifier": WindowEncoder}
    return published.get(settings.network, default)


def build_network(targets: Targets, settings: Settings, encoder: Encoder) -> keras.Model:
    inputs = keras.Input((int(encoder.size),))
    if settings.network == "paper":
        return keras.Model(inputs, trace_cnn(inputs, targets))
    if settings.network == "spectral":
        return keras.Model(inputs, spectral_cnn(inputs, targets))
    if settings.network == "classifier":
        return keras.Model(inputs, classifier(inputs, targets, settings.width))
    return keras.Model(inputs, _default(inputs, encoder, settings.width, len(targets.priors)))


def _from_zero(x: Tensor, units: int) -> Tensor:
    return layers.Dense(units, kernel_initializer="zeros")(x)


def _gated_block(x: Tensor) -> Tensor:
    """A residual block with a product in it, since currents are products of their factors."""
    width = x.shape[-1]
    # Bounded, or a chain of products would explode on an odd trace.
    y = x * ops.rsqrt(1 + ops.mean(x * x, axis=-1, keepdims=True) / 4)
    return x + _from_zero(layers.Dense(width)(y) * layers.Dense(width, "silu")(y), width)


def _default(inputs: Tensor, encoder: Encoder, width: int, outputs: int) -> list[Tensor]:
    """One network reads every spike, knowing the whole trace. Attention then weighs the spikes."""
    size = encoder.trace_size if isinstance(encoder, SpikeEncoder) else int(encoder.size)
    x = trace = _gated_block(layers.Dense(width)(inputs[:, :size]))
    if isinstance(encoder, SpikeEncoder) and encoder.slots:
        spikes = layers.Reshape((-1, encoder.spike_size))(inputs[:, encoder.trace_size :])
        present = spikes[:, :, -1:]
        x = layers.Dense(width)(spikes) + ops.expand_dims(_from_zero(trace, width), 1)
        x = _gated_block(_gated_block(x))
        attention = ops.softmax(_from_zero(x, width) + 30 * (present - 1), axis=1)
        x = ops.sum(attention * x, axis=1) + _from_zero(trace, width)
    x = _gated_block(_gated_block(x))
    spread = _from_zero(layers.Dense(width // 2, "silu")(x), outputs)
    return [_from_zero(x, outputs), 6 * ops.tanh(spread / 3) - 2]
