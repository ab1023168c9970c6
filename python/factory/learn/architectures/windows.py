"""Our own network for short stretches of ongoing activity: each window of 300 samples by itself."""

import numpy as np
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.architectures import default
from factory.learn.architectures.base import (
    Architecture,
    Outputs,
    for_every_kind,
)
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.sources import SourceWindowEncoder
from factory.learn.targets import Targets

_CLASSES = 8  # as in Skaar (2018), so that the two can be compared


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> Outputs:
    """A row's estimate is the mean of its windows'. A window's class is the nearest to its own."""
    x = layers.Dense(width, name="window")(layers.Reshape((-1, encoder.part_size))(inputs))
    x = default.gated_block(default.gated_block(x, "window1"), "window2")
    each = default.estimate_and_spread(x, targets, width)
    levels = np.linspace(-1, 1, _CLASSES, dtype=np.float32)
    return {
        **{name: ops.mean(output, axis=1) for name, output in each.items()},
        "logits": -ops.square(ops.expand_dims(each["estimate"], 3) - levels),
        **{f"window_{name}": output for name, output in each.items()},
    }


class WindowsSchedule(default.DefaultSchedule):
    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor:
        each = {name: outputs[f"window_{name}"] for name in ("estimate", "log_spread")}
        return super().loss(labels[:, None], each)


ARCHITECTURE = Architecture(for_every_kind(SourceWindowEncoder), _layers, WindowsSchedule)
