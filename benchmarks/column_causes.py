"""What makes a column differ from that of Baratham (2021), one change at a time.

It takes a folder of all the Blue Brain packages. Each run is kept in --folder, so it resumes. A
change that moves the baseline is followed by `tools/tune_column.py`, which looks at nothing else.
"""

import json
import subprocess
import sys
import tomllib
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from common import ROOT, parser, print_header, print_row
from factory.column_study.findings import find
from factory.engines.circuit.interface import Group
from factory.models import load_recipe
from factory.models.column import electrodes
from factory.models.column.anatomy import LAYERS, SLICES
from factory.models.column.column import BuiltColumn
from factory.models.column.preparation import prepare_column
from factory.models.column.simulation import Activity, Simulation
from factory.parallel.launch import available_cores

RATE_HZ, TRIALS = 35.0, 20
LARGE, SMALL, TUNING = 0.1, 0.04, 0.02  # fractions of the column


@dataclass(frozen=True)
class Change:
    keys: dict = field(default_factory=dict)
    fraction: float = SMALL
    is_grown: bool = False
    is_tuned_again: bool = False


PROXIMAL = {"synapses.sites": "proximal"}
THALAMUS = {"synapses.thalamic_layers": False, "weights.thalamic": 0.2}
PROTRUDING = {"cell.below_pia": False}
CODE = PROXIMAL | THALAMUS | PROTRUDING | {"stimulus.ramp": 15, "weights.spread": 0}
CHANGES = {
    "real": Change(fraction=LARGE),
    "grown": Change(fraction=LARGE, is_grown=True),
    "code": Change(CODE, is_tuned_again=True),
    "small": Change(),
    "by-layer": Change({"cell.grown": "by-layer"}, is_grown=True),
    "ramp": Change({"stimulus.ramp": 15}),
    "sites": Change(PROXIMAL, is_tuned_again=True),
    "thalamus": Change(THALAMUS, is_tuned_again=True),
    "protruding": Change(PROTRUDING),
}


@dataclass(frozen=True)
class WithAxonsApart(BuiltColumn):
    """Its probes hold the axons' part of the ECoG: by layer, by slice, and by layer with the stubs
    where NEURON draws them. So one run also gives what `record.axons = false` and
    `cell.axon_down = false` would, since neither changes the firing."""

    as_drawn: BuiltColumn | None = None

    PROBES = 2 * len(LAYERS) + SLICES

    def group(self, cells: range) -> Group:
        group, blueprint = super().group(cells), self.blueprint(cells.start)
        layer, depth, _ = np.unravel_index(group.owner, electrodes.CLASS_SHAPE)
        drawn = electrodes.contact_weights(
            self.as_drawn.recipe.record, self.census, cells, self.as_drawn.blueprint(cells.start)
        )
        parts = [
            weights * blueprint.in_axon * (label == number)
            for weights, label, count in (
                (group.weights[0], layer, len(LAYERS)),
                (group.weights[0], depth, SLICES),
                (drawn[0], layer, len(LAYERS)),
            )
            for number in range(count)
        ]
        return replace(group, weights=np.array([group.weights[0], *parts]))


def readings(activity: Activity) -> dict[str, Activity]:
    whole = activity.potentials_mv
    by_layer, by_depth, drawn = np.split(whole["probe"], [len(LAYERS), len(LAYERS) + SLICES])

    def with_layers(layers_mv: np.ndarray, **more: np.ndarray) -> Activity:
        changed = {"ecog": layers_mv.sum(axis=0)[None], "ecog_by_layer": layers_mv}
        return replace(activity, potentials_mv=whole | changed | more)

    without = whole["ecog_by_layer"] - by_layer
    return {
        "down": activity,
        "left out": with_layers(without, ecog_by_depth=whole["ecog_by_depth"] - by_depth),
        "as drawn": with_layers(without + drawn),
    }


def tuned_weights(keys: dict) -> dict:
    keys = keys | {"column.fraction": TUNING}
    flags = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
    command = [sys.executable, ROOT / "tools/tune_column.py", "--rounds=3", *flags]
    table = tomllib.loads(subprocess.check_output(command, text=True))["weights"]["background"]
    return {f"weights.background.{name}": weight_ns for name, weight_ns in table.items()}


def measure(change: Change, packages: Path) -> dict:
    keys = change.keys | ({} if change.is_grown else {"cell.path": str(packages)})
    if change.is_tuned_again:
        keys |= tuned_weights(keys)
    keys |= {"column.fraction": change.fraction, "duration": 300 * TRIALS}
    contacts = {"record.contacts": [[0, 0, 0]] * WithAxonsApart.PROBES}
    down, drawn = (
        prepare_column(load_recipe("column", keys | more), "vector")
        for more in (contacts, {"cell.axon_down": False})
    )
    column = WithAxonsApart(down.recipe, down.census, down.templates, as_drawn=drawn)
    with closing(Simulation(column, threads=available_cores())) as simulation:
        activity = simulation.run(np.array([RATE_HZ, 0, 0, 0, 0, 0]), 0, "Steps")
    found = {
        axons: find(column, {RATE_HZ: own}, RATE_HZ).metrics
        for axons, own in readings(activity).items()
    }
    return {"keys": keys, "metrics": found}


def print_result(name: str, axons: str, metrics: dict) -> None:
    layers, slices = (metrics[key]["shares"] for key in ("by_layer", "by_depth"))
    deep = sum(slices[name] for name in ("800-1000um", "1000-1200um", "1200-1400um"))
    rates_hz, (peak,) = metrics["baseline_rates_hz"].values(), metrics["series"]
    print_row(
        name,
        axons,
        f"{min(rates_hz):.1f} to {max(rates_hz):.1f}",
        f"{metrics['firing_peak_ms']['all']:.0f}",
        "{peak_hz:.0f} ({peak_z:.1f})".format(**peak),
        *(f"{100 * share:.0f}" for share in (*layers.values(), deep)),
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("packages", type=Path)
    options.add_argument("names", nargs="*", default=list(CHANGES), help=", ".join(CHANGES))
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/column-causes")
    given = options.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    print_header(
        "Change", "Axons", "Baseline (Hz)", "Firing peak (ms)", "Spectral peak (Hz, z)", *LAYERS,
        "800 to 1400 µm",
    )  # fmt: skip
    for name in given.names:
        if not (path := given.folder / f"{name}.json").exists():
            path.write_text(json.dumps(measure(CHANGES[name], given.packages)))
        for axons, metrics in json.loads(path.read_text())["metrics"].items():
            print_result(name, axons, metrics)


if __name__ == "__main__":
    main()
