"""A voltage and its candidate trains, from users' files or a dataset, on one clock."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from factory.connectivity.own_spikes import points_down
from factory.dataset.reader import Dataset
from factory.models.interface import Status
from factory.recordings import Hints, Sweep, read_file
from factory.recordings.spike_files import read_spike_times
from factory.signals.trains import Trains
from factory.support.arguments import AnyPath, as_path, real_array, refusal
from factory.support.errors import FactoryError

MAX_FRAMES, LONGEST_FRAME_MS, SHORTEST_FRAME_MS = 2**31 - 2**20, 20, 0.005

SpikeSource = AnyPath | Mapping[object, ArrayLike] | Sequence[ArrayLike]


@dataclass(frozen=True)
class Case:
    signal: np.ndarray  # float32, with depolarisation upwards
    trains: Trains  # in the signal's samples
    names: list[str]
    truth: np.ndarray | None = None  # each train's weight, where it is known
    notes: list[str] = field(default_factory=list)


def from_dataset(dataset: Dataset, row: int, channel: int) -> Case:
    if "recorded" not in dataset.header.constants:
        raise FactoryError(
            f"{dataset.folder} has no wiring. Generate `wiring` or `wiring-network`."
        )
    recorded = dataset.constant("recorded")
    for name, value, count in (("row", row, len(dataset)), ("channel", channel, len(recorded))):
        if not 0 <= value < count:
            raise FactoryError(f"`{name}=` must be from 0 to {count - 1} for {dataset.folder}.")
    if dataset.status([row])[0] >= Status.FAILED:
        raise FactoryError(
            f"Row {row} has no signal: {dataset.reasons([row])[0] or 'it is not simulated yet'}."
        )
    name = "imaging" if "imaging" in dataset.signals else "voltage"
    signal = dataset.signal(name, [row])[0, channel].copy()
    weights_ns = dataset.array("weights", [row])[0, recorded[channel]]
    return from_experiment(
        signal, dataset.signals[name].dt_ms, dataset.trains(row), weights_ns, recorded[channel]
    )


def from_experiment(
    signal: np.ndarray, dt_ms: float, trains: Trains, weights_ns: np.ndarray, own: int
) -> Case:
    """Every train but the neuron's own is a candidate."""
    others = np.delete(np.arange(len(trains)), own)
    return Case(
        signal, trains.only(others).sampled(dt_ms), [str(n) for n in others], weights_ns[others]
    )


def from_recording(
    voltage: str | Path | ArrayLike, spikes: SpikeSource, hints: Hints, polarity: str
) -> Case:
    sweep, notes = _read_signal(voltage, hints)
    signal = np.asarray(sweep.voltage_mv, np.float32)
    label, times_ms = _spike_times(spikes)
    trains = _on_clock(label, times_ms, sweep, notes)
    if polarity == "auto" and not _is_membrane_potential(signal):
        if (down := points_down(signal, sweep.dt_ms)) is None:
            raise FactoryError(
                "The signal is not at a membrane potential, and has no spikes that show its sign. "
                "A wrong sign would swap excitation and inhibition. Say which way depolarisation "
                'goes, with `polarity="positive"` or `polarity="negative"`.'
            )
        polarity, way = ("negative", "down") if down else ("positive", "up")
        notes.append(f"Its spikes point {way}, so the signal was read as {polarity} in polarity.")
    upright = -signal if polarity == "negative" else signal
    return Case(upright, trains, list(map(str, times_ms)), notes=notes)


def _spike_times(spikes: SpikeSource) -> tuple[str, Mapping[Any, ArrayLike]]:
    """Return a label for messages, and each unit's times in ms."""
    if isinstance(spikes, str | os.PathLike):
        return str(spikes), read_spike_times(as_path(spikes, "spikes"))
    if isinstance(spikes, Mapping):
        return "spikes", spikes
    if isinstance(spikes, list | tuple) and all(hasattr(train, "__len__") for train in spikes):
        return "spikes", dict(enumerate(spikes))
    raise refusal(spikes, "spikes", "a file, or a dict or list with each unit's times in ms")


