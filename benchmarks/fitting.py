"""The scoreboard of `factory fit`: real cells, published parameters, known truths, and BluePyOpt.

Every fit is the whole command, on one core, and its result is kept in the output folder. So the
benchmark can be stopped and resumed, and `--jobs` fits run side by side. The scores are computed in
`fit_scores.py` from `Simulator`'s traces, not taken from a fit's own report.

The ranges' widening was set on known cells with the seeds 100 to 115, so do not score on those.
"""

import json
import os
import shutil
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import factory
import fit_scores
import known_cells
import numpy as np
from common import ROOT, cpu_seconds, parser, print_header, print_row

SEEN = ("IV", "IDrest", "IDthresh", "APWaveform")
UNSEEN = ("APThreshold", "IDhyperpol", "sAHP")
JUNCTION_MV = 14
RECONSTRUCTED = "C060114A5"
NOISE_SEEN_SHARE = 0.6
OLM_HELD_OUT = (1, 4)  # the sweeps at -90 and 60 pA
SPINE_FACTOR = 1.9
KNOWN_CELLS, KNOWN_EVALUATIONS = 20, 8000

Result = dict[str, Any]


def fit(folder: Path, *arguments: object) -> float:
    """Return the command's CPU minutes. A fit that was cut short starts again, to be timed."""
    shutil.rmtree(folder / "fit", ignore_errors=True)
    command = [sys.executable, "-m", "factory", "fit", *arguments, "-o", folder / "fit"]
    return cpu_seconds([*map(str, command), "--workers=1"]) / 60


def responses(folder: Path, sweeps: list[factory.Sweep]) -> list[np.ndarray]:
    with factory.Simulator(folder / "fit", workers=1) as simulator:
        best = [prior.base for prior in simulator.priors]
        return [simulator.respond(best, [s.stimulus_na], s.dt_ms)[0][0] for s in sweeps]


def save_sweeps(path: Path, sweeps: list[factory.Sweep]) -> Path:
    names = [
        f"{kind}{n} ({units})"
        for kind, units in (("V", "mV"), ("I", "nA"))
        for n in range(len(sweeps))
    ]
    columns = [sweeps[0].time_ms, *(s.voltage_mv for s in sweeps), *(s.current_na for s in sweeps)]
    heading = ",".join(["time (ms)", *names])
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=heading, comments="")
    return path


def unseen_sweeps(cell: Path) -> list[factory.Sweep]:
    recording = factory.read_recording(cell, junction_potential=JUNCTION_MV)
    return [sweep for sweep in recording if sweep.protocol in UNSEEN]


def pyramid(cell: Path, options: list[str], folder: Path) -> Result:
    (seen := folder / "sweeps").mkdir(exist_ok=True)
    for path in cell.iterdir():
        if any(f"_{protocol}_" in path.name for protocol in SEEN):
            shutil.copyfile(path, seen / path.name)
    minutes = fit(folder, seen, f"--junction-potential={JUNCTION_MV}", *options)
    sweeps = unseen_sweeps(cell)
    return fit_scores.score(sweeps, responses(folder, sweeps)) | {"minutes": minutes}


def peer(cell: Path, ours: Path, folder: Path) -> Result:
    from bluepyopt_fit import evolve

    minutes = json.loads((ours / "result.json").read_text())["minutes"]
    seen = factory.read_recording(ours / "sweeps", junction_potential=JUNCTION_MV)
    sweeps = unseen_sweeps(cell)
    traces, evaluations = evolve(ours / "fit", seen, sweeps, 60 * minutes)
    return fit_scores.score(sweeps, traces) | {"evaluations": evaluations}


def noise(data: Path, folder: Path) -> Result:
    recordings = {path.stem: factory.read_recording(path) for path in sorted(data.glob("*.csv"))}
    paths = []
    for name, recording in recordings.items():
        seen = slice(int(NOISE_SEEN_SHARE * recording[0].samples))
        cut = [
            replace(s, voltage_mv=s.voltage_mv[seen], current_na=s.current_na[seen])
            for s in recording
        ]
        paths.append(save_sweeps(folder / f"{name}.csv", cut))
    minutes = fit(folder, *paths)
    factors = {
        name: fit_scores.coincidences(
            list(sweeps), responses(folder, list(sweeps)), NOISE_SEEN_SHARE
        )
        for name, sweeps in recordings.items()
    }
    return {"factors": factors, "minutes": minutes}


