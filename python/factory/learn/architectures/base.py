"""What an architecture supplies, and the layers that several share."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import keras
from keras import KerasTensor as Tensor
from keras import layers

from factory.learn.architectures.schedules import Schedule
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.sources import SourceEncoder
from factory.learn.targets import Targets
from factory.models.interface import Signal

# Any constant would do, since calibration scales it. This one is near a trained network's error.
_FIXED_LOG_SPREAD = -3


@dataclass(frozen=True)
class Architecture:
    encoder: Callable[[Signal], type[Encoder]]
    # From (inputs, targets, encoder, width) to the estimates and the logarithm of their likely
    # error, each (rows, parameters). A layer with a state needs a name, which it is stored under.
    layers: Callable[[Tensor, Targets, Encoder, int], list[Tensor]]
    schedule: type[Schedule]
    tunes_width: bool = False
    # A classifier's, evenly spaced over each prior with one at either end. Its logits are a third
    # output: (rows, windows, parameters, classes).
    classes: int = 0
    is_joint: bool = False  # its third to fifth outputs are then the fields of a `Mixture`
    answers_with_mean: bool = False  # of that mixture, in place of its first output
    # It takes the place of `encoder` for an ongoing signal whose dataset has its kernels.
    source_encoder: type[SourceEncoder] | None = None
    compresses: bool = False  # a signal that spans decades, with an encoder of `COMPRESSING`

    def build(self, targets: Targets, encoder: Encoder, width: int) -> keras.Model:
        inputs = keras.Input((int(encoder.size),))
        network = keras.Model(inputs, self.layers(inputs, targets, encoder, width))
        for layer in network.layers:
            if layer.variables and _is_unnamed(layer):
                raise ValueError(f"The layer {layer.name} needs a name to be stored under.")
        return network


def _is_unnamed(layer: layers.Layer) -> bool:
    """Keras then numbers it, by how many of its class the process has made so far."""
    pattern = rf"{type(layer).__name__.lower()}\d*"
    return bool(re.fullmatch(pattern, layer.name.replace("_", "")))


def named_variables(network: keras.Model) -> dict[str, keras.Variable]:
    """All of its state in Keras's order: the weights, and the random state of any dropout."""
    owners = {id(v): layer.name for layer in network.layers for v in layer.variables}
    return {f"{owners[id(v)]}.{v.name}": v for v in network.variables}


def weight_names(network: keras.Model) -> list[str]:
    """In the order of `get_weights`."""
    names = {id(variable): name for name, variable in named_variables(network).items()}
    return [names[id(weight)] for weight in network.weights]


def with_fixed_spread(estimate: Tensor) -> list[Tensor]:
    """For a network that does not judge its own errors: one spread serves all rows."""
    return [estimate, 0 * estimate + _FIXED_LOG_SPREAD]


def channels_last(inputs: Tensor, signal: Signal) -> Tensor:
    """From (rows, channels × samples) to (rows, samples, channels), as convolutions take it."""
    return layers.Permute((2, 1))(layers.Reshape((len(signal.channels), -1))(inputs))
