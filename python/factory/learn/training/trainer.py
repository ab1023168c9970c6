"""Training one network, step by step, on one rank or several."""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import tensorflow as tf

from factory.learn.architectures.base import by_stable_name, named_variables
from factory.learn.architectures.keras_state import keras_defaults
from factory.learn.prediction.networks import read_weights
from factory.learn.run import History, read_arrays
from factory.learn.training.data import TrainingData
from factory.learn.training.feed import Feed, Validation
from factory.learn.training.ranks import TrainingRanks
from factory.support.arrays import save_named_arrays
from factory.support.errors import FactoryError
from factory.support.progress import progress

_CHECKPOINT_SECONDS = 300  # within a long epoch; there is one after each epoch too


@dataclass
class Position:
    history: History = field(default_factory=list)
    share: float = 0.0  # of the next epoch that is done; not a step, as the ranks may change


class Trainer:
    def __init__(self, data: TrainingData, feed: Feed, member: int, ranks: TrainingRanks) -> None:
        settings, architecture = data.settings, data.architecture
        self._feed, self._batch, self._ranks = feed, settings.batch, ranks
        self._seed = [settings.seed, member]
        self.schedule = architecture.schedule(settings, feed.total, ranks.size)
        self.epochs, self._earlier_epochs = self.schedule.epochs, 0
        with keras_defaults(int(np.random.default_rng(self._seed).integers(2**31))):
            self.network = architecture.build(data.targets, feed.encoder, settings.width)
        self._optimiser = self.schedule.optimiser()
        self._optimiser.build(self.network.trainable_variables)
        own = named_variables(self.network, self.network.variables)
        self._variables = {f"network.{name}": variable for name, variable in own.items()}
        moments = ((f"optimiser.{v.name}", v) for v in self._optimiser.variables)
        self._variables |= by_stable_name(moments)
        self.position, self.best_weights = Position(), self._weights()
        self._step = tf.function(self._graph_step)
        self._predict = tf.function(self.network, reduce_retracing=True)

    def go_on_from(self, history: History, weights: Path) -> None:
        """Give a finished network more epochs. Its schedule starts afresh over those."""
        self._earlier_epochs = len(history)
        self.schedule.epochs -= len(history)
        if self._ranks.leads:
            read_weights(self.network, weights)
            self.position, self.best_weights = Position(history), self._weights()

    def step(self, inputs: np.ndarray, labels: np.ndarray, rate: float) -> float:
        loss = float(self._step(inputs, labels, tf.constant(rate, tf.float32)))
        if not math.isfinite(loss):
            raise FactoryError("Training diverged: the loss is not finite. Lower `learning_rate=`.")
        return loss

    def _graph_step(self, inputs: tf.Tensor, labels: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        weights = self.network.trainable_variables
        with tf.GradientTape() as tape:
            loss = self.schedule.loss(labels, self.network(inputs, training=True))
            loss += sum(self.network.losses)  # of a user's regularisers
        gradients = tape.gradient(loss, [w.value for w in weights], unconnected_gradients="zero")
        loss, *gradients = self._ranks.average([loss, *gradients])
        self._optimiser.learning_rate.assign(rate)
        self._optimiser.apply(gradients, weights)
        return loss

    def run(self, validation: Validation, checkpoint: Path | None) -> Iterator[dict[str, float]]:
        """Train to the end, from the checkpoint if there is one, and yield each epoch's figures."""
        self._restore(checkpoint)
        history = self.position.history
        while not self.schedule.finished(history[self._earlier_epochs :]):
            figures = self._epoch(checkpoint) | self._validate(validation)
            best = min((epoch["validation_mae"] for epoch in history), default=math.inf)
            if figures["validation_mae"] < best or not self.schedule.keeps_best:
                self.best_weights = self._weights()
            history.append(figures)
            self.position.share = 0
            self._save(checkpoint)
            yield figures

    def _epoch(self, checkpoint: Path | None) -> dict[str, float]:
        ranks, size, history = self._ranks, self._batch, self.position.history
        steps, seed = self._feed.steps(size), [*self._seed, len(history)]
        first = min(round(self.position.share * steps), steps - 1)
        started = saved = time.monotonic()
        loss = stepping_s = rate = 0.0
        with progress(f"Epoch {len(history) + 1}", steps - first, ranks.leads) as advance:
            for step, batch in enumerate(self._feed.epoch(size, seed, first), first):
                rate = self.schedule.rate(history[self._earlier_epochs :], step)
                ready = time.monotonic()
                loss += self.step(*batch, rate)
                stepping_s += time.monotonic() - ready
                self.position.share = (step + 1) / steps
                if ready - saved > _CHECKPOINT_SECONDS and step + 1 < steps:
                    saved = ready
                    self._save(checkpoint)
                advance(1)
        seconds = time.monotonic() - started
        return {
            "loss": loss / (steps - first),
            "learning_rate": rate,
            "examples_per_second": (steps - first) * size * ranks.size / seconds,
            "reading_share": 1 - stepping_s / seconds,
        }

    def _validate(self, validation: Validation) -> dict[str, float]:
        sums = np.zeros(3)  # a rank may have no rows, and must still take part in the total
        for inputs, labels in validation:
            errors = np.clip(self._predict(inputs)["estimate"], -1, 1) - labels
            sums += errors.size, np.abs(errors).sum(), np.square(errors).sum()
        count, absolute, squared = self._ranks.total(sums).tolist()
        return {"validation_mae": absolute / count, "validation_rms": math.sqrt(squared / count)}

    def _weights(self) -> dict[str, np.ndarray]:
        weights = named_variables(self.network, self.network.weights)
        return {name: weight.numpy() for name, weight in weights.items()}

    def _state(self) -> dict[str, np.ndarray]:
        """Return all that a checkpoint holds."""
        return {
            "position": np.array(json.dumps(asdict(self.position))),
            **{name: variable.numpy() for name, variable in self._variables.items()},
            **{f"best.{name}": weight for name, weight in self.best_weights.items()},
        }

    def _save(self, checkpoint: Path | None) -> None:
        if checkpoint and self._ranks.leads:
            save_named_arrays(checkpoint, self._state())

    def _restore(self, checkpoint: Path | None) -> None:
        """Every rank takes the leader's state, whether that is saved or new."""
        state = self._state()
        if self._ranks.leads and checkpoint and checkpoint.exists():
            state = read_arrays(checkpoint, list(state))
        state = self._ranks.from_leader(state)
        self.position = Position(**json.loads(str(state["position"])))
        for name, variable in self._variables.items():
            variable.assign(state[name])
        self.best_weights = {name: state[f"best.{name}"] for name in self.best_weights}