def interneuron(path: Path, folder: Path) -> Result:
    minutes = fit(folder, path, *(f"--hold-out={number}" for number in OLM_HELD_OUT))
    sweeps = list(factory.read_recording(path, sweeps=OLM_HELD_OUT))
    return fit_scores.score(sweeps, responses(folder, sweeps)) | {"minutes": minutes}


def published_cells(data: Path) -> list[dict[str, str]]:
    """Return the rows of the data's own table, for the pulse that the authors fitted."""
    lines = [
        line for line in (data / "SOURCES.md").read_text().splitlines() if "+200pA.csv |" in line
    ]
    keys = "file", "morphology", "onset", "cm", "rm", "ra"
    return [dict(zip(keys, line.strip("| ").split(" | "), strict=False)) for line in lines]


def passive(data: Path, cell: dict[str, str], folder: Path) -> Result:
    morphology = data / "morphologies" / cell["morphology"]
    settings = f"--set=cell.morphology={morphology}", f"--set=cell.spine_factor={SPINE_FACTOR}"
    minutes = fit(folder, data / cell["file"], "--recipe=passive", *settings)
    (sweep,) = factory.read_recording(data / cell["file"])
    # The authors leave out the 2 ms pulse and the next millisecond, or two in one cell.
    start_ms = float(cell["onset"]) + (4 if cell["file"].startswith("0603_cell03") else 3)
    decay = (sweep.time_ms >= start_ms) & (sweep.time_ms <= start_ms + 100)
    ours = factory.load_fit(folder / "fit").values
    theirs = {"cm": float(cell["cm"]), "ra": float(cell["ra"]), "g_leak": 1000 / float(cell["rm"])}
    theirs = ours | theirs | {"e_leak": -86.0, "bridge": 0.0, "electrode_tau": 0.0}
    with factory.Simulator(folder / "fit", workers=1) as simulator:
        rows = [list(ours.values()), list(theirs.values())]
        traces = simulator.respond(rows, [sweep.stimulus_na] * 2, sweep.dt_ms)
    errors_mv = [fit_scores.rms((trace[0] - sweep.voltage_mv)[decay]) for trace in traces]
    return {"rms_mv": errors_mv, "ours": ours, "theirs": theirs, "minutes": minutes}


def known(seed: int, folder: Path) -> Result:
    truth, sweeps = known_cells.record(seed)
    path = save_sweeps(folder / "cell.csv", sweeps)
    area = f"--set=cell.area={known_cells.AREA_UM2}"
    minutes = fit(folder, path, area, f"--evaluations={KNOWN_EVALUATIONS}")
    found = factory.load_fit(folder / "fit")
    held = {name: p["low"] <= truth[name] <= p["high"] for name, p in found.parameters.items()}
    determined = [name for name, p in found.parameters.items() if not p["undetermined"]]
    with factory.Simulator(folder / "fit", workers=1) as simulator:
        ends = [(p, found.parameters[p.name]) for p in simulator.priors]
    return {
        "held": held,
        "widths": [float(p.to_unit(own["high"]) - p.to_unit(own["low"])) for p, own in ends],
        "determined": determined,
        "grade": found.verdict["grade"],
        "minutes": minutes,
    }


