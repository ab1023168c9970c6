"""Each network's training schedule: optimiser, loss, learning rate, and when to stop."""

import math
from abc import ABC, abstractmethod

import keras
import numpy as np
import tensorflow as tf

from factory.learn.settings import Settings
from factory.learn.targets import CLASSES

History = list[dict[str, float]]  # one entry for each finished epoch


class Schedule(ABC):
    keeps_best: bool  # the weights of the best epoch, or else those of the last

    def __init__(self, settings: Settings, rows: int, ranks: int) -> None:
        # A batch that is `ranks` times larger has gradients less noisy by the square root of that.
        self._rate = (settings.learning_rate or self._default_rate) * math.sqrt(ranks)
        self._steps = math.ceil(rows / (settings.batch * ranks))
        self._ranks = ranks
        self.epochs = settings.epochs or self._default_epochs(rows)

    _default_rate: float

    @abstractmethod
    def _default_epochs(self, rows: int) -> int: ...

    @abstractmethod
    def optimiser(self) -> keras.optimizers.Optimizer: ...

    @abstractmethod
    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor: ...

    @abstractmethod
    def rate(self, history: History, step: int) -> float:
        """At a step, counted from 0, of the epoch after `history`."""

    def finished(self, history: History) -> bool:
        return len(history) >= self.epochs

    def _warmed_up(self, history: History, step: int) -> float:
        """On several ranks, the rate rises through the first epoch."""
        return self._rate * ((step + 1) / self._steps if self._ranks > 1 and not history else 1)


class DefaultSchedule(Schedule):
    keeps_best, _default_rate = False, 3e-3

    def _default_epochs(self, rows: int) -> int:
        return int(np.clip(1_000_000 // rows, 10, 100))

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.AdamW(
            self._rate, weight_decay=0.05, beta_2=0.98, global_clipnorm=1.0
        )

    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor:
        estimate, log_spread = outputs
        # Squared for small errors and absolute for large, so a few odd traces do not rule.
        fit = tf.sqrt((estimate - labels) ** 2 + 0.05**2)
        # The spread learns the size of the error by a Laplace likelihood, and cannot pull on it.
        ratio = (tf.stop_gradient(tf.abs(estimate - labels)) + 1e-4) * tf.exp(-log_spread)
        return tf.reduce_mean(
            fit + 0.002 * (tf.minimum(ratio, 10 + tf.math.log1p(ratio)) + log_spread)
        )

    def rate(self, history: History, step: int) -> float:
        done, total = len(history) * self._steps + step, self.epochs * self._steps
        return self._rate * min((done + 1) / (0.02 * total + 10), 1 - done / total)


class PaperSchedule(Schedule):
    """Ben-Shalom et al. (2019), with the patience and thresholds of the authors' later trainer."""

    keeps_best, _default_rate = True, 1e-3

    def _default_epochs(self, rows: int) -> int:
        return 100

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(self._rate)

    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor:
        return tf.reduce_mean(tf.abs(outputs[0] - labels))

    def rate(self, history: History, step: int) -> float:
        return self._warmed_up(history, step) * 0.14 ** _plateaus(history, gain=0.003, patience=5)

    def finished(self, history: History) -> bool:
        return super().finished(history) or _plateaus(history, gain=0.0002, patience=20) > 0


class SpectralSchedule(Schedule):
    """Skaar et al. (2020). They chose the best epoch on test rows, and we on validation rows."""

    keeps_best, _default_rate = True, 1e-3

    def _default_epochs(self, rows: int) -> int:
        return 400

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(self._rate, epsilon=1e-8)

    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor:
        return tf.reduce_mean(((outputs[0] - labels) / 2) ** 2)

    def rate(self, history: History, step: int) -> float:
        return self._warmed_up(history, step)


class ClassifierSchedule(Schedule):
    """Skaar (2018)."""

    keeps_best, _default_rate = True, 4e-3

    def _default_epochs(self, rows: int) -> int:
        return 32

    def optimiser(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.SGD(self._rate, momentum=0.9, nesterov=True)

    def loss(self, labels: tf.Tensor, outputs: list[tf.Tensor]) -> tf.Tensor:
        true = tf.one_hot(tf.cast(tf.round((labels + 1) / 2 * (CLASSES - 1)), tf.int32), CLASSES)
        surprise = -tf.reduce_sum(true[:, None] * tf.nn.log_softmax(outputs[2]), axis=(2, 3))
        return tf.reduce_mean(surprise)  # each parameter's network gets its own whole loss

    def rate(self, history: History, step: int) -> float:
        return self._warmed_up(history, step) * 0.9 ** ((len(history) * self._steps + step) // 200)


def _plateaus(history: History, gain: float, patience: int) -> int:
    """How often `patience` epochs have gone by without the validation error falling by `gain`."""
    best, waited, count = math.inf, 0, 0
    for epoch in history:
        if epoch["validation_mae"] < best - gain:
            best, waited = epoch["validation_mae"], 0
        elif (waited := waited + 1) == patience:
            waited, count = 0, count + 1
    return count


SCHEDULES: dict[str, type[Schedule]] = {
    "default": DefaultSchedule,
    "paper": PaperSchedule,
    "spectral": SpectralSchedule,
    "classifier": ClassifierSchedule,
}
