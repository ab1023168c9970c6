"""Protocols and repeats: which sweeps had the same kind of stimulus, and which the very same."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from factory.recordings.recording import COMMAND_NA_PER_MV, Sweep

_MOST_EDGES = 200
_EDGE_SLACK_MS = 1.0  # by which the measured edges of two repeats may differ
_REPEAT_FLOOR_NA, _REPEAT_SHARE = 0.004, 0.015
_HOLDING_SLACK_NA = 0.03  # by which a holding current is adjusted to keep a cell at its voltage
_FLUCTUATING_SHARE = 0.25  # such currents are not cleaned, so their noise counts


@dataclass(frozen=True)
class StimulusShape:
    kind: str  # "step", "steps", "ramp", "fluctuating", "constant", or that there is none
    edges_ms: tuple[float, ...] = ()

    def __str__(self) -> str:
        if not self.edges_ms:
            return self.kind
        return f"{self.kind} {self.edges_ms[0]:.0f}-{self.edges_ms[-1]:.0f} ms"

    def is_like(self, other: "StimulusShape") -> bool:
        if (self.kind, len(self.edges_ms)) != (other.kind, len(other.edges_ms)):
            return False
        slack_ms = 50 if self.kind == "ramp" else 2 * _EDGE_SLACK_MS  # a ramp's foot is vague
        return np.allclose(self.edges_ms, other.edges_ms, rtol=0, atol=slack_ms)


def _stimulus_na(sweep: Sweep) -> np.ndarray:
    return COMMAND_NA_PER_MV * sweep.command_mv if sweep.clamp == "voltage" else sweep.stimulus_na


def _is_exact(sweep: Sweep) -> bool:
    """Return whether the stimulus is stored as it was meant, and not as measured."""
    if sweep.clamp == "voltage":
        return np.array_equal(sweep.command_mv, np.asarray(sweep.voltage_mv))
    return np.array_equal(sweep.stimulus_na, np.asarray(sweep.current_na))


def shape_of(sweep: Sweep) -> StimulusShape:
    if not sweep.has_stimulus:
        return StimulusShape("no command" if sweep.clamp == "voltage" else "no current")
    stimulus_na = _stimulus_na(sweep)
    if not (span_na := np.ptp(stimulus_na)):
        return StimulusShape("constant")
    changes = np.flatnonzero(np.abs(np.diff(stimulus_na)) > 1e-9 * span_na) + 1
    edges = changes
    kind = "step" if len(changes) <= 2 else "steps"
    if len(changes) > _MOST_EDGES:
        # A ramp may have been rounded into stairs, but it seldom turns.
        directions = np.sign(stimulus_na[changes] - stimulus_na[changes - 1])
        if np.count_nonzero(np.diff(directions)) > 6:
            return StimulusShape("fluctuating")
        kind, edges = "ramp", changes[[0, -1]]
    edges_ms = (sweep.t0_ms + sweep.dt_ms * edges).tolist()
    if len(edges_ms) == 1:
        edges_ms.append(sweep.t0_ms + sweep.duration_ms)
    return StimulusShape(kind, tuple(edges_ms))


def with_protocols(sweeps: list[Sweep]) -> list[Sweep]:
    """A sweep whose file names no protocol gets one from its stimulus, as "step 100-600 ms"."""
    known: list[StimulusShape] = []
    shapes = {}
    for sweep in sweeps:
        if not sweep.protocol:
            shape = shape_of(sweep)
            shapes[sweep] = next((other for other in known if other.is_like(shape)), shape)
            if shapes[sweep] is shape:
                known.append(shape)
    # A family of steps passes through zero.
    for sweep in [sweep for sweep, shape in shapes.items() if shape.kind == "constant"]:
        alike = [other for other in shapes if _same_grid(sweep, other)]
        family = [other for other in alike if other.path == sweep.path]
        family = family if len(family) > 1 else alike
        stepped = {shapes[other] for other in family if shapes[other].kind != "constant"}
        if len(stepped) == 1 and next(iter(stepped)).kind == "step":
            shapes[sweep] = stepped.pop()
    return [_renamed(s, protocol=str(shapes[s])) if s in shapes else s for s in sweeps]


def with_names(sweeps: list[Sweep], named_protocols: set[str]) -> list[Sweep]:
    """Each sweep gets the first kind of name that is unique: by its protocol, or by its file."""
    has_several_files = len({sweep.path for sweep in sweeps}) > 1
    per_file = Counter(sweep.path for sweep in sweeps)

    def by_file(sweep: Sweep) -> str:
        own = sweep.name or str(sweep.number)
        if not (sweep.path and has_several_files):
            return sweep.name or f"sweep {sweep.number}"
        return sweep.path.stem if per_file[sweep.path] == 1 else f"{sweep.path.stem} {own}"

    def by_protocol(sweep: Sweep) -> str:
        if sweep.protocol in named_protocols and not sweep.name:
            return f"{sweep.protocol} {sweep.number}"
        return by_file(sweep)

    def by_folder(sweep: Sweep) -> str:
        return f"{sweep.path.parent.name}/{by_file(sweep)}" if sweep.path else by_file(sweep)

    names = [by_protocol(sweep) for sweep in sweeps]
    for fallback in (by_file, by_folder):
        counts = Counter(names)
        names = [n if counts[n] == 1 else fallback(s) for n, s in zip(names, sweeps, strict=True)]
    counts = Counter(names)
    names = [name if counts[name] == 1 else f"{name} #{place}" for place, name in enumerate(names)]
    return [_renamed(sweep, name=name) for sweep, name in zip(sweeps, names, strict=True)]


def repeats(sweeps: Iterable[Sweep]) -> list[list[Sweep]]:
    """Group all sweeps, in order, by their protocol and waveform above the holding current."""
    groups: list[list[Sweep]] = []
    for sweep in sweeps:
        misfits = [_misfit(group[0], sweep) for group in groups]
        if min(misfits, default=math.inf) <= 1:
            groups[misfits.index(min(misfits))].append(sweep)
        else:
            groups.append([sweep])
    return groups


def _same_grid(one: Sweep, other: Sweep) -> bool:
    return one.samples == other.samples and math.isclose(one.dt_ms, other.dt_ms, rel_tol=1e-4)


def _misfit(one: Sweep, other: Sweep) -> float:
    """Return two stimuli's difference, as a multiple of what repeats may differ by."""
    from scipy.ndimage import minimum_filter1d  # slow to import, and recipes import this module

    if not (one.has_stimulus and other.has_stimulus):
        return math.inf
    if one.protocol != other.protocol or not _same_grid(one, other):
        return math.inf
    ours_na, theirs_na = _stimulus_na(one), _stimulus_na(other)
    if one.clamp == "voltage" and abs(ours_na[0] - theirs_na[0]) > _REPEAT_FLOOR_NA:
        return math.inf  # the holding voltage decides which channels can open
    difference_na = (ours_na - ours_na[0]) - (theirs_na - theirs_na[0])
    span_na = max(np.ptp(ours_na), np.ptp(theirs_na))
    if abs(difference_na.mean()) > 0.1 * span_na + _REPEAT_FLOOR_NA:
        return math.inf
    # Measured levels are never round, and a command's are exact.
    is_exact = _is_exact(one) and _is_exact(other)
    if abs(ours_na[0] - theirs_na[0]) > span_na / 2 + (1e-9 if is_exact else _HOLDING_SLACK_NA):
        return math.inf  # the level is itself the stimulus
    # Commands that differ by a step of a few millivolts are two, however much else they share.
    if not (is_exact and one.clamp == "voltage") and (
        np.count_nonzero(np.diff(ours_na[:: max(len(ours_na) // 2000, 1)], 2).round(9))
        > _MOST_EDGES
    ):
        # The first sample has noise too, so it cannot serve as the holding current here.
        start = max(min(round(2 / one.dt_ms), len(ours_na) // 20), 1)
        offset_na = difference_na.mean() - difference_na[:start].mean()
        return float(
            np.hypot(difference_na.std(), offset_na) / (_FLUCTUATING_SHARE * ours_na.std())
        )

    tolerance_na = 1e-3 * span_na + 1e-9 if is_exact else _REPEAT_FLOOR_NA + _REPEAT_SHARE * span_na
    slack = 0 if is_exact else max(round(_EDGE_SLACK_MS / 2 / one.dt_ms), 2)
    # What lasts no longer than the slack is an edge that was placed a little differently.
    return float(minimum_filter1d(np.abs(difference_na), slack + 1).max() / tolerance_na)


def _renamed(sweep: Sweep, **labels: str) -> Sweep:
    renamed = replace(sweep, **labels)  # type: ignore[arg-type]
    for cleaned in vars(sweep).keys() & {"stimulus_na", "command_mv"}:
        vars(renamed)[cleaned] = vars(sweep)[cleaned]  # cleaning again would take as long again
    return renamed
