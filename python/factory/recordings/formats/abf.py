"""Axon Binary Format, through pyABF."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from factory.recordings.checks.voltage_clamp import is_clamped
from factory.recordings.formats.abf_command import Output, UnknownCommand, command, read_outputs
from factory.recordings.formats.multichannel import (
    Channel,
    as_clamped_sweeps,
    as_sweeps,
    choose_clamp,
    choose_current,
    choose_voltage,
    correlation,
)
from factory.recordings.recording import Hints, Recording
from factory.signals.units import TO_MV, TO_NA
from factory.support.errors import FactoryError

_NO_PROTOCOL = ("None", "", "(untitled)")
_AGREEMENT = 0.1  # of the command's range, by which a monitor may differ from it
_NOTABLE_OFFSET_NA = 0.01
_LEAST_SWING_MV = 3.0  # a clamp holds the voltage closer than this


def read_abf(path: Path, hints: Hints) -> Recording:
    import pyabf

    abf = pyabf.ABF(str(path))
    channels, outputs = _channels(abf), read_outputs(path, abf)
    read = _in_voltage_clamp if hints.voltage_clamp else _in_current_clamp
    recording = read(path, abf, channels, outputs, hints)
    protocol = "" if abf.protocol in _NO_PROTOCOL else abf.protocol
    return replace(
        recording,
        sweeps=[replace(sweep, protocol=protocol) for sweep in recording],
        recorded_at=abf.abfDateTime if abf.abfDateTime.year > 1980 else None,
    )


def _in_current_clamp(
    path: Path, abf: Any, channels: list[Channel], outputs: list[Output], hints: Hints
) -> Recording:
    chosen = choose_voltage(path, channels, hints)
    measured = choose_current(channels, chosen)
    is_free = hints.intracellular and not hints.units
    if is_free and measured is not None and _is_held(abf, channels, chosen, outputs):
        chosen, measured = measured, None
    recording = as_sweeps(path, channels, chosen, measured, hints)
    if hints.intracellular and recording[0].voltage_mv is not None:
        recording = _with_command(recording, abf, _injecting(outputs, chosen), measured)
    return recording


def _in_voltage_clamp(
    path: Path, abf: Any, channels: list[Channel], outputs: list[Output], hints: Hints
) -> Recording:
    """A file in current clamp gives only its voltages, and so is refused or passed over later."""
    unclamped = _in_current_clamp(path, abf, channels, outputs, Hints(dt_ms=hints.dt_ms))
    currents = [place for place, channel in enumerate(channels) if channel.to_na]
    is_free = not any(
        s.voltage_mv is None or is_clamped(s.voltage_mv, s.current_na, s.dt_ms) for s in unclamped
    )
    # With two electrodes, one may be in each clamp.
    if not currents or (is_free and (hints.channel is None or len(currents) < 2)):
        return replace(unclamped, sweeps=[replace(sweep, current_na=None) for sweep in unclamped])
    chosen = choose_clamp(path, channels, hints)
    recording = as_clamped_sweeps(path, channels, chosen, hints)
    output = next((o for o in outputs if o.number == currents.index(chosen)), None)
    if output and output.units.lower() in TO_NA:
        raise FactoryError(
            f"{path}: its output {output.number} is in {output.units}, so channel {chosen} "
            "was not recorded in voltage clamp. Choose another file, or `channel=`."
        )
    if not (output and (to_mv := hints.to_mv(output.units))):
        return recording
    try:
        told = command(abf, output, [sweep.samples for sweep in recording])
    except UnknownCommand as reason:
        return replace(recording, notes=[*recording.notes, f"The command is unknown: {reason}."])
    notes = [note for note in recording.notes if not note.startswith("The command is")]
    if recording[0].voltage_mv is not None:
        monitored_mv = np.concatenate([sweep.voltage_mv for sweep in recording])
        apart_mv = monitored_mv - to_mv * np.concatenate(told)
        is_a_cells = np.percentile(monitored_mv, 20) < -20
        if is_a_cells and np.percentile(np.abs(apart_mv), 95) > _LEAST_SWING_MV:
            note = "The command in the header differs from that voltage, and was not used."
            return replace(recording, notes=[*recording.notes, note])
    if len(currents) > 1:
        notes.append(f"The command is that of output {output.number}.")
    sweeps = [
        replace(sweep, voltage_mv=to_mv * values, clamp="voltage")
        for sweep, values in zip(recording, told, strict=True)
    ]
    return replace(recording, sweeps=sweeps, notes=notes)


def _channels(abf: Any) -> list[Channel]:
    lengths = [abf.sweepPointCount] * abf.sweepCount
    stored = getattr(getattr(abf, "_synchArraySection", None), "lLength", [])
    if abf.sweepCount > 1 and len(set(stored)) > 1:
        lengths = [length // abf.channelCount for length in stored]
    ends = np.cumsum(lengths)
    # pyABF rounds the rate down to whole hertz.
    if abf.abfVersion["major"] == 1:
        interval_us = abf._headerV1.fADCSampleInterval * abf.channelCount
    else:
        interval_us = abf._protocolSection.fADCSequenceInterval
    dt_ms = float(f"{interval_us / 1000:.7g}")
    return [
        Channel(name, units, dt_ms, np.split(values[: ends[-1]], ends[:-1]))
        for name, units, values in zip(abf.adcNames, abf.adcUnits, abf.data, strict=True)
    ]


def _is_held(abf: Any, channels: list[Channel], chosen: int, outputs: list[Output]) -> bool:
    """Return whether the voltage echoes a clamp. The header's units are often wrong."""
    ours = channels[chosen]
    commands = [output for output in outputs[:1] if output.units.lower() in TO_MV]
    if not (ours.to_mv and channels[0].to_na and commands):
        return False
    voltage_mv = np.concatenate(ours.scaled(ours.to_mv))
    if np.ptp(np.percentile(voltage_mv, [0.01, 99.99])) < _LEAST_SWING_MV:
        return True
    if np.percentile(voltage_mv, 20) > -20:
        return True  # an input that is no cell's
    try:
        told = np.concatenate(command(abf, commands[0], ours.lengths))
    except UnknownCommand:
        return False
    told_mv = told * TO_MV[commands[0].units.lower()]
    return bool((voltage_mv - told_mv).std() < 0.25 * told_mv.std())


