"""A recording to try `factory fit` on: a simulated cell, with a bridge error and noise."""

from pathlib import Path

import numpy as np

from factory.generate.single import chosen_values
from factory.simulator import Simulator
from factory.support.files import replacing
from factory.support.randomness import stream

# Where it departs from the preset, at which a fit starts: more sag, and more adaptation.
TRUTH = {
    "bridge": 6,
    "g_leak": 0.035,
    "e_leak": -82,
    "g_hcn": 0.12,
    "g_sahp": 0.025,
    "g_mahp": 0.03,
}
STEPS_PA = (-300, -200, -100, 100, 200, 300, 400, 500, 600, 700)
_DT_MS, _NOISE_MV = 0.1, 0.2
_PHASES_MS = (50, 500, 200)  # before, during and after a step


def record_example(path: Path) -> None:
    shape = np.repeat([0.0, 1.0, 0.0], [round(phase_ms / _DT_MS) for phase_ms in _PHASES_MS])
    currents_pa = np.outer(STEPS_PA, shape)
    with Simulator("generic") as simulator:
        values = chosen_values(simulator.priors, TRUTH)
        voltages_mv = np.vstack(simulator.respond(values, list(currents_pa / 1000), _DT_MS))
    voltages_mv += stream(0).normal(0, _NOISE_MV, voltages_mv.shape)
    sweeps = range(len(STEPS_PA))
    heading = ["time (ms)", *(f"V{n} (mV)" for n in sweeps), *(f"I{n} (pA)" for n in sweeps)]
    table = np.column_stack([_DT_MS * np.arange(len(shape)), *voltages_mv, *currents_pa])
    with replacing(path) as partial:
        np.savetxt(partial, table + 0.0, "%.5g", ",", header=",".join(heading), comments="")
