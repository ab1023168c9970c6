import numpy as np

TIME_MS = np.arange(50.0)


def simulate_batch(parameters, rngs):
    decay = np.exp(-TIME_MS / parameters["tau"][:, None])
    noise = np.array([rng.normal(0, 0.01, (2, len(TIME_MS))) for rng in rngs])
    return {"rate": decay[:, None] + noise, "charge": 1e-12 * decay[:, ::5].cumsum(axis=1)}
