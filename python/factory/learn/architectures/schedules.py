"""What a schedule decides: the optimiser, the loss, the learning rate, and when to stop."""

import math
from abc import ABC, abstractmethod

import keras
import tensorflow as tf

from factory.learn.run import History
from factory.learn.settings import TrainingSettings


class Schedule(ABC):
    keeps_best = True  # the weights of the best epoch, or else those of the last
    default_rate: float

    def __init__(self, settings: TrainingSettings, rows: int, ranks: int) -> None:
        # A batch that is `ranks` times larger has gradients less noisy by the square root of that.
        self.peak_rate = (settings.learning_rate or self.default_rate) * math.sqrt(ranks)
        self.steps_per_epoch = math.ceil(rows / (settings.batch * ranks))
        self.epochs = settings.epochs or self.default_epochs(rows)
        self._ranks = ranks

    @abstractmethod
    def default_epochs(self, rows: int) -> int: ...

    @abstractmethod
    def optimiser(self) -> keras.optimizers.Optimizer: ...

    @abstractmethod
    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor: ...

    def rate(self, history: History, step: int) -> float:
        """At a step, counted from 0, of the epoch after `history`.

        This one is constant, but on several ranks it rises through the first epoch.
        """
        if self._ranks > 1 and not history:
            return self.peak_rate * (step + 1) / self.steps_per_epoch
        return self.peak_rate

    def finished(self, history: History) -> bool:
        return len(history) >= self.epochs
