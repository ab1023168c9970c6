"""The networks. Each maps encoded traces to estimates, and the logarithm of their likely error.

Stored runs hold only weights, so a layout must never change. Add a new kind instead.
"""

import keras
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.encoding import Encoder, SpikeEncoder
from factory.learn.problem import Problem
from factory.learn.settings import Settings
from factory.support.errors import FactoryError

_PAPER_FILTERS, _PAPER_DENSE = (18, 25, 18), (148, 125, 105, 85, 65, 46)
_PAPER_SHORTEST = 131  # samples that three blocks leave one position of


def build_network(problem: Problem, settings: Settings, encoder: Encoder) -> keras.Model:
    inputs, outputs = keras.Input((int(encoder.size),)), len(problem.priors)
    if isinstance(encoder, SpikeEncoder):
        return keras.Model(inputs, _default(inputs, encoder, settings.width, outputs))
    return keras.Model(inputs, _paper(inputs, problem, outputs))


def _from_zero(x: Tensor, units: int) -> Tensor:
    return layers.Dense(units, kernel_initializer="zeros")(x)


def _gated_block(x: Tensor) -> Tensor:
    """A residual block with a product in it, since currents are products of their factors."""
    width = x.shape[-1]
    # Bounded, or a chain of products would explode on an odd trace.
    y = x * ops.rsqrt(1 + ops.mean(x * x, axis=-1, keepdims=True) / 4)
    return x + _from_zero(layers.Dense(width)(y) * layers.Dense(width, "silu")(y), width)


def _default(inputs: Tensor, encoder: SpikeEncoder, width: int, outputs: int) -> list[Tensor]:
    """One network reads every spike, knowing the whole trace. Attention then weighs the spikes."""
    trace = _gated_block(layers.Dense(width)(inputs[:, : encoder.trace_size]))
    x = trace
    if encoder.slots:
        spikes = layers.Reshape((-1, encoder.spike_size))(inputs[:, encoder.trace_size :])
        present = spikes[:, :, -1:]
        x = layers.Dense(width)(spikes) + ops.expand_dims(_from_zero(trace, width), 1)
        x = _gated_block(_gated_block(x))
        attention = ops.softmax(_from_zero(x, width) + 30 * (present - 1), axis=1)
        x = ops.sum(attention * x, axis=1) + _from_zero(trace, width)
    x = _gated_block(_gated_block(x))
    spread = _from_zero(layers.Dense(width // 2, "silu")(x), outputs)
    return [_from_zero(x, outputs), 6 * ops.tanh(spread / 3) - 2]


def _paper(inputs: Tensor, problem: Problem, outputs: int) -> list[Tensor]:
    """Ben-Shalom et al. (2019). They give the kinds of layer and the range of their widths."""
    signal = problem.signal
    if signal.samples < _PAPER_SHORTEST:
        raise FactoryError(
            f"The paper's network needs {_PAPER_SHORTEST} samples; a trace has {signal.samples}."
        )
    x = layers.Permute((2, 1))(layers.Reshape((len(signal.channels), signal.samples))(inputs))
    for filters in _PAPER_FILTERS:
        for _ in range(2):
            x = layers.LeakyReLU(0.3)(layers.Conv1D(filters, 5)(x))
        x = layers.MaxPool1D(3)(x)
    x = layers.Dropout(0.01)(layers.Flatten()(x))
    for units in _PAPER_DENSE:
        x = layers.Dropout(0.01)(layers.LeakyReLU(0.3)(layers.Dense(units)(x)))
    estimate = 1.2 * layers.Dense(outputs, "tanh")(x)
    return [estimate, 0 * estimate - 3]  # it does not judge its own error: one spread for all
