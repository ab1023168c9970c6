"""Our own network for short stretches of ongoing activity: each window of 300 samples by itself."""

import numpy as np
import tensorflow as tf
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.architectures import default
from factory.learn.architectures.base import Architecture
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.sources import SourceEncoder, SourceWindowEncoder
from factory.learn.targets import Targets

_CLASSES = 8  # as in Skaar (2018), so that the two can be compared


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> list[Tensor]:
    """A row's estimate is the mean of its windows'. A window's class is the nearest to its own."""
    assert isinstance(encoder, SourceEncoder)
    x = layers.Dense(width, name="window")(layers.Reshape((-1, len(encoder.mean)))(inputs))
    x = default.gated_block(default.gated_block(x, "window1"), "window2")
    each = default.estimate_and_spread(x, targets, width)
    distances = ops.expand_dims(each[0], 3) - np.linspace(-1, 1, _CLASSES, dtype=np.float32)
    return [*(ops.mean(output, axis=1) for output in each), -ops.square(distances), *each]


class WindowsSchedule(default.DefaultSchedule):
    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor:
        return super().loss(labels[:, None], outputs[3:])


ARCHITECTURE = Architecture(
    lambda signal: SourceWindowEncoder,
    _layers,
    WindowsSchedule,
    classes=_CLASSES,
    source_encoder=SourceWindowEncoder,
)
