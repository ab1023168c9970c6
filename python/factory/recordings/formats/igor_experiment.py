"""Packed Igor experiments, through igor2, which Neo also uses for them.

Their waves are taken as the files of a folder would be, and paired by their names.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from factory.recordings.formats.igor import read_wave, wave_name
from factory.recordings.pairing import Piece, pair_parts
from factory.recordings.recording import Hints, Recording
from factory.support.errors import FactoryError, listing

_FEWEST_SAMPLES = 100  # a shorter wave holds results or settings


def read_igor_experiment(path: Path, hints: Hints) -> Recording:
    from igor2 import packed

    try:
        _, folders = packed.load(str(path))
    except ValueError:  # one that was saved on a processor of the other byte order
        _, folders = packed.load(str(path), initial_byte_order=">")
    parts, passed, errors = [], [], []
    for folder, wave in _waves(folders["root"], "root"):
        if len(wave["wData"]) < _FEWEST_SAMPLES:
            continue
        name = wave_name(wave)
        try:
            parts.append(Piece(f"{path}, wave {name}", name, read_wave(path, wave, hints), folder))
        except FactoryError as error:
            passed.append(name)
            errors.append(f"Of the wave {name}: {error}")
    if not parts:
        raise FactoryError(f"{path} has no wave that is a sweep. {''.join(errors[:1])}".strip())

    notes = [note for part in parts for note in part.recording.notes]
    if passed:
        notes.append(f"Passed over, for unknown units or times: the waves {listing(passed)}.")
    parts = pair_parts(parts, hints, notes)
    sweeps = [
        replace(
            sweep, name=part.stem if len(part.recording) == 1 else f"{part.stem} {sweep.number}"
        )
        for part in parts
        for sweep in part.recording
    ]
    if len({sweep.number for sweep in sweeps}) < len(sweeps):
        sweeps = [replace(sweep, number=number) for number, sweep in enumerate(sweeps)]
    return Recording(path, sweeps, list(dict.fromkeys(notes)))


def _waves(folder: dict[Any, Any], name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, item in folder.items():
        if isinstance(item, dict) and key != b"Packages":  # where Igor's tools keep their own
            yield from _waves(item, f"{name}:{key!r}")
        elif hasattr(item, "wave"):
            yield name, item.wave["wave"]
