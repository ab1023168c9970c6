"""From a recording's sweeps to the traces that a run takes."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from factory.learn.encoders.spikes import THRESHOLD_MV
from factory.learn.noise import SLOWEST_SAMPLING_MS
from factory.models.interface import Signal
from factory.recordings import Recording, Sweep
from factory.recordings.cleaning.current import clean_current
from factory.signals import downsample
from factory.signals.stimuli import Waveform, samples_before
from factory.support.errors import FactoryError, listing
from factory.support.progress import log

# Currents match if their RMS difference is within this share of the stimulus, or this floor.
_MATCH_SHARE, _MATCH_FLOOR_NA = 0.05, 0.002
# Commands match if they are never further apart than this, but for an edge that is a sample off.
_MATCH_MV = 1.0
_ROUNDING = 1.001  # allows for a sampling interval that a file has rounded
_FILTER_REACH = 10  # the samples that `downsample` looks at on each side, at its output's rate
_SLOWER_SAMPLING = 1.5  # from this ratio of sampling intervals on, a transient looks different


@dataclass(frozen=True)
class Observation:
    name: str
    signals: np.ndarray  # (channels, samples)
    variant: str | None = None  # of a dataset's row
    has_another_protocol: bool = False  # than the training's rows, so that it gets no intervals


def resample(sweep: Sweep, signal: Signal, place: str) -> np.ndarray:
    """Return a sweep's response at the signal's times, filtered if it is sampled faster."""
    have_ms, want_ms, slack_ms = sweep.time_ms, signal.time_ms, _ROUNDING * sweep.dt_ms
    if have_ms[0] > want_ms[0] + slack_ms or have_ms[-1] < want_ms[-1] - slack_ms:
        raise FactoryError(
            f"{place}, sweep {sweep.number} is too short: it covers {have_ms[0]:g} to "
            f"{have_ms[-1]:g} ms of the stimulus, and the network needs {want_ms[0]:g} to "
            f"{want_ms[-1]:g} ms. Check `dt=` and `start=`, or train on shorter signals."
        )
    ratio = round(signal.dt_ms / sweep.dt_ms, 6)
    if ratio < 1:
        factor = 1
    elif ratio.is_integer():
        factor = int(ratio)
    else:
        # Between the samples a spline adds frequencies of its own, which a finer grid keeps apart.
        factor = math.ceil(2 * ratio)
    margin = _FILTER_REACH * factor
    fine_ms = (
        signal.t0_ms + np.arange(-margin, signal.samples * factor + margin) * signal.dt_ms / factor
    )
    fine = CubicSpline(have_ms, sweep.response)(fine_ms.clip(have_ms[0], have_ms[-1]))
    return downsample(fine, factor)[_FILTER_REACH : _FILTER_REACH + signal.samples]


def are_sampled_too_slowly(sweeps: list[Sweep], signal: Signal) -> bool:
    """Return whether their spikes or transients look other than the training's, and say so."""
    slowest_ms, details = max(sweep.dt_ms for sweep in sweeps), "capacitive transients"
    if slowest_ms <= _SLOWER_SAMPLING * signal.dt_ms:
        return False
    if signal.kind == "spiking":
        has_spikes = any(sweep.response.max() >= THRESHOLD_MV for sweep in sweeps)
        if not has_spikes or slowest_ms <= _ROUNDING * SLOWEST_SAMPLING_MS:
            return False
        details = "spikes"
    elif signal.units != "nA":
        return False
    log.warning(
        f"The sweeps are sampled every {slowest_ms:g} ms and the training set every "
        f"{signal.dt_ms:g} ms, so their {details} differ. Generate at their rate."
    )
    return True


def stretches(recording: Recording, signal: Signal, start_ms: float) -> list[Observation]:
    """Cut ongoing activity from `start_ms` on into pieces of the signal's length."""
    sweeps, wanted, path = recording.sweeps, len(signal.channels), recording.label
    if len(sweeps) != wanted:
        raise FactoryError(
            f"{path} gives {len(sweeps)} channels, but the network takes {wanted} "
            f"({listing(signal.channels, 8)}). Choose them, in order, with `channels=`, or "
            "generate with contacts like your probe's."
        )
    first, length_ms = sweeps[0], signal.samples * signal.dt_ms
    if first.dt_ms > _ROUNDING * signal.dt_ms:
        raise FactoryError(
            f"{path} is sampled every {first.dt_ms:g} ms, and the network needs {signal.dt_ms:g} "
            "ms or less. Check `dt=`."
        )
    have_ms = len(first.time_ms) * first.dt_ms - start_ms
    count = int((have_ms + signal.dt_ms) / length_ms + 1e-9)  # one sample may be missing
    if start_ms < 0 or count < 1:
        raise FactoryError(
            f"{path} is too short: it has {have_ms:g} ms, and the network needs {length_ms:g} ms. "
            "Check `dt=` and `start=`, or train on shorter signals."
        )
    whole = replace(signal, samples=count * signal.samples, t0_ms=first.t0_ms + start_ms)
    pieces = np.split(np.array([resample(sweep, whole, path) for sweep in sweeps]), count, axis=1)
    times_ms = start_ms + length_ms * np.arange(count)
    return [
        Observation(f"{time:.0f} to {time + length_ms:.0f} ms", piece)
        for time, piece in zip(times_ms, pieces, strict=True)
    ]


