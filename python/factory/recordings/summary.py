"""What `factory inspect` says of a recording."""

from typing import Any

import numpy as np

from factory.recordings.protocols import repeats
from factory.recordings.recording import Recording
from factory.recordings.spikes import count_sweep_spikes


def summarise(recording: Recording) -> dict[str, Any]:
    """Each list has an entry for each sweep, except `repeats` and `notes`."""
    return {
        "kind": "recording",
        "clamp": recording[0].clamp,
        "dt_ms": recording[0].dt_ms,
        "sweeps": [sweep.number for sweep in recording],
        "names": [sweep.name for sweep in recording],
        "protocols": [sweep.protocol for sweep in recording],
        "files": [str(sweep.path) for sweep in recording],
        "sweep_dt_ms": [sweep.dt_ms for sweep in recording],
        "duration_ms": [sweep.duration_ms for sweep in recording],
        **_of_its_clamp(recording),
        "current_na": [_span(sweep.current_na) for sweep in recording],
        "repeats": [[s.name for s in group] for group in repeats(recording) if len(group) > 1],
        "junction_potential_mv": recording.junction_mv,
        "notes": recording.notes,
    }


def _of_its_clamp(recording: Recording) -> dict[str, list]:
    stimuli = [sweep.stimulus if sweep.has_stimulus else None for sweep in recording]
    spans = [_span(stimulus) for stimulus in stimuli]
    holding = [None if stimulus is None else float(stimulus[0]) for stimulus in stimuli]
    if recording[0].clamp == "voltage":
        return {"command_mv": spans, "holding_mv": holding}
    return {
        "first_mv": [round(float(sweep.response[0]), 2) for sweep in recording],
        "spikes": [count_sweep_spikes(sweep.response, sweep.dt_ms) for sweep in recording],
        "stimulus_na": spans,
        "holding_na": holding,
    }


def _span(values: np.ndarray | None) -> list[float] | None:
    return None if values is None else [float(values.min()), float(values.max())]