def kept(folder: Path, work: Callable[[Path], Result]) -> Result:
    if not (path := folder / "result.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(work(folder)))
        print(f"{folder.name} is done", file=sys.stderr, flush=True)
    return json.loads(path.read_text())


def tasks(part: str, data: Path, output: Path) -> dict[str, Callable[[Path], Result]]:
    cells = {path.name.split("-")[0]: path for path in sorted(data.glob("sscx-l5pc/traces/*"))}
    morphology = f"--set=cell.morphology={data}/sscx-l5pc/morphologies/{RECONSTRUCTED}.asc"
    human = data / "eyal-human-passive"
    return {
        "pyramids": {name: partial(pyramid, path, []) for name, path in cells.items()},
        "bluepyopt": {
            n: partial(peer, path, output / f"pyramids-{n}") for n, path in cells.items()
        },
        "morphology": {RECONSTRUCTED: partial(pyramid, cells[RECONSTRUCTED], [morphology])},
        "noise": {"incf": partial(noise, data / "incf-2007-a")},
        "interneurons": {
            p.stem: partial(interneuron, p) for p in sorted(data.glob("olm-skinner/*.csv"))
        },
        "passive": {c["file"][:11]: partial(passive, human, c) for c in published_cells(human)},
        "known": {str(seed): partial(known, seed) for seed in range(KNOWN_CELLS)},
    }[part]


def print_scores(title: str, results: dict[str, Result]) -> None:
    last = "minutes" if all("minutes" in result for result in results.values()) else "evaluations"
    table = {n: [r[key] for key in (*fit_scores.MEASURES, last)] for n, r in results.items()}
    if len(table) > 2:
        table["Median"] = np.nanmedian(list(table.values()), axis=0).tolist()
    print_header(
        title, "Spike count", "Voltage (mV)", "Spike shape (mV)", last.replace("min", "CPU min")
    )
    for name, (count, voltage_mv, shape_mv, cost) in table.items():
        print_row(
            name, f"{100 * count:.1f} %", f"{voltage_mv:.2f}", f"{shape_mv:.2f}", f"{cost:.3g}"
        )


def print_noise(title: str, results: dict[str, Result]) -> None:
    (result,) = results.values()
    table = result["factors"] | {"Mean": np.mean(list(result["factors"].values()), axis=0)}
    print_header(
        f"{title}, {result['minutes']:.1f} CPU minutes", "Model", "Between repeats", "Ratio"
    )
    for name, (model, repeats) in table.items():
        print_row(name, f"{model:.2f}", f"{repeats:.2f}", f"{model / repeats:.2f}")


def print_passive(title: str, results: dict[str, Result]) -> None:
    print_header(title, "RMS (µV)", "Cm (µF/cm²)", "Rm (kΩ cm²)", "Ra (Ω cm)", "CPU minutes")
    for name, result in results.items():
        both = result["ours"], result["theirs"]
        print_row(
            name,
            " / ".join(f"{1000 * error_mv:.1f}" for error_mv in result["rms_mv"]),
            " / ".join(f"{values['cm']:.3f}" for values in both),
            " / ".join(f"{1 / values['g_leak']:.1f}" for values in both),
            " / ".join(f"{values['ra']:.0f}" for values in both),
            f"{result['minutes']:.1f}",
        )


def print_known(title: str, results: dict[str, Result]) -> None:
    cells = list(results.values())
    held = np.array([list(cell["held"].values()) for cell in cells])
    determined = [cell["held"][name] for cell in cells for name in cell["determined"]]
    worst = list(cells[0]["held"])[held.mean(axis=0).argmin()]
    print_header(title, "True values within the 90 % range")
    print_row(f"All {held.size:,}", f"{100 * held.mean():.0f} %")
    print_row(
        f"The {len(determined)} that are called determined", f"{100 * np.mean(determined):.0f} %"
    )
    print_row("The worst cell", f"{100 * held.mean(axis=1).min():.0f} %")
    print_row(f"The worst parameter, {worst}", f"{100 * held.mean(axis=0).min():.0f} %")
    not_bad = held[[cell["grade"] != "bad" for cell in cells]]
    print_row(f"The {len(not_bad)} fits that are not graded bad", f"{100 * not_bad.mean():.0f} %")
    width = np.median([cell["widths"] for cell in cells])
    print(f"\nThe median range covers {100 * width:.0f} % of its prior.")


PARTS = {
    "pyramids": ("Pyramids", print_scores),
    "interneurons": ("Interneurons", print_scores),
    "noise": ("Coincidence factors under noise", print_noise),
    "morphology": ("On its own morphology", print_scores),
    "passive": ("Human cells: ours / published", print_passive),
    "known": ("Known truth", print_known),
    "bluepyopt": ("BluePyOpt on NEURON", print_scores),
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}")
    options.add_argument("-o", "--output", type=Path, default=ROOT / ".cache/fitting")
    options.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    given = options.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A process for each task, since NEURON can hold only one cell and a task times its children.
    with ProcessPoolExecutor(given.jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        running: dict[str, dict[str, Any]] = {}
        for part in ["pyramids"] * ("bluepyopt" in given.parts) + given.parts:
            for pending in running["pyramids"].values() if part == "bluepyopt" else ():
                pending.result()  # the peer gets each cell's sweeps and time
            if part not in running:
                running[part] = {
                    name: pool.submit(kept, given.output / f"{part}-{name}", work)
                    for name, work in tasks(part, given.shared / "neurons", given.output).items()
                }
        for part, results in running.items():
            title, show = PARTS[part]
            show(title, {name: pending.result() for name, pending in results.items()})
            print()


if __name__ == "__main__":
    main()
