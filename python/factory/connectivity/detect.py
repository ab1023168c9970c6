"""Testing each candidate train, by any of the methods."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy
from numpy.typing import ArrayLike

from factory.connectivity import published
from factory.connectivity.evidence import Evidence
from factory.connectivity.joint import joint
from factory.connectivity.sources import Case, SpikeSource, from_dataset, from_recording
from factory.dataset.reader import Dataset, is_dataset
from factory.recordings import Hints
from factory.signals.trains import Trains
from factory.support.errors import FactoryError, suggest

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
class Connections:
    """Each array has an entry for every unit. One that is untestable has the score 0 and NaNs."""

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


def find_connections(
    voltage: str | Path | ArrayLike,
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
    """The options are those of `factory connections`.

    `voltage` may also be an array, and `spikes` a mapping from each unit to its times in ms.
    """
    check_method(method, window)
    if not (0 < fdr < 1 and 0 <= seed < 2**63):
        raise FactoryError(
            f"`fdr=` ({fdr}) must lie between 0 and 1, and `seed=` ({seed}) be from 0."
        )
    if isinstance(voltage, str | Path) and is_dataset(Path(voltage)):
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


def check_method(method: str, window_ms: float | None) -> None:
    if method not in METHODS:
        raise FactoryError(f"`method=`: there is no '{method}'. {suggest(method, METHODS)}")
    if window_ms is not None and (method == "default" or not 0 < window_ms <= MAX_WINDOW_MS):
        raise FactoryError(
            f"`window=` is for the published methods, and takes up to {MAX_WINDOW_MS} ms."
        )


def detect(
    case: Case, method: str, window_ms: float | None = None, fdr: float = 0.05, seed: int = 0
) -> Connections:
    test, usual_ms = METHODS[method]
    if (window := round((window_ms or usual_ms) / case.trains.dt_ms)) < 3:
        raise FactoryError(
            f"The window holds {window} frames, and needs 3. Give a longer `window=`."
        )
    testable, notes = case.trains.counts >= FEWEST_SPIKES, list(case.notes)
    score, (strength, p_value, q_value) = (
        np.zeros(len(testable)),
        np.full((3, len(testable)), np.nan),
    )
    if not testable.all():
        notes.append(
            f"Untestable, with under {FEWEST_SPIKES} spikes: {np.sum(~testable):,} of "
            f"{len(testable):,} units."
        )
    if testable.any():
        trains = case.trains if testable.all() else case.trains.only(np.flatnonzero(testable))
        found = test(case.signal, trains, window, seed)
        score[testable], strength[testable], p_value[testable] = (
            found.score,
            found.strength,
            found.p_value,
        )
        notes += found.notes
    if (known := np.isfinite(p_value)).any():
        q_value[known] = scipy.stats.false_discovery_control(p_value[known], method="bh")
    call = np.select(
        [~testable, ~known, q_value > fdr, score > 0],
        ["untestable", "", "unconnected", "excitatory"],
        "inhibitory",
    )
    return Connections(case, method, score, strength, p_value, q_value, call, notes)
