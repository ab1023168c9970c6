"""Recordings of cells whose parameters are known: draws from the whole prior of `generic`."""

import factory
import numpy as np
from fit_scores import spikes

AREA_UM2 = 20_000
NOISE_MV, DT_MS = 0.3, 0.1
STEPS_NA = (-0.3, -0.15, 0.1, 0.25, 0.4, 0.55, 0.7, 0.9)


def step_na(amplitude_na: float) -> np.ndarray:
    return np.repeat([0, amplitude_na, 0], np.round(np.array([50, 600, 250]) / DT_MS).astype(int))


def is_alive(traces_mv: list[np.ndarray]) -> bool:
    """Return whether a cell is quiet at rest, and fires a train of full spikes with no block."""
    counts = [len(spikes(trace_mv, DT_MS)) for trace_mv in traces_mv]
    strongest_mv = traces_mv[-1]
    return bool(
        not any(counts[:2])
        and all(-90 < trace_mv[:400].mean() < -55 and trace_mv[-1] < -55 for trace_mv in traces_mv)
        and 6 <= counts[-1] <= 60
        and counts[-1] >= counts[-2] >= counts[-3] >= 2
        and strongest_mv[4500:6500].max() > 0
    )


def record(seed: int) -> tuple[dict[str, float], list[factory.Sweep]]:
    """Record the first living cell among the seed's draws, with a bridge error and noise."""
    currents_na, rng = [step_na(amplitude) for amplitude in STEPS_NA], np.random.default_rng(seed)
    with factory.Simulator("generic", overrides={"cell.area": AREA_UM2}, workers=1) as simulator:
        for values in simulator.sample(1000, seed):
            traces_mv = [trace[0] for trace in simulator.respond(values, currents_na, DT_MS)]
            if is_alive(traces_mv):
                break
        truth = {prior.name: float(v) for prior, v in zip(simulator.priors, values, strict=True)}
    sweeps = [
        factory.Sweep(number, DT_MS, trace_mv + rng.normal(0, NOISE_MV, len(trace_mv)), current_na)
        for number, (trace_mv, current_na) in enumerate(zip(traces_mv, currents_na, strict=True))
    ]
    return truth, sweeps