def _injecting(outputs: list[Output], channel: int) -> Output | None:
    """Return the current output that is in use, or else the one numbered as the channel."""
    currents = [output for output in outputs if output.units.lower() in TO_NA]
    playing = [output for output in currents if output.source]
    if len(playing) == 1:
        return playing[0]
    return next((output for output in playing or currents if output.number == channel), None)


def _with_command(
    recording: Recording, abf: Any, output: Output | None, measured: int | None
) -> Recording:
    """The command is free of noise, so it is taken unless the measured current contradicts it."""
    if output is None:
        return recording
    try:
        told = command(abf, output, [sweep.samples for sweep in recording])
    except UnknownCommand as reason:
        return replace(recording, notes=[*recording.notes, f"The command is unknown: {reason}."])
    commands_na = [values * TO_NA[output.units.lower()] for values in told]
    told_na = np.concatenate(commands_na)
    voltage_mv = np.concatenate([sweep.voltage_mv for sweep in recording])
    notes = [note for note in recording.notes if not note.startswith("The current is")]
    if measured is not None:
        measured_na = np.concatenate([sweep.current_na for sweep in recording])
        offset_na = float(np.median(measured_na - told_na))
        if not _agree(told_na, measured_na - offset_na):
            # Unless the voltage follows it, that channel is another electrode's, or is idle.
            follows = correlation(voltage_mv, measured_na)
            if follows > max(0.2, correlation(voltage_mv, told_na) + 0.02):
                note = (
                    f"The command in the header differs from channel {measured}, and was not used."
                )
                return replace(recording, notes=[*recording.notes, note])
            notes.append(f"The current is the command, from which channel {measured} differs.")
        elif abs(offset_na) > _NOTABLE_OFFSET_NA:
            notes.append(
                f"The current is the command. Channel {measured} measures {1000 * offset_na:+.0f} "
                "pA beside it: the amplifier's own holding current, or an offset."
            )
    if output.lists:
        notes.append("The command follows the file's user list.")
    sweeps = [replace(s, current_na=i) for s, i in zip(recording, commands_na, strict=True)]
    return replace(recording, sweeps=sweeps, notes=notes)


def _agree(told_na: np.ndarray, measured_na: np.ndarray) -> bool:
    """Compare medians, as spikes mark the monitor, with the command on and with it off."""
    departure_na = np.abs(told_na - np.median(told_na))
    errors_na = measured_na - told_na
    tolerance_na = _AGREEMENT * np.ptp(told_na) + 0.01
    is_on = departure_na > departure_na.max() / 2
    if is_on.any() and np.median(np.abs(errors_na[is_on])) > tolerance_na:
        return False
    noise_na = np.median(np.abs(errors_na))
    return bool(np.mean(np.abs(errors_na) > tolerance_na + 6 * noise_na) < 0.01)
