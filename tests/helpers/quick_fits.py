"""A recording of a passive cell, and the settings that fit it in seconds."""

import shutil
import subprocess
import sys

import numpy as np

QUICK = {"recipe": "passive", "evaluations": 1200}
QUICK_FLAGS = "--recipe=passive", "--evaluations=1200"
TAU_MS, RESISTANCE_MOHM, BRIDGE_MOHM, REST_MV = 12.0, 120.0, 7.0, -68.0


def write_circuit(path, resistance_mohm=RESISTANCE_MOHM):
    """The closed form of an RC circuit behind a bridge error, with noise."""
    time_ms, rng = 0.2 * np.arange(1000), np.random.default_rng(0)
    is_on = (time_ms >= 20) & (time_ms < 120)
    charged = np.diff(
        [np.expm1(-np.clip(time_ms - t, 0, None) / TAU_MS) for t in (20, 120)], axis=0
    )[0]
    steps_na = np.array([-0.1, -0.06, -0.02, 0.02, 0.06])[:, None]
    voltages_mv = REST_MV + steps_na * (resistance_mohm * charged + BRIDGE_MOHM * is_on)
    voltages_mv += rng.normal(0, 0.1, voltages_mv.shape)
    heading = ["time (ms)", *(f"V{n} (mV)" for n in range(5)), *(f"I{n} (nA)" for n in range(5))]
    table = np.column_stack([time_ms, *voltages_mv, *(steps_na * is_on)])
    np.savetxt(path, table, "%.6g", ",", header=",".join(heading), comments="")
    return path


def run_exported(fit, folder, *flags):
    """A copy of `model/`, in a Python that cannot import this package."""
    home = shutil.copytree(fit.folder / "model", folder / "model")
    program = "import sys; sys.modules['factory'] = None; import run; run.main()"
    subprocess.run([sys.executable, "-c", program, *map(str, flags)], cwd=home, check=True)
    return np.loadtxt(home / "trace.csv", delimiter=",", skiprows=1, usecols=1)
