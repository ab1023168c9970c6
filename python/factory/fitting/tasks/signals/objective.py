"""The misfit between recorded signals and a model's, and its value for many candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from factory.fitting.search.problem import Loss, Problem, bin_means
from factory.models.interface import Model, Rows, Signal, Status
from factory.signals.spectra import welch

_MOST_RESIDUALS = 8192  # longer traces are compared as the means of short stretches
_BANDS, _SEGMENTS, _SHORTEST_SEGMENT = 32, 4, 8

Signals = Mapping[str, np.ndarray]  # (rows, channels, samples) by name


@dataclass(frozen=True)
class ChannelTerm:
    """One channel, as the numbers by which two runs of it are compared."""

    signal: Signal
    channel: int
    size: float  # of the recorded channel's variation, in its units
    most: int  # numbers

    @property
    def by_spectrum(self) -> bool:
        return self.signal.kind == "ongoing" and self.signal.samples >= _SHORTEST_SEGMENT

    @property
    def segment(self) -> int:
        """The samples in each piece of a spectrum."""
        return max(self.signal.samples // _SEGMENTS, _SHORTEST_SEGMENT)

    @property
    def scale(self) -> tuple[float, str]:
        """The size of one unit of the features, and its units."""
        return (10 / np.log(10), "dB") if self.by_spectrum else (self.size, self.signal.units)

    def features(self, signals: Signals) -> np.ndarray:
        """Return (rows, numbers) without units: the trace, or its mean and log power in bands."""
        traces = signals[self.signal.name][:, self.channel].astype(float) / self.size
        if not self.by_spectrum:
            count = min(self.most, self.signal.samples)
            return bin_means(traces, np.arange(count) * self.signal.samples // count)
        # As if sampled at 1 Hz, so that the power has no units either.
        power = welch(traces, 1000, self.segment)[1][:, 1:]
        edges = np.unique(np.geomspace(1, power.shape[1], _BANDS).astype(int)) - 1
        bands = np.log(bin_means(power, edges) + np.finfo(np.float32).eps ** 2)
        return np.hstack([traces.mean(axis=1, keepdims=True), bands])


class SignalMisfit(Loss):
    """Least squares, with each channel measured against its own recorded variation."""

    loss_floor = 1e-7  # a closer fit would follow the rounding of float32

    def __init__(self, signals: Sequence[Signal], recorded: Signals) -> None:
        self.recorded, self.repeats = recorded, min(map(len, recorded.values()))
        channels = [(s, n) for s in signals if s.name in recorded for n in range(len(s.channels))]
        most = max(1, _MOST_RESIDUALS // len(channels))
        self.terms = [
            ChannelTerm(s, n, _size(recorded[s.name][:, n], s), most) for s, n in channels
        ]
        targets = [term.features(recorded).mean(axis=0) for term in self.terms]
        self.target, sizes = np.concatenate(targets), [len(target) for target in targets]
        self.places = np.split(np.arange(len(self.target)), np.cumsum(sizes)[:-1])  # by term
        self.evidence = float(len(self.target))
        # So that a term's squares add up to their mean.
        self.shrinkage = np.repeat(np.power(sizes, -0.5), sizes)
        super().__init__(sizes, sizes)

    def features(self, signals: Signals) -> np.ndarray:
        return np.hstack([term.features(signals) for term in self.terms])


def _size(recorded: np.ndarray, signal: Signal) -> float:
    """Return the channel's variation. A flat one, or a single number, goes by its value."""
    variation = recorded.std() if np.ptp(recorded) else 0
    return float(variation or np.abs(recorded).max() or signal.tolerance)


def run_all(model: Model, values: np.ndarray, seeds: np.ndarray) -> tuple[Signals, list[str]]:
    """Run every row with every seed. Return the signals, and the reasons for those that are NaN."""
    count = len(values) * len(seeds)
    rows = Rows(np.zeros(count, int), values.repeat(len(seeds), 0), np.tile(seeds, len(values)))
    batch = model.simulate(rows)
    lost = np.flatnonzero(batch.status != Status.ACCEPTED)
    for signal in batch.signals.values():
        signal[lost] = np.nan
    return batch.signals, [batch.reasons[row] for row in lost]


class SignalProblem(Problem):
    """All candidates run with the same seeds, so that they differ by their values alone."""

    objective: SignalMisfit

    def __init__(self, model: Model, objective: SignalMisfit, seeds: np.ndarray) -> None:
        samples = sum(len(signal.channels) * signal.samples for signal in model.design.signals)
        super().__init__(model, objective, len(seeds) * samples)
        self.seeds = seeds

    def residuals(self, values: np.ndarray) -> np.ndarray:
        objective = self.objective
        return (self.mean_features(values, self.seeds) - objective.target) * objective.shrinkage

    def mean_features(self, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Return (rows, numbers), as the mean of a run with each seed."""
        features = self.objective.features(run_all(self.model, values, seeds)[0])
        return features.reshape(len(values), len(seeds), -1).mean(axis=1)
