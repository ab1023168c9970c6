"""Reading one cell's files into checked and named sweeps."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from factory.recordings.checks.one_cell import check_files, check_folders, check_sweeps
from factory.recordings.checks.usable import usable_sweeps
from factory.recordings.checks.voltage_clamp import with_commands_of, with_holding
from factory.recordings.folders import find_files
from factory.recordings.formats.registry import ACQUISITION_FORMATS, TEXT_ENDINGS, read_file
from factory.recordings.pairing import Piece, pair_parts, with_current_of
from factory.recordings.protocols import with_names, with_protocols
from factory.recordings.recording import Hints, Recording
from factory.support.arguments import AnyPath, as_path, items_of, optional
from factory.support.errors import FactoryError, listing

Paths = AnyPath | Sequence[AnyPath]


def read_recording(
    source: Paths,
    *,
    sweeps: Sequence[int] = (),
    channel: int | None = None,
    units: str | None = None,
    dt: float | None = None,
    junction_potential: float = 0.0,
    current: AnyPath | None = None,
    clamp: str = "current",
    holding: float | None = None,
) -> Recording:
    """Read the sweeps of one cell.

    Args:
        source: A file, a folder, or several. Files that hold only a current are paired by their
            names with those that hold only a voltage.
        sweeps: The numbers of the sweeps to keep, in this order. By default all that can be used.
        channel: The channel of the voltage. By default the one that holds a cell's.
        units: Of the voltage, "mV", "V" or "uV", if the files lack them or are wrong.
        dt: The sampling interval in ms, likewise.
        junction_potential: In mV, subtracted from every voltage.
        current: A file with the injected current: one sweep for all, or one for each. In
            voltage clamp, a file with the command.
        clamp: "current" or "voltage". Sweeps of the other clamp are passed over. In voltage
            clamp, `channel` is that of the current.
        holding: In mV, added to a voltage command that is stored as a step from 0.

    Returns:
        A sequence of `Sweep`, each with a finite response. Its `notes` say what was assumed,
        changed or passed over. It has the methods `plot`, `to_csv` and `to_frame`.

    Raises:
        FactoryError: If a file is missing or damaged, no sweep can be used, or the sweeps are
            evidently of two cells or in wrong units.

    Examples:
        >>> recording = factory.read_recording("cell.csv", junction_potential=14)
        >>> len(recording), round(recording[0].voltage_mv[0]), float(recording[0].stimulus_na.min())
        (5, -82, -0.1)
    """
    hints = Hints.of(sweeps, channel, units, dt, junction_potential, clamp, holding)
    return read_sources(source, hints, optional(as_path, current, "current"))


def read_sources(
    source: Paths, hints: Hints, current: Path | None = None, one_cell: bool = True
) -> Recording:
    """Read as `read_recording` does. Without `one_cell`, files may be of different cells."""
    if not (items := items_of(source)):
        raise FactoryError("No file was given. Name a recording, or its folder.")
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise FactoryError(
            f"A recording is a file, a folder or a list of them, and not {type(source).__name__}."
        )
    given = [as_path(item, "source") for item in items]
    paths, notes = find_files(given, one_cell)
    if current:
        paths = [path for path in paths if path.resolve() != current.resolve()] or paths
    parts = _parts(paths, given, replace(hints, sweeps=()), notes)
    notes += _gathered_notes(parts)
    parts = pair_parts(parts, hints, notes)
    if current and hints.voltage_clamp:
        commands = read_file(current, Hints(dt_ms=hints.dt_ms, clamp="voltage"))
        parts = [replace(p, recording=with_commands_of(p.recording, commands)) for p in parts]
    elif current:
        # The units and the channel are about the voltage.
        stimulus = _part(current, Hints(dt_ms=hints.dt_ms))
        if not stimulus.has_current:
            raise FactoryError(f"`current=`: {current} holds no current.")
        parts = [replace(p, recording=with_current_of(p, stimulus, notes)) for p in parts]
    files = [part.recording for part in parts]
    if one_cell:
        check_files(files)

    home = given[0] if len(given) == 1 else Path(os.path.commonpath([p.absolute() for p in given]))
    sweeps = [sweep for file in files for sweep in file]
    recording = finish(Recording(home, sweeps, notes, files[0].channels), hints, one_cell)
    if hints.voltage_clamp:
        recording = with_holding(recording, hints.holding_mv)
    if one_cell:
        check_folders(recording, given)
    return recording


def read_channels(path: Path, hints: Hints, channels: tuple[int, ...]) -> Recording:
    """Read a field potential, with a sweep for each channel. Only ABF has sweeps as well."""
    is_abf = path.suffix.lower() == ".abf"
    if hints.channel is not None or hints.junction_mv or len(hints.sweeps) > is_abf:
        raise FactoryError(
            "For a field potential, choose with `channels=`. `channel=` and `junction_potential=` "
            "do not apply, and `sweeps=` takes one sweep of an ABF file."
        )
    hints = replace(hints, extracellular=True)
    if not is_abf:
        if channels and max(channels) >= (count := len(read_file(path, hints))):
            raise FactoryError(f"{path} has no channel {max(channels)}: the last is {count - 1}.")
        return read_sources(path, replace(hints, sweeps=channels))
    hints = replace(hints, sweeps=hints.sweeps or (0,))
    sweeps = [
        replace(read_sources(path, replace(hints, channel=channel)).sweeps[0], number=channel)
        for channel in channels or range(read_file(path, hints).channels)
    ]
    return Recording(path, sweeps)


def finish(recording: Recording, hints: Hints, one_cell: bool = True) -> Recording:
    """Choose, check, correct and name sweeps, whether they came from files or from arrays."""
    notes = list(recording.notes)
    chosen = recording.only(hints.sweeps) if hints.sweeps else recording
    sweeps = usable_sweeps(chosen.sweeps, hints, notes)
    if hints.junction_mv:
        sweeps = [
            s if s.voltage_mv is None else replace(s, voltage_mv=s.voltage_mv - hints.junction_mv)
            for s in sweeps
        ]
        notes.append(f"A junction potential of {hints.junction_mv:g} mV was subtracted.")
    named_protocols = {sweep.protocol for sweep in sweeps} - {""}
    sweeps = with_names(with_protocols(sweeps), named_protocols)
    if one_cell and hints.is_current_clamp:
        check_sweeps(sweeps, named_protocols)
    junction_mv = recording.junction_mv + hints.junction_mv
    return replace(
        recording, sweeps=sweeps, notes=list(dict.fromkeys(notes)), junction_mv=junction_mv
    )


def _parts(paths: list[Path], given: list[Path], hints: Hints, notes: list[str]) -> list[Piece]:
    """Beside a rig's own files, text that is no trace is a log, or a list of the sweeps."""
    has_rig_files = any(path.suffix.lower() in ACQUISITION_FORMATS for path in paths)
    parts = []
    for path in paths:
        try:
            parts.append(_part(path, hints))
        except FactoryError as error:
            if path in given or not (has_rig_files and path.suffix.lower() in TEXT_ENDINGS):
                raise
            notes.append(f"{path.name} was passed over: {error}")
    return parts


def _part(path: Path, hints: Hints) -> Piece:
    return Piece(str(path), path.stem, read_file(path, hints), str(path.parent))


def _gathered_notes(parts: list[Piece]) -> list[str]:
    """Return each note once, naming its files unless it is about all."""
    stems: dict[str, list[str]] = {}
    for part in parts:
        for note in part.recording.notes:
            stems.setdefault(note, []).append(part.stem)
    return [
        note if len(found) == len(parts) else f"{listing(found, 3)}: {note}"
        for note, found in stems.items()
    ]
