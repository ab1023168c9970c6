"""What a network is asked to do: read these parameters from this signal."""

from dataclasses import dataclass, replace

import numpy as np

from factory.dataset.reader import Dataset
from factory.models.interface import Constant, Parameter, Signal
from factory.signals.stimuli import Waveform
from factory.support.errors import FactoryError, listing, suggest


@dataclass(frozen=True)
class Targets:
    priors: tuple[Parameter, ...]
    signal: Signal

    @property
    def names(self) -> list[str]:
        return [prior.name for prior in self.priors]

    @property
    def varied(self) -> np.ndarray:
        return np.array([prior.low < prior.high for prior in self.priors])

    def to_labels(self, values: np.ndarray) -> np.ndarray:
        """Put physical values on the networks' scale, from -1 to 1 over each prior."""
        return np.stack([2 * p.to_unit(values[..., i]) - 1 for i, p in enumerate(self.priors)], -1)

    def to_physical(self, labels: np.ndarray) -> np.ndarray:
        fractions = (np.asarray(labels, float) + 1) / 2
        return np.stack([p.from_unit(fractions[..., i]) for i, p in enumerate(self.priors)], -1)

    def log_stretch(self, values: np.ndarray) -> np.ndarray:
        """Return for each row what turns a log density of labels into one of these values."""
        total = np.zeros(len(values))
        for column in np.flatnonzero(self.varied):
            prior = self.priors[column]
            width = prior.high - prior.low
            if prior.prior == "log-uniform":
                width = np.maximum(values[:, column], prior.low) * np.log(prior.high / prior.low)
            total += np.log(2 / width)
        return total

    def check_signal(self, dataset: Dataset) -> None:
        theirs = dataset.signals.get(self.signal.name)
        if theirs and len(theirs.channels) != len(self.signal.channels):
            raise FactoryError(
                f"{dataset.folder} has {len(theirs.channels)} channels of {theirs.name}, but the "
                f"network takes {len(self.signal.channels)}. Generate it with the run's recipe."
            )
        if not theirs or _layout(theirs) != _layout(self.signal):
            raise FactoryError(
                f"{dataset.folder} has {listing(map(_layout, dataset.signals.values()))}, but the "
                f"network takes {_layout(self.signal)}. Generate it with the run's recipe."
            )

    def columns_in(self, dataset: Dataset) -> list[int]:
        """Return each parameter's column among `learned_values`."""
        theirs = [(prior.name, prior.units) for prior in learned_priors(dataset)]
        if lacking := [p for p in self.priors if (p.name, p.units) not in theirs]:
            names = listing(f"{prior.name} ({prior.units})" for prior in lacking)
            raise FactoryError(
                f"{dataset.folder} does not vary {names}. "
                "The datasets need the same parameters in the same units. For different cells, "
                "generate them together and use `hold_out=`."
            )
        return [theirs.index((prior.name, prior.units)) for prior in self.priors]


def learned_priors(dataset: Dataset) -> tuple[Parameter, ...]:
    """Return the priors, with a scale that cells share cut to what this dataset draws from."""
    design, priors = dataset.header.design, dataset.priors
    if design.own_ranges:
        lows, highs = np.array(design.own_ranges).T.tolist()
        priors = tuple(
            replace(prior, low=min(low), high=max(high))
            for prior, low, high in zip(priors, lows, highs, strict=True)
        )
    return priors + design.outcomes


def reported_priors(dataset: Dataset) -> tuple[Parameter, ...]:
    return tuple(
        p for p in learned_priors(dataset) if p.name not in dataset.header.design.unreported
    )


def learned_values(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    outcomes = [dataset.summary(outcome.name, rows) for outcome in dataset.header.design.outcomes]
    return np.hstack([dataset.parameters(rows), *outcomes])


def _layout(signal: Signal) -> str:
    layout = (
        f"{signal.name} in {signal.units} as {len(signal.channels)} × {signal.samples} samples, "
        f"{signal.dt_ms:g} ms apart from {signal.t0_ms:g} ms"
    )
    if signal.kind == "evoked":
        return f"{layout}, with stimuli at {listing(signal.onsets_ms, 3)} ms"
    return layout


def stimuli_in(constants: dict[str, Constant]) -> list[Waveform]:
    if not (stimulus := constants.get("stimulus")):
        return []
    return [Waveform(values, stimulus.attributes["dt_ms"]) for values in stimulus.values]


def _is_voltage_clamp(constants: dict[str, Constant]) -> bool:
    return "stimulus" in constants and constants["stimulus"].attributes.get("units") == "mV"


def currents_in(constants: dict[str, Constant]) -> list[Waveform]:
    """Return the stimuli if they are injected currents, and none under a voltage clamp."""
    return [] if _is_voltage_clamp(constants) else stimuli_in(constants)


def is_of_a_pipette(constants: dict[str, Constant], signal: Signal) -> bool:
    """Return whether a pipette records it: a free membrane potential, or a clamp's current."""
    return signal.units == "nA" if _is_voltage_clamp(constants) else signal.kind == "spiking"


def clamp_of(constants: dict[str, Constant], signal: Signal) -> str:
    """Return the clamp of the recordings that a network on this signal can read."""
    if not _is_voltage_clamp(constants):
        return "current"
    if signal.units != "nA":
        raise FactoryError(
            f"This run reads the {signal.name} signal under a voltage clamp, and a recording gives "
            "only the clamp's current. Train on that, or predict from a dataset."
        )
    return "voltage"


def same_constants(constants: dict[str, Constant], dataset: Dataset) -> bool:
    """Tell whether a dataset has the same stimulus, and whatever else all rows share."""
    ours, theirs = (
        {k: c.values for k, c in held.items()} for held in (constants, dataset.header.constants)
    )
    return ours.keys() == theirs.keys() and all(
        ours[name].shape == theirs[name].shape and np.allclose(ours[name], theirs[name], atol=1e-6)
        for name in ours
    )


def shared_targets(datasets: list[Dataset], signal: str | None) -> Targets:
    """Return the datasets' common targets, with each range widened to hold all of theirs."""
    first = datasets[0]
    if signal and signal not in first.signals:
        raise FactoryError(
            f"`signal=`: {first.folder} has no '{signal}'. {suggest(signal, first.signals)}"
        )
    if not (reported := reported_priors(first)):
        raise FactoryError(f"{first.folder} has no parameter to learn: all have report = false.")
    targets = Targets(reported, first.signals[signal or next(iter(first.signals))])
    for place, dataset in enumerate(datasets):
        if any(dataset.header.identity == other.header.identity for other in datasets[:place]):
            raise FactoryError(
                f"{dataset.folder} repeats an earlier dataset's rows. Use another `seed=`."
            )
        targets.check_signal(dataset)
        Targets(reported_priors(dataset), targets.signal).columns_in(first)
        if not same_constants(first.header.constants, dataset):
            raise FactoryError(
                f"{dataset.folder} and {first.folder} have different stimuli or kernels."
            )
        priors = []
        for ours, column in zip(targets.priors, targets.columns_in(dataset), strict=True):
            theirs = learned_priors(dataset)[column]
            low, high = min(ours.low, theirs.low), max(ours.high, theirs.high)
            prior = ours.prior if ours.prior == theirs.prior else "uniform"
            priors.append(replace(ours, low=low, high=high, prior=prior))
        targets = replace(targets, priors=tuple(priors))
    return targets