def _mismatch(sweep: Sweep, stimulus: Waveform, until_ms: float) -> float:
    """Return how far apart the two stimuli are, or 0 if that is small or cannot be known.

    For currents it is the RMS difference in nA, and for commands the largest in mV.
    """
    if not sweep.has_stimulus:
        return 0
    first = max(samples_before(-sweep.t0_ms, sweep.dt_ms), 0)
    span = slice(first, max(samples_before(until_ms - sweep.t0_ms, sweep.dt_ms), first))
    ours = stimulus.at(sweep.time_ms[span] + min(stimulus.dt_ms, sweep.dt_ms) / 2)
    if not len(ours):
        return 0
    if sweep.clamp == "voltage":
        theirs_mv = sweep.command_mv[span]
        nearest_mv = theirs_mv.clip(minimum_filter1d(ours, 3), maximum_filter1d(ours, 3))
        apart_mv = float(np.abs(theirs_mv - nearest_mv).max())
        return apart_mv if apart_mv > _MATCH_MV else 0
    assert sweep.current_na is not None
    tolerance_na = max(_MATCH_SHARE * _rms(ours), _MATCH_FLOOR_NA)
    if _rms(sweep.current_na[span] - ours) <= tolerance_na:
        return 0
    # Either may be a measured current, whose noise and spikes were never part of the stimulus.
    difference_na = _rms(sweep.stimulus_na[span] - clean_current(ours, sweep.dt_ms))
    return difference_na if difference_na > tolerance_na else 0


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _with_the_stimuli(sweeps: list[Sweep], stimuli: list[Waveform], until_ms: float) -> list[Sweep]:
    """Pick the matching sweeps; failing that, the nearest if there is only one stimulus."""
    whole = [s for s in sweeps if s.t0_ms + s.duration_ms + s.dt_ms >= until_ms] or sweeps
    mismatches = [[_mismatch(s, wanted, until_ms) for s in whole] for wanted in stimuli]
    matches = [[s for s, off in zip(whole, row, strict=True) if not off] for row in mismatches]
    if len(stimuli) == 1:
        return matches[0] or [whole[int(np.argmin(mismatches[0]))]]
    return [found[0] for found in matches] if all(len(found) == 1 for found in matches) else []


def observations(
    recording: Recording, signal: Signal, stimuli: list[Waveform], chosen: bool
) -> list[Observation]:
    """Take each sweep alone for a run with one channel, or else one for each channel in order.

    Unless the user has `chosen` the sweeps, those with the training set's stimulus are picked out.
    """
    sweeps, channels, until_ms = recording.sweeps, len(signal.channels), float(signal.time_ms[-1])
    imposed, units = ("command", "mV") if sweeps[0].clamp == "voltage" else ("current", "nA RMS")
    known = [sweep for sweep in sweeps if sweep.has_stimulus]
    if known and not chosen and len(stimuli) == channels:
        sweeps = _with_the_stimuli(known, stimuli, until_ms) or sweeps
    if stimuli and (unchecked := [s.path or recording.label for s in sweeps if not s.has_stimulus]):
        log.warning(
            f"{listing(dict.fromkeys(unchecked), 3)} does not hold the {imposed}, so the stimulus "
            "cannot be checked."
        )
    if channels > 1 and len(sweeps) != channels:
        raise FactoryError(
            f"The network takes {channels} channels ({listing(signal.channels, 8)}), and "
            f"{recording.label} gives {len(sweeps)} sweeps. Choose one for each channel, in order, "
            "with `sweeps=`."
        )
    is_too_slow = are_sampled_too_slowly(sweeps, signal)
    traces = [resample(sweep, signal, str(sweep.path or recording.label)) for sweep in sweeps]
    for place, sweep in enumerate(sweeps if stimuli else ()):
        wanted = stimuli[place % channels * len(stimuli) // channels]
        if difference := _mismatch(sweep, wanted, until_ms):
            raise FactoryError(
                f"{sweep.place}: its {imposed} differs from the training set's stimulus by "
                f"{difference:.3g} {units}, so the estimates would mean nothing. Choose other "
                "`sweeps=`, align it with `start=`, or generate with it as the stimulus."
            )
    if len(sweeps) < len(recording):
        log.info(f"{len(sweeps)} of the {len(recording)} sweeps have the training set's stimulus.")
        if unknown := [sweep.name for sweep in recording if not sweep.has_stimulus]:
            log.warning(f"Passed over, as their stimulus is not known: {listing(unknown)}.")
    has_several_files = len({sweep.path for sweep in recording}) > 1
    if channels > 1:
        labels = [sweep.name if has_several_files else sweep.number for sweep in sweeps]
        return [Observation(f"sweeps {listing(labels, 20)}", np.array(traces), None, is_too_slow)]
    names = [sweep.name if has_several_files else f"sweep {sweep.number}" for sweep in sweeps]
    return [
        Observation(name, trace[None], None, is_too_slow)
        for name, trace in zip(names, traces, strict=True)
    ]