def _read_signal(voltage: str | Path | ArrayLike, hints: Hints) -> tuple[Sweep, list[str]]:
    if isinstance(voltage, str | Path):
        recording, label = read_file(Path(voltage), hints), str(voltage)
        sweep, notes = recording.sweeps[0], recording.notes
        if len(recording.sweeps) > 1:
            raise FactoryError(
                f"{label} has {len(recording.sweeps)} sweeps or traces. Choose one with `sweep=`."
            )
    elif hints.dt_ms:
        sweep, notes, label = Sweep(0, hints.dt_ms, np.asarray(voltage)), [], "voltage"
    else:
        raise FactoryError("The voltage has no frame rate. Give `dt=`, the ms between its frames.")
    if (values := sweep.voltage_mv) is None or values.ndim != 1 or values.dtype.kind not in "fiu":
        raise FactoryError(f"{label} is not one trace of a voltage or of ΔF/F.")
    if not SHORTEST_FRAME_MS <= sweep.dt_ms <= LONGEST_FRAME_MS:
        raise FactoryError(
            f"{label}: its frames are {sweep.dt_ms:g} ms apart, and {SHORTEST_FRAME_MS} to "
            f"{LONGEST_FRAME_MS} ms can be used. `dt=` is in ms: it is 1 for 1,000 frames/s."
        )
    if not (1000 * max(1, 1 / sweep.dt_ms) <= len(values) <= MAX_FRAMES):
        raise FactoryError(
            f"{label} has {len(values):,} frames. It needs a second and 1,000 frames, and takes "
            f"up to {MAX_FRAMES:,}."
        )
    if (bad := ~np.isfinite(values)).any():
        raise FactoryError(
            f"{label} has NaN or infinity in {bad.sum():,} frames, from frame {bad.argmax():,} on. "
            "Fill dropped frames by interpolation, or cut the recording before them."
        )
    if values.min() == values.max():
        raise FactoryError(f"{label} is constant. Choose another trace.")
    return sweep, notes


def _is_membrane_potential(signal: np.ndarray) -> bool:
    return any(
        -200 <= np.median(signal[:: 1 + len(signal) // 10_000]) * to_mv <= -20
        for to_mv in (1, 1000)
    )


def _on_clock(
    label: str, times_ms: Mapping[object, ArrayLike], sweep: Sweep, notes: list[str]
) -> Trains:
    frames = np.size(sweep.voltage_mv)  # type: ignore[arg-type]
    parts, given, distinct, first_ms, last_ms = [], 0, 0, np.inf, -np.inf
    for name, own in times_ms.items():
        own = real_array(own, f"{label}: unit {name}").astype(float, copy=False).ravel()
        if not np.isfinite(own).all():
            raise FactoryError(f"{label}: unit {name} has a spike time that is NaN or infinite.")
        times = own if (own[1:] > own[:-1]).all() else np.unique(own)
        # A time that is written on a frame's edge belongs to that frame, however it was rounded.
        steps = np.floor((times - sweep.t0_ms) / sweep.dt_ms + 1e-6)
        parts.append(steps[slice(*np.searchsorted(steps, [0, frames]))].astype(np.int32))
        given, distinct = given + len(own), distinct + len(times)
        first_ms, last_ms = times.min(initial=first_ms), times.max(initial=last_ms)
    if not given:
        raise FactoryError(f"{label} has no spikes.")
    trains, length_ms = Trains.of_arrays(parts, sweep.dt_ms), frames * sweep.dt_ms
    spans = (
        f"The spikes run from {first_ms:g} to {last_ms:g} ms, and the recording from "
        f"{sweep.t0_ms:g} to {sweep.t0_ms + length_ms:g} ms."
    )
    if distinct > 1 and last_ms - first_ms < length_ms / 300:
        raise FactoryError(
            f"{label}: the times look like seconds, not milliseconds. {spans} Head the column "
            "time_s, or multiply it by 1000."
        )
    if (outside := distinct - len(trains.steps)) > distinct / 2:
        raise FactoryError(
            f"{label}: {outside:,} of {distinct:,} spikes lie outside the recording. {spans} "
            "Check `dt=`, whether the times are in ms or s, and that the clocks start together."
        )
    if outside:
        notes.append(f"{outside:,} spikes lie outside the recording, and were left out. {spans}")
    if given > distinct:
        notes.append(f"{given - distinct:,} repeated spike times were counted once.")
    return trains
