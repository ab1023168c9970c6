"""The networks of the papers. They do not judge their own errors, so one spread serves all rows.

Stored runs hold only weights, so a layout must never change. Add a new kind instead.
"""

import numpy as np
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.encoders.spectral import SEGMENT
from factory.learn.targets import CLASSES, Targets
from factory.support.errors import FactoryError

_PAPER_FILTERS, _PAPER_DENSE = (18, 25, 18), (148, 125, 105, 85, 65, 46)
_PAPER_SHORTEST = 131  # samples that three blocks leave one position of


def _with_spread(estimate: Tensor) -> list[Tensor]:
    return [estimate, 0 * estimate - 3]


def _channels_last(inputs: Tensor, targets: Targets) -> Tensor:
    return layers.Permute((2, 1))(layers.Reshape((len(targets.signal.channels), -1))(inputs))


def trace_cnn(inputs: Tensor, targets: Targets) -> list[Tensor]:
    """Ben-Shalom et al. (2019). They give the kinds of layer and the range of their widths."""
    if (samples := targets.signal.samples) < _PAPER_SHORTEST:
        raise FactoryError(
            f"The paper's network needs {_PAPER_SHORTEST} samples; a trace has {samples}."
        )
    x = _channels_last(inputs, targets)
    for filters in _PAPER_FILTERS:
        for _ in range(2):
            x = layers.LeakyReLU(0.3)(layers.Conv1D(filters, 5)(x))
        x = layers.MaxPool1D(3)(x)
    x = layers.Dropout(0.01)(layers.Flatten()(x))
    for units in _PAPER_DENSE:
        x = layers.Dropout(0.01)(layers.LeakyReLU(0.3)(layers.Dense(units)(x)))
    return _with_spread(1.2 * layers.Dense(len(targets.priors), "tanh")(x))


def spectral_cnn(inputs: Tensor, targets: Targets) -> list[Tensor]:
    """Skaar et al. (2020), whose outputs run from 0 to 1."""
    x = _channels_last(inputs, targets)
    for size in (12, 4, 4):
        x = layers.MaxPool1D(2)(layers.Conv1D(20, size, activation="relu", use_bias=False)(x))
    x = layers.Dense(128, "relu")(layers.Dense(128, "relu")(layers.Flatten()(x)))
    return _with_spread(2 * layers.Dense(len(targets.priors), use_bias=False)(x) - 1)


def classifier(inputs: Tensor, targets: Targets, width: int) -> list[Tensor]:
    """Skaar (2018), at a width of 256: for each parameter, a network that classifies each window.

    The third output is their logits: (rows, windows, parameters, classes).
    """
    shape = SEGMENT, len(targets.signal.channels)
    windows = ops.reshape(inputs, (-1, *shape))
    logits = ops.stack([_classify(windows, width) for _ in targets.priors], axis=1)
    logits = ops.reshape(logits, (-1, inputs.shape[1] // int(np.prod(shape)), *logits.shape[1:]))
    levels = np.linspace(-1, 1, CLASSES, dtype=np.float32)
    return [*_with_spread(ops.mean(ops.sum(ops.softmax(logits) * levels, axis=3), axis=1)), logits]


def _classify(x: Tensor, width: int) -> Tensor:
    """With Keras's first weights. The thesis's, of 0.001, let no signal through a narrower one."""

    def normalise(x: Tensor) -> Tensor:
        return layers.BatchNormalization(momentum=0.9)(x)

    for block, factor in enumerate((1, 2, 2, 4)):
        for size in (3 if block else 12, 3):
            options = {"padding": "same", "activation": "relu", "use_bias": False}
            x = normalise(layers.Conv1D(factor * width, size, **options)(x))
        x = layers.MaxPool1D(2)(x)
    x = layers.Flatten()(x)
    for _ in range(2):
        x = layers.Dense(8 * width, "relu", use_bias=False)(normalise(x))
    return layers.Dense(CLASSES)(x)
