"""Runs the fitted cell beside this file in plain NEURON. See README.md."""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np

HOME = Path(__file__).resolve().parent
HEADING = "time (ms),I (nA)"


def load_cell(library: str | None = None) -> tuple[Any, Any]:
    """NEURON's `h` and the cell. Without a `library`, the mechanisms are compiled here, once."""
    if not library and any(HOME.glob("*.mod")):
        if not any(HOME.glob("*/libnrnmech.*")):
            compiler = shutil.which("nrnivmodl", path=sysconfig.get_path("scripts")) or "nrnivmodl"
            subprocess.run([compiler], cwd=HOME, check=True, stdout=subprocess.DEVNULL)
        library = str(next(HOME.glob("*/libnrnmech.*")))
    os.environ.setdefault("NEURON_MODULE_OPTIONS", "-nogui")
    from neuron import h

    # NEURON has loaded them by itself if they were compiled in the working folder.
    if library and Path(library).resolve().parent.parent != Path.cwd().resolve():
        h.nrn_load_dll(library)
    h.load_file(str(HOME / "cell.hoc"))
    return h, h.FittedCell()


def simulate(h: Any, cell: Any, settings: dict, current_na: np.ndarray) -> np.ndarray:
    """The electrode's reading and the membrane's voltage in mV, for a current at every step."""
    sections = list(cell.all)
    stimulated, recorded = (
        sections[n](x) for n, x in (settings["stimulated"], settings["recorded"])
    )
    h.dt = settings["dt_ms"]
    settling = round(settings["settle_ms"] / h.dt)
    current_na = np.append(np.full(settling, current_na[0]), current_na)
    played = h.Vector(current_na)
    if settings["input_variable"]:
        played.play(getattr(stimulated, "_ref_" + settings["input_variable"]), h.dt)
    else:
        clamp = h.IClamp(stimulated)
        clamp.dur = 1e12
        played.play(clamp._ref_amp, h.dt)
    record = h.Vector().record(getattr(recorded, "_ref_" + settings["voltage_variable"]))
    h.finitialize(h.v_init)
    for _ in range(len(current_na) - 1):
        h.fadvance()
    membrane_mv = np.array(record)

    tau_ms = settings["electrode_tau_ms"]
    following = -math.expm1(-h.dt / tau_ms) if tau_ms else 1.0
    reading_mv = [membrane_mv[0]]
    for tip_mv in (membrane_mv[1:] + settings["bridge_mohm"] * current_na[:-1]).tolist():
        reading_mv.append(reading_mv[-1] + following * (tip_mv - reading_mv[-1]))
    return np.array([reading_mv, membrane_mv])[:, settling:]


def read_current_na(path: Path, dt_ms: float) -> np.ndarray:
    """The file's current in the middle of each step. Each sample is held until the next."""
    try:
        heading, *lines = path.read_text("utf-8-sig").splitlines()
        time_ms, current_na = np.loadtxt(lines, delimiter=",", unpack=True, ndmin=2)
        intervals_ms = np.diff(time_ms)
        is_even = intervals_ms.min() > 0 and np.ptp(intervals_ms) < 0.01 * intervals_ms.mean()
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {path} as two columns with the heading '{HEADING}': {error}")
    if heading.strip() != HEADING or not is_even:
        sys.exit(f"{path} needs the heading '{HEADING}', and evenly spaced times.")
    steps = math.ceil(len(time_ms) * intervals_ms.mean() / dt_ms - 1e-6)
    samples = ((np.arange(steps) + 0.5) * dt_ms / intervals_ms.mean() - 1e-6).astype(int)
    return current_na[np.minimum(samples, len(current_na) - 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("trace.csv"))
    parser.add_argument("--current", type=Path, default=HOME / "stimulus.csv", help=HEADING)
    parser.add_argument("--step", type=float, help="nA on top of --holding, in place of a file")
    parser.add_argument("--holding", type=float, default=0.0, help="nA")
    parser.add_argument("--start", type=float, default=100.0, help="ms")
    parser.add_argument("--stop", type=float, default=1100.0, help="ms")
    parser.add_argument("--duration", type=float, default=1400.0, help="ms")
    parser.add_argument("--library", help="the mechanisms, if they are compiled elsewhere")
    options = parser.parse_args()
    settings = json.loads((HOME / "settings.json").read_text())
    dt_ms = settings["dt_ms"]
    if options.step is None:
        current_na = read_current_na(options.current, dt_ms)
    else:
        current_na = np.full(round(options.duration / dt_ms), options.holding)
        current_na[round(options.start / dt_ms) : round(options.stop / dt_ms)] += options.step
    voltages_mv = simulate(*load_cell(options.library), settings, current_na)
    table = np.column_stack([dt_ms * np.arange(len(current_na)), *voltages_mv])
    heading = "time (ms),electrode (mV),membrane (mV)"
    np.savetxt(options.output, table, "%.9g", ",", header=heading, comments="")
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
