"""Currents that an experimenter could add: some usual ones, and the best that a search finds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cmaes import CMA
from scipy.special import softmax

from factory.engines.interface import Injection
from factory.models.cell.stimuli import Noise
from factory.support.progress import progress

_CHIRP_HZ = 100  # that it reaches at its end
_SEGMENTS, _POPULATION = 16, 16
_DURATION_REACH = 1.5  # the longest segment may be e³ times the shortest

Costs = Callable[[list[np.ndarray]], list[float]]  # for each current; lower is better


@dataclass(frozen=True)
class Frame:
    """The limits of a new current. Each is an array of nA, with a value for each step."""

    start_ms: float  # before it, the current is 0
    duration_ms: float
    most_na: float  # of either sign
    dt_ms: float
    sample_ms: float  # of the recording

    @property
    def steps(self) -> int:
        return round(self.duration_ms / self.dt_ms)

    def current_na(self, shape: np.ndarray) -> np.ndarray:
        """From a shape between -1 and 1."""
        return np.append(np.zeros(round(self.start_ms / self.dt_ms)), self.most_na * shape)

    def injection(self, current_na: np.ndarray) -> Injection:
        every = self.sample_ms / self.dt_ms
        return Injection(current_na, 0.0, int((len(current_na) - 1) / every) + 1, every)


def usual_currents(frame: Frame) -> dict[str, np.ndarray]:
    """By their descriptions."""
    share = np.arange(frame.steps) / frame.steps
    is_on, most_na = (share > 0.05) & (share < 0.8), frame.most_na
    shapes = {f"step to {size * most_na:.3g} nA": size * is_on for size in (1, 0.5, 0.2, -0.3, -1)}
    rebound = np.where(share < 0.4, -1, 1) * is_on
    shapes[f"step to {-most_na:.3g} nA and then to {most_na:.3g} nA"] = rebound
    shapes[f"ramp to {most_na:.3g} nA"] = share
    cycles = _CHIRP_HZ * frame.duration_ms / 1000 * share**2 / 2
    shapes[f"chirp of ±{most_na:.3g} nA up to {_CHIRP_HZ} Hz"] = np.sin(2 * np.pi * cycles)
    for tau_ms in (3, 30):
        noise = Noise(kind="noise", mean=0.2, std=0.5, tau=tau_ms).command(frame.dt_ms, frame.steps)
        shapes[f"noise within ±{most_na:.3g} nA, of {tau_ms} ms"] = noise.clip(-1, 1)
    return {name: frame.current_na(shape) for name, shape in shapes.items()}


def best_current(frame: Frame, costs: Costs, evaluations: int, seed: int) -> np.ndarray:
    """A staircase, whose levels and lengths CMA-ES chooses. Any amplifier can play it."""

    def staircase(point: np.ndarray) -> np.ndarray:
        levels, lengths = np.split(point, 2)
        ends = np.cumsum(softmax(_DURATION_REACH * np.tanh(lengths)))[:-1]
        segments = np.searchsorted(ends, np.arange(frame.steps) / frame.steps)
        return frame.current_na(levels.clip(-1, 1)[segments])

    search = CMA(np.zeros(2 * _SEGMENTS), 0.7, population_size=_POPULATION, seed=seed)
    generations, least, best = -(-evaluations // _POPULATION), np.inf, staircase(search.mean)
    with progress("Optimising the stimulus", generations) as advance:
        for _ in range(generations):
            points = [search.ask() for _ in range(_POPULATION)]
            found = costs(currents := [staircase(point) for point in points])
            search.tell(list(zip(points, found, strict=True)))
            if min(found) < least:
                least, best = min(found), currents[int(np.argmin(found))]
            advance(1)
    return best
