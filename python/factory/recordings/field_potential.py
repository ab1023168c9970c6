"""A field potential, recorded on several channels at once."""

from dataclasses import replace
from pathlib import Path

from factory.recordings.formats.registry import read_file
from factory.recordings.reading import read_sources
from factory.recordings.recording import Hints, Recording
from factory.support.errors import FactoryError


def read_channels(path: Path, hints: Hints, channels: tuple[int, ...]) -> Recording:
    """Return a sweep for each of these channels, or for all. Only ABF has sweeps as well."""
    is_abf = path.suffix.lower() == ".abf"
    if hints.channel is not None or hints.junction_mv or len(hints.sweeps) > is_abf:
        raise FactoryError(
            "For a field potential, choose with `channels=`. `channel=` and `junction_potential=` "
            "do not apply, and `sweeps=` takes one sweep of an ABF file."
        )
    hints = replace(hints, extracellular=True)
    if not is_abf:
        count = len(read_file(path, hints).sweeps) if channels else 0
        if channels and max(channels) >= count:
            raise FactoryError(f"{path} has no channel {max(channels)}: the last is {count - 1}.")
        return read_sources(path, replace(hints, sweeps=channels))
    hints = replace(hints, sweeps=hints.sweeps or (0,))
    sweeps = [
        replace(read_sources(path, replace(hints, channel=channel)).sweeps[0], number=channel)
        for channel in channels or range(read_file(path, hints).channels)
    ]
    return Recording(path, sweeps)
