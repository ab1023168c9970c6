"""Patch-clamp recordings, as labs keep them: a file, several files or a folder."""

from factory.recordings.formats.registry import READERS, read_file
from factory.recordings.protocols import repeats
from factory.recordings.reading import read_recording
from factory.recordings.recording import Hints, Recording, Sweep
from factory.recordings.sources import as_recording, require_commands, require_currents
from factory.recordings.spikes import count_sweep_spikes, find_sweep_spikes
from factory.recordings.summary import summarise

__all__ = [
    "READERS",
    "Hints",
    "Recording",
    "Sweep",
    "as_recording",
    "count_sweep_spikes",
    "find_sweep_spikes",
    "read_file",
    "read_recording",
    "repeats",
    "require_commands",
    "require_currents",
    "summarise",
]
