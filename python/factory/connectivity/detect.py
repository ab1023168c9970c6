"""Testing each candidate train, by any of the methods."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from factory.connectivity import published
from factory.connectivity.cases import Case, SpikeSource, from_dataset, from_recording
from factory.connectivity.evidence import Evidence
from factory.connectivity.joint import joint
from factory.dataset.reader import Dataset, is_dataset
from factory.recordings import Hints
from factory.signals.trains import Trains
from factory.support.arguments import (
    AnyPath,
    as_path,
    choice,
    number,
    optional,
    positive_number,
    real_array,
    refusal,
    whole_number,
)
from factory.support.errors import FactoryError
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_SPIKES, MAX_WINDOW_MS = 10, 500
# Each with its published window in ms.
METHODS: dict[str, tuple[Callable[[np.ndarray, Trains, int, int], Evidence], float]] = {
    "default": (joint, 64),
    "height": (published.height, 20),
    "template": (published.template, 20),
    "fit": (published.shape_fit, 100),
    "line": (published.line, 10),
}


@dataclass(frozen=True)
class Connections(Tabular):
    """The result for each unit. One that is untestable has the score 0 and NaNs."""

    case: Case
    method: str
    score: np.ndarray  # its size is the confidence, and it is positive for excitation
    strength: np.ndarray  # the peak of one spike's effect, in the signal's units
    p_value: np.ndarray
    q_value: np.ndarray  # the lowest false-discovery rate at which it is called
    call: np.ndarray  # excitatory, inhibitory, unconnected or untestable; empty with no p-value
    notes: list[str]

    @property
    def units(self) -> list[str]:
        return self.case.names

    @property
    def truth(self) -> np.ndarray | None:
        """For a dataset's row, each unit's weight in nS."""
        return self.case.truth

    def table(self) -> Columns:
        """Return a row for each unit: its score, call, spikes, strength, p_value and q_value.

        Examples:
            >>> list(factory.find_connections("wiring").table())[:3]
            ['unit', 'score', 'call']
        """
        columns: Columns = {
            "unit": self.units,
            "score": self.score,
            "call": self.call,
            "spikes": self.case.trains.counts,
            "strength": self.strength,
            "p_value": self.p_value,
            "q_value": self.q_value,
        }
        return columns if self.truth is None else columns | {"true_weight_ns": self.truth}

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the signal's first second, and of the scores.

        Examples:
            >>> factory.find_connections("wiring").plot().savefig("scores.png")
        """
        from factory.connectivity.plots import plot_overview

        return plot_overview(self.case, self.score, self.call)


def find_connections(
    voltage: AnyPath | ArrayLike,
    spikes: SpikeSource | None = None,
    *,
    dt: float | None = None,
    method: str = "default",
    window: float | None = None,
    fdr: float = 0.05,
    polarity: str = "auto",
    sweep: int | None = None,
    channel: int | None = None,
    row: int = 0,
    seed: int = 0,
) -> Connections:
    """Test which spike trains drive a neuron, from its voltage.

    Args:
        voltage: One trace of voltage or ΔF/F, as (frames) or a file; or a dataset with wiring.
        spikes: Each candidate's times in ms, as a dict by name or a list of arrays; or a CSV of
            unit,time_ms or an NWB file. A dataset has its own.
        dt: The ms between frames, for an array or a file that does not say.
        method: "default", or a published one: "height", "template", "fit" or "line".
        window: In ms, of a published method's spike-triggered average.
        fdr: The false-discovery rate of the calls.
        polarity: "auto", "positive" or "negative": which way depolarisation goes.
        sweep: Of a file with several traces, counted from 0.
        channel: Of a file or a dataset, counted from 0.
        row: Of a dataset.
        seed: For the shuffles.

    Returns:
        For each of its `units` a `score` (positive for excitation), a `strength` in the signal's
        units, a `p_value`, a `q_value` and a `call`. It has `plot`, `to_csv` and `to_frame`.

    Examples:
        >>> found = factory.find_connections("wiring")
        >>> found.score.shape == found.truth.shape == (len(found.units),)
        True
    """
    dt, window = optional(positive_number, dt, "dt"), optional(number, window, "window")
    sweep = optional(whole_number, sweep, "sweep")
    channel = optional(whole_number, channel, "channel")
    row, seed = whole_number(row, "row"), whole_number(seed, "seed")
    choice(polarity, "polarity", ("auto", "positive", "negative"))
    choice(method, "method", METHODS)
    if window is not None and (method == "default" or not 0 < window <= MAX_WINDOW_MS):
        raise FactoryError(
            f"`window=` is for the published methods, and takes up to {MAX_WINDOW_MS} ms."
        )
    if not 0 < (fdr := number(fdr, "fdr")) < 1:
        raise refusal(fdr, "fdr", "between 0 and 1")
    is_path = isinstance(voltage, str | os.PathLike)
    voltage = as_path(voltage, "voltage") if is_path else real_array(voltage, "voltage")
    if isinstance(voltage, Path) and is_dataset(voltage):
        if spikes is not None or dt or sweep is not None or polarity != "auto":
            raise FactoryError(
                f"{voltage} is a dataset, with its own spikes and clock. Choose with `row=` and "
                "`channel=`."
            )
        with Dataset(voltage) as dataset:
            case = from_dataset(dataset, row, channel or 0)
    elif spikes is None:
        raise FactoryError(
            "Give the candidates' spikes with `spikes=`: a CSV of unit,time_ms, or an NWB file."
        )
    else:
        hints = Hints(() if sweep is None else (sweep,), channel, dt_ms=dt, imaging=True)
        case = from_recording(voltage, spikes, hints, polarity)
    return detect(case, method, window, fdr, seed)


def detect(
    case: Case, method: str, window_ms: float | None = None, fdr: float = 0.05, seed: int = 0
) -> Connections:
    test, usual_ms = METHODS[method]
    if (window := round((window_ms or usual_ms) / case.trains.dt_ms)) < 3:
        raise FactoryError(
            f"The window holds {window} frames, and needs 3. Give a longer `window=`."
        )
    testable, notes = case.trains.counts >= FEWEST_SPIKES, list(case.notes)
    score = np.zeros(len(testable))
    strength, p_value, q_value = np.full((3, len(testable)), np.nan)
    if not testable.all():
        notes.append(
            f"Untestable, with under {FEWEST_SPIKES} spikes: {np.sum(~testable):,} of "
            f"{len(testable):,} units."
        )
    if testable.any():
        trains = case.trains if testable.all() else case.trains.only(np.flatnonzero(testable))
        found = test(case.signal, trains, window, seed)
        score[testable], strength[testable] = found.score, found.strength
        p_value[testable] = found.p_value
        notes += found.notes
    if (known := np.isfinite(p_value)).any():
        q_value[known] = scipy.stats.false_discovery_control(p_value[known], method="bh")
    call = np.select(
        [~testable, ~known, q_value > fdr, score > 0],
        ["untestable", "", "unconnected", "excitatory"],
        "inhibitory",
    )
    return Connections(case, method, score, strength, p_value, q_value, call, notes)
