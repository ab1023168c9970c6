"""What `factory inspect` says of a recording."""

from typing import Any

import numpy as np

from factory.recordings.protocols import repeats
from factory.recordings.recording import Recording
from factory.recordings.spikes import count_sweep_spikes


def summarise(recording: Recording) -> dict[str, Any]:
    """Lists have an entry for each sweep, except `repeats` and `notes`. `dt_ms` is the first's."""
    voltages = [np.asarray(sweep.voltage_mv) for sweep in recording]
    stimuli = [None if sweep.current_na is None else sweep.stimulus_na for sweep in recording]
    return {
        "kind": "recording",
        "dt_ms": recording[0].dt_ms,
        "sweeps": [sweep.number for sweep in recording],
        "names": [sweep.name for sweep in recording],
        "protocols": [sweep.protocol for sweep in recording],
        "files": [str(sweep.path) for sweep in recording],
        "sweep_dt_ms": [sweep.dt_ms for sweep in recording],
        "duration_ms": [sweep.duration_ms for sweep in recording],
        "first_mv": [round(float(voltage[0]), 2) for voltage in voltages],
        "spikes": [
            count_sweep_spikes(v, s.dt_ms) for v, s in zip(voltages, recording, strict=True)
        ],
        "current_na": [_span(sweep.current_na) for sweep in recording],
        "stimulus_na": [_span(stimulus) for stimulus in stimuli],
        "holding_na": [None if stimulus is None else float(stimulus[0]) for stimulus in stimuli],
        "repeats": [[s.name for s in group] for group in repeats(recording) if len(group) > 1],
        "junction_potential_mv": recording.junction_mv,
        "notes": recording.notes,
    }


def _span(values: np.ndarray | None) -> list[float] | None:
    return None if values is None else [float(values.min()), float(values.max())]
