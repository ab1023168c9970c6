"""The default network with a second head: a mixture over all the parameters together.

See `learn/mixture.py` for its terms.
"""

import math

import keras
import numpy as np
import tensorflow as tf
from keras import KerasTensor as Tensor
from keras import layers, ops

from factory.learn.architectures import default
from factory.learn.architectures.base import (
    Architecture,
    Encoders,
    Outputs,
)
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.compression import CompressedTraceEncoder
from factory.learn.encoders.spikes import JointSpikeEncoder, StraightEncoder
from factory.learn.mixture import EDGE
from factory.learn.targets import Targets
from factory.support.errors import FactoryError

MOST_PARAMETERS = 100  # the head grows with their square
_COMPONENTS = 4
_INSIDE = 0.97  # an estimate nearer to its prior's end would have a probit that swings too far
_LOG_STIFFNESS_REACH = 5  # a combination may be e⁵ times better determined than its parameters
_DEGREES = 8  # it is trained with Student's tails, so that an odd trace does not rule a step
_WEIGHT = 0.3  # of the surprise for each parameter, beside the default's loss

ENCODERS: Encoders = {
    **default.ENCODERS,
    "trace": [CompressedTraceEncoder, StraightEncoder],
    "spiking": [JointSpikeEncoder],
}


def _layers(inputs: Tensor, targets: Targets, encoder: Encoder, width: int) -> Outputs:
    """The components are measured from the estimate, and in units of its spread."""
    selection = np.eye(len(targets.priors), dtype=np.float32)[:, targets.varied]
    if not 0 < (size := selection.shape[1]) <= MOST_PARAMETERS:
        raise FactoryError(
            f"The posterior network takes 1 to {MOST_PARAMETERS} parameters that vary, and the "
            f'dataset has {size}. Use `network="default"`.'
        )
    x = default.read_signal(inputs, encoder, width)
    outputs = default.estimate_and_spread(x, targets, width)
    estimate, log_spread = outputs["estimate"], outputs["log_spread"]
    x = default.gated_block(x, "mixture")

    def head(name: str, *shape: int, deviation: float = 0.0) -> Tensor:
        start = keras.initializers.RandomNormal(stddev=deviation) if deviation else "zeros"
        units = _COMPONENTS * math.prod(shape)
        flat = layers.Dense(units, kernel_initializer=start, name=f"mixture_{name}")(x)
        return layers.Reshape((_COMPONENTS, *shape))(flat)

    def of_the_varied(values: Tensor) -> Tensor:
        return ops.expand_dims(ops.matmul(values, selection), 1)

    centre = math.sqrt(2) * ops.erfinv(ops.clip(of_the_varied(estimate), -_INSIDE, _INSIDE))
    stretch = math.sqrt(math.pi / 2) * ops.exp(centre * centre / 2)
    scale = ops.stop_gradient(ops.minimum(ops.exp(of_the_varied(log_spread)) * stretch, 1.0))
    means = centre + scale * head("offsets", size, deviation=0.02)  # which sets them apart
    reach = _LOG_STIFFNESS_REACH
    stiffness = ops.exp(reach * ops.tanh(head("stiffness", size, 1) / reach))
    above = np.triu(np.ones((size, size), np.float32), 1)
    coupling = head("coupling", size, size) * above + np.eye(size, dtype=np.float32)
    factors = stiffness * coupling / ops.expand_dims(scale, 2)
    return outputs | {
        "log_weights": ops.log_softmax(head("weights")),
        "means": means,
        "factors": factors,
        "selection": 0 * ops.expand_dims(estimate, 2) + selection,  # for the loss
    }


class PosteriorSchedule(default.DefaultSchedule):
    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor:
        log_weights, means, factors = outputs["log_weights"], outputs["means"], outputs["factors"]
        varied, size = tf.matmul(labels[:, None], outputs["selection"]), means.shape[2]
        probits = math.sqrt(2) * tf.math.erfinv(tf.clip_by_value(varied, -EDGE, EDGE))
        errors = tf.reduce_sum(factors * (probits - means)[:, :, None], axis=3)
        squares = tf.reduce_sum(errors**2, axis=2)
        heights = log_weights + tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factors)), axis=2)
        logs = heights - (_DEGREES + size) / 2 * tf.math.log1p(squares / _DEGREES)
        surprise = -tf.reduce_mean(tf.reduce_logsumexp(logs, axis=1)) / size
        return super().loss(labels, outputs) + _WEIGHT * surprise


ARCHITECTURE = Architecture(ENCODERS, _layers, PosteriorSchedule, tunes_width=True)
