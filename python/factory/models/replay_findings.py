"""What is said of a circuit's audit, from what `AuditableByReplay.replay` found."""

from typing import Any

import numpy as np


def describe_replay(finding: dict[str, Any]) -> str:
    """Describe a finding by its worst cell."""
    worst = max(finding["replayed"], key=lambda cell: (not cell["agrees"], cell["voltage_rms_mv"]))
    return (
        "cell {cell} ({class}) differs by {voltage_rms_mv:.2g} mV RMS between spikes and by "
        "{potential_error:.1%} in its part of the potential, with {spikes} spikes against "
        "{reference_spikes}"
    ).format(**worst)


def replay_failure(description: str) -> str:
    return (
        "The audit stopped the run: cells that were given their recorded input in NEURON did not "
        f"do what they had done on the vector engine ({description}). Run it in a new folder with "
        '`engine="neuron"`, or with other cells.'
    )


def summarise_replays(cells: list[dict[str, Any]]) -> dict[str, Any]:
    summary: dict[str, Any] = {"cells": len(cells)}
    for key in ("voltage_rms_mv", "potential_error"):
        values = [cell[key] for cell in cells]
        summary[key] = {"median": float(np.median(values)), "worst": max(values)}
    return summary
