"""What an architecture supplies: its encoders, its layers and its schedule."""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import get_args

import keras
from keras import KerasTensor as Tensor
from keras import layers

from factory.learn.encoders.base import Encoder
from factory.learn.run import History
from factory.learn.settings import TrainingSettings
from factory.learn.targets import Targets
from factory.models.interface import Signal, SignalKind

# Every network gives "estimate", as (rows, parameters). It may add "log_spread", the logarithm of
# the likely error; "logits", as (rows, windows, parameters, classes), for classes that are evenly
# spaced from one end of a prior to the other; the fields of a `Mixture`; and what its loss needs.
Outputs = dict[str, Tensor]
# For each kind of signal, the first whose needs are met is used, or else the last.
Encoders = Mapping[SignalKind, list[type[Encoder]]]

# Any constant would do, since calibration scales it. This one is near a trained network's error.
_FIXED_LOG_SPREAD = -3


class Schedule(ABC):
    """The optimiser, the loss, the learning rate, and when to stop."""

    keeps_best = True  # the weights of the best epoch, or else those of the last
    default_rate, usual_epochs = 1e-3, 100

    def __init__(self, settings: TrainingSettings, rows: int, ranks: int) -> None:
        # A batch that is `ranks` times larger has gradients less noisy by the square root of that.
        self.peak_rate = (settings.learning_rate or self.default_rate) * math.sqrt(ranks)
        self.steps_per_epoch = math.ceil(rows / (settings.batch * ranks))
        self.epochs = settings.epochs or self.default_epochs(rows)
        self._ranks = ranks

    def default_epochs(self, rows: int) -> int:
        return self.usual_epochs

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(self.peak_rate)

    @abstractmethod
    def loss(self, labels: Tensor, outputs: Outputs) -> Tensor: ...

    def rate(self, history: History, step: int) -> float:
        """Return the rate at a step, counted from 0, of the epoch after `history`.

        This one is constant, but on several ranks it rises through the first epoch.
        """
        if self._ranks > 1 and not history:
            return self.peak_rate * (step + 1) / self.steps_per_epoch
        return self.peak_rate

    def finished(self, history: History) -> bool:
        return len(history) >= self.epochs


@dataclass(frozen=True)
class Architecture:
    encoders: Encoders
    layers: Callable[[Tensor, Targets, Encoder, int], Outputs]  # the last argument is the width
    schedule: type[Schedule]
    tunes_width: bool = False
    answers_with_mean: bool = False  # of its mixture, in place of "estimate"

    def build(self, targets: Targets, encoder: Encoder, width: int) -> keras.Model:
        inputs = keras.Input((int(encoder.size),))
        # Keras sorts a plain dict, and the outputs' order decides that of the weights.
        outputs = OrderedDict(self.layers(inputs, targets, encoder, width))
        if "log_spread" not in outputs:
            outputs["log_spread"] = 0 * outputs["estimate"] + _FIXED_LOG_SPREAD
        return keras.Model(inputs, outputs)

    def check(self, targets: Targets, encoder: Encoder, width: int) -> None:
        """Refuse a network that could not be trained or restored. The built-in ones can."""


def for_every_kind(encoder: type[Encoder]) -> Encoders:
    return {kind: [encoder] for kind in get_args(SignalKind)}


def by_stable_name(pairs: Iterable[tuple[str, keras.Variable]]) -> dict[str, keras.Variable]:
    """Name variables alike in every process.

    Keras numbers unnamed layers by how many the process has made, so equal names are counted anew.
    """
    named, seen = {}, Counter[str]()
    for given, variable in pairs:
        name = re.sub(r"_\d+(?![^_.])", "", given)
        named[f"{name}#{seen[name]}" if seen[name] else name] = variable
        seen[name] += 1
    return named


def named_variables(network: keras.Model, variables: list) -> dict[str, keras.Variable]:
    """Return a network's `weights`, or its `variables`, which add the state of any dropout."""
    owners = {id(v): layer.name for layer in network.layers for v in layer.variables}
    return by_stable_name((f"{owners[id(v)]}.{v.name}", v) for v in variables)


def channels_last(inputs: Tensor, signal: Signal) -> Tensor:
    """Turn (rows, channels × samples) into (rows, samples, channels), as convolutions take it."""
    return layers.Permute((2, 1))(layers.Reshape((len(signal.channels), -1))(inputs))
