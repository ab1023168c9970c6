"""Steps and ramps fitted to a noisy signal: binary segmentation by least squares."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_MOST_SEGMENTS = 200
_SHORTEST_MS = 0.5
# For this long after an edge or a spike, a measurement may be off by this share of its range.
_BRIEF_MS, _SETTLING = 10.0, 0.06
_SIGNIFICANCE = 40.0  # in variances of the noise; chance gives about 25 among a million places


@dataclass
class Segment:
    start: int
    stop: int
    level: float  # at `start`
    slope: float  # for each sample

    def at(self, index: np.ndarray | int) -> np.ndarray:
        return self.level + self.slope * (np.asarray(index) - self.start)


def render(segments: list[Segment]) -> np.ndarray:
    return np.concatenate([part.at(np.arange(part.start, part.stop)) for part in segments])


class SegmentFit:
    """A fit to the samples that are `used`. An edge among the others is placed roughly.

    Args:
        noise: The deviation of white noise that would disturb a mean as much as the real noise.
        least_change: A step or rise below this is drift, however well it is measured.
        ripple: The size of slow waves that remain around the edges.
    """

    def __init__(
        self,
        values: np.ndarray,
        used: np.ndarray,
        dt_ms: float,
        noise: float,
        least_change: float,
        ripple: float,
    ) -> None:
        self._length, self._index = len(values), np.flatnonzero(used)
        self._values = values[used]
        self._penalty = _SIGNIFICANCE * noise**2
        self._least_change, self._shortest = least_change, max(round(_SHORTEST_MS / dt_ms), 3)
        self._brief = (3 if ripple else 1) * _BRIEF_MS / dt_ms
        self._least_brief_change = max(least_change, _SETTLING * np.ptp(self._values), ripple)

    def segments(self) -> list[Segment] | None:
        """Return None if it would take too many segments."""
        cuts, pending = [0, len(self._index)], [(0, len(self._index))]
        while pending:
            first, stop = pending.pop()
            cut = self._best_cut(first, stop)
            if cut and self._is_worth_cutting(first, cut, stop):
                cuts.append(cut)
                pending += [(first, cut), (cut, stop)]
            if len(cuts) > _MOST_SEGMENTS:
                return None
        cuts = self._tidied(sorted(cuts))
        starts = [0, *self._index[cuts[1:-1]].tolist(), self._length]
        segments = [
            self._segment(first, stop, *span)
            for (first, stop), span in zip(pairwise(cuts), pairwise(starts), strict=True)
        ]
        self._share_levels(segments, np.diff(cuts))
        return segments

    def _tidied(self, cuts: list[int]) -> list[int]:
        """The first cuts were made before the others were known, so some are astray or idle."""
        for _ in range(2 if len(cuts) > 3 else 0):
            place = 1
            while place < len(cuts) - 1:
                first, stop = cuts[place - 1], cuts[place + 1]
                cuts[place] = self._best_cut(first, stop) or cuts[place]
                if self._is_worth_cutting(first, cuts[place], stop):
                    place += 1
                else:
                    del cuts[place]
        return cuts

    def _best_cut(self, first: int, stop: int) -> int | None:
        count, shortest = stop - first, self._shortest
        if count < 2 * shortest:
            return None
        time = (self._index[first:stop] - self._index[first]).astype(float)
        values = self._values[first:stop] - self._values[first:stop].mean()
        before = self._explained(time, values)
        after = self._explained(time[-1] - time[::-1], values[::-1])
        gains = (before[:-1] + after[-2::-1])[shortest - 1 : count - shortest]
        return first + shortest + int(gains.argmax())

    def _explained(self, time: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the sum of squares that a level or line explains of the first 1, 2, ... values."""
        count = np.arange(1, len(time) + 1)
        sum_time, sum_values = time.cumsum(), values.cumsum()
        spread = (time * time).cumsum() - sum_time**2 / count
        covariance = (time * values).cumsum() - sum_time * sum_values / count
        by_slope = covariance**2 / np.maximum(spread, 0.5) - self._penalty / 2
        return sum_values**2 / count + np.maximum(by_slope, 0)

    def _is_worth_cutting(self, first: int, cut: int, stop: int) -> bool:
        whole = self._segment(first, stop, 0, 0)
        gain, change = 0.0, 0.0
        for part in (slice(first, cut), slice(cut, stop)):
            index, values = self._index[part], self._values[part]
            joint, own = whole.at(index), self._segment(part.start, part.stop, 0, 0).at(index)
            gain += float(np.sum((values - joint) ** 2 - (values - own) ** 2))
            change += float(np.abs(own - joint).max())
        is_brief = min(cut - first, stop - cut) < self._brief
        least = self._least_brief_change if is_brief else self._least_change
        return gain > self._penalty and change > least

    def _segment(self, first: int, stop: int, start: int, end: int) -> Segment:
        index, values = self._index[first:stop], self._values[first:stop]
        middle, mean = index.mean(), values.mean()
        spread = float(np.sum((index - middle) ** 2))
        slope = float(np.sum((index - middle) * values)) / max(spread, 0.5)
        rise = abs(slope) * (index[-1] - index[0])
        # The measurement of a large step sags or settles by a few per cent.
        least = self._least_brief_change if len(index) < self._brief else self._least_change
        size = abs(mean - self._values[: self._shortest].mean())
        if slope**2 * spread < self._penalty or rise < max(3 * least, _SETTLING * size):
            slope = 0.0
        return Segment(start, end, float(mean + slope * (start - middle)), slope)

    def _share_levels(self, segments: list[Segment], counts: np.ndarray) -> None:
        """Levels that cannot be told apart, such as before and after a step, become one."""
        least = np.where(counts < self._brief, self._least_brief_change, self._least_change)
        flat = [place for place, segment in enumerate(segments) if not segment.slope]
        while flat:
            longest = max(flat, key=lambda place: counts[place])
            alike = [
                place
                for place in flat
                if abs(segments[place].level - segments[longest].level)
                < max(least[place], np.sqrt(self._penalty / counts[place]) / 2)
            ]
            level = np.average([segments[place].level for place in alike], weights=counts[alike])
            for place in alike:
                segments[place].level = float(level)
                flat.remove(place)
