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
HEADINGS = {"current": "time (ms),I (nA)", "voltage": "time (ms),command (mV)"}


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


def simulate(h: Any, cell: Any, settings: dict, stimulus: np.ndarray) -> np.ndarray:
    """The electrode's reading and the membrane's voltage in mV, for a stimulus at every step.

    The stimulus is in nA and the reading in mV; or in voltage clamp, the other way round.
    """
    sections = list(cell.all)
    stimulated, recorded = (
        sections[n](x) for n, x in (settings["stimulated"], settings["recorded"])
    )
    h.dt = settings["dt_ms"]
    settling = round(settings["settle_ms"] / h.dt)
    stimulus = np.append(np.full(settling, stimulus[0]), stimulus)
    played = h.Vector(stimulus)
    clamp_na = None
    if "series_resistance_mohm" in settings:
        clamp = h.SEClamp(stimulated)
        clamp.dur1, clamp.rs = 1e12, settings["series_resistance_mohm"]
        played.play(clamp._ref_amp1, h.dt)
        clamp_na = h.Vector().record(clamp._ref_i)
    elif settings["input_variable"]:
        played.play(getattr(stimulated, "_ref_" + settings["input_variable"]), h.dt)
    else:
        clamp = h.IClamp(stimulated)
        clamp.dur = 1e12
        played.play(clamp._ref_amp, h.dt)
    record = h.Vector().record(getattr(recorded, "_ref_" + settings["voltage_variable"]))
    h.finitialize(h.v_init)
    for _ in range(len(stimulus) - 1):
        h.fadvance()
    membrane_mv = np.array(record)

    tau_ms = settings["electrode_tau_ms"]
    following = -math.expm1(-h.dt / tau_ms) if tau_ms else 1.0
    measured = membrane_mv if clamp_na is None else np.array(clamp_na)
    reading = [measured[0]]
    for unfiltered in (measured[1:] + settings["bridge_mohm"] * stimulus[:-1]).tolist():
        reading.append(reading[-1] + following * (unfiltered - reading[-1]))
    return np.array([reading, membrane_mv])[:, settling:]


def read_stimulus(path: Path, dt_ms: float, wanted: str) -> np.ndarray:
    """The file's stimulus in the middle of each step. Each sample is held until the next."""
    try:
        heading, *lines = path.read_text("utf-8-sig").splitlines()
        time_ms, stimulus = np.loadtxt(lines, delimiter=",", unpack=True, ndmin=2)
        intervals_ms = np.diff(time_ms)
        is_even = intervals_ms.min() > 0 and np.ptp(intervals_ms) < 0.01 * intervals_ms.mean()
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {path} as two columns with the heading '{wanted}': {error}")
    if heading.strip() != wanted or not is_even:
        sys.exit(f"{path} needs the heading '{wanted}', and evenly spaced times.")
    steps = math.ceil(len(time_ms) * intervals_ms.mean() / dt_ms - 1e-6)
    samples = ((np.arange(steps) + 0.5) * dt_ms / intervals_ms.mean() - 1e-6).astype(int)
    return stimulus[np.minimum(samples, len(stimulus) - 1)]


def main() -> None:
    settings = json.loads((HOME / "settings.json").read_text())
    clamp = "voltage" if "series_resistance_mohm" in settings else "current"
    imposed, measured = ("mV", "nA") if clamp == "voltage" else ("nA", "mV")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("trace.csv"))
    parser.add_argument(
        "--current", "--command", type=Path, default=HOME / "stimulus.csv", help=HEADINGS[clamp]
    )
    parser.add_argument(
        "--step", type=float, help=f"{imposed} on top of --holding, in place of a file"
    )
    parser.add_argument(
        "--holding", type=float, default=-70.0 if clamp == "voltage" else 0.0, help=imposed
    )
    parser.add_argument("--start", type=float, default=100.0, help="ms")
    parser.add_argument("--stop", type=float, default=1100.0, help="ms")
    parser.add_argument("--duration", type=float, default=1400.0, help="ms")
    parser.add_argument("--library", help="the mechanisms, if they are compiled elsewhere")
    options = parser.parse_args()
    dt_ms = settings["dt_ms"]
    if options.step is None:
        stimulus = read_stimulus(options.current, dt_ms, HEADINGS[clamp])
    else:
        stimulus = np.full(round(options.duration / dt_ms), options.holding)
        stimulus[round(options.start / dt_ms) : round(options.stop / dt_ms)] += options.step
    traces = simulate(*load_cell(options.library), settings, stimulus)
    table = np.column_stack([dt_ms * np.arange(len(stimulus)), *traces])
    heading = f"time (ms),electrode ({measured}),membrane (mV)"
    np.savetxt(options.output, table, "%.9g", ",", header=heading, comments="")
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
