"""The potential of a passive membrane after one synaptic event, under a noisy electrode."""

import numpy as np

TIME_MS = np.arange(200) * 0.5


def simulate(parameters, rng):
    since_ms = np.maximum(TIME_MS - 10, 0)
    rise = 1 - np.exp(-since_ms / parameters["tau_rise"])
    decay = np.exp(-since_ms / parameters["tau_decay"])
    noise_mv = rng.normal(0, 0.05, len(TIME_MS))
    return {"voltage": -65 + parameters["amplitude"] * rise * decay + noise_mv}
