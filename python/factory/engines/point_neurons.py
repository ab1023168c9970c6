"""The point neurons of Fiers (2024), and their Poisson inputs. `cpp/spiking` takes the steps."""

from typing import Literal

import numpy as np

from factory import _core
from factory.signals.trains import Trains

DT_MS = 0.1

Neuron = Literal["adex", "izhikevich"]
SPANS_MV = {"adex": (-65.0, 40.0), "izhikevich": (-60.0, 35.0)}  # at rest, and at a spike's peak


def poisson_trains(counts: np.ndarray, steps: int, seed: int) -> Trains:
    """Given its count, a Poisson train's spikes are uniform in time."""
    starts = Trains.of_counts(counts, np.zeros(0), DT_MS).starts
    return Trains(starts, _core.scatter_spikes(starts, steps, seed), DT_MS)


def drive_neuron(
    neuron: Neuron, inputs: Trains, weights_ns: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mV after each step, and the steps of the spikes. Inhibition is negative."""
    return _core.drive_neuron(neuron == "adex", inputs.starts, inputs.steps, weights_ns, steps)
