"""Checks any hoc or Python models against plain NEURON: published_models.py RECIPE...

The reference loads a model's files, zeroes its clamps, sets the parameters, calls its init() and
takes fixed steps. Only the places of the files, the compiled mechanisms and a stated temperature
come from the package. A recipe's parameters must scale variables of the region `all`, and each is
taken at 0.8 of the way through its range. Its one site must be a section's name.
"""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import fit_scores
import numpy as np
from common import print_header, print_row
from factory import FactoryError, Sweep
from factory.cells.mechanisms import compile_mechanisms
from factory.models import load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows

PLACE_IN_RANGE = 0.8


def plain_neuron(recipe: CellRecipe, model: CellModel, values: np.ndarray) -> np.ndarray:
    source, scaled = model.source, []
    for rule, value in zip(recipe.parameters.values(), values, strict=True):
        for region, *mechanism, name in (target.split(".") for target in rule.targets):
            if (region, rule.mode, rule.factor) != ("all", "scale", 1):
                raise FactoryError(f"{rule.targets} does not scale a variable of `all`.")
            scaled.append(("".join(mechanism), name, value))
    keys = recipe.cell.model_dump(mode="json")
    with tempfile.TemporaryDirectory() as scratch:
        job = {
            "library": source.mod_files and str(compile_mechanisms(source.mod_files).binary),
            "folder": str(source.files.working_folder),
            "files": [
                (str(p), str(source.files.folder_to_load(p)))
                for p in (*recipe.cell.load, source.path)
            ],
            "template": keys["template"],
            "arguments": keys["arguments"] or [keys["morphology"]] * bool(keys["morphology"]),
            "setup": keys["setup"],
            "celsius": model.ask_neuron("conditions", values)["celsius"],
            "scaled": scaled,
            "site": recipe.record.sites[0],
            "dt": recipe.dt,
            "current_na": model.constants["stimulus"].values[0].tolist(),
            "output": f"{scratch}/trace.npy",
        }
        Path(scratch, "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-B", Path(__file__).with_name("plain_neuron.py"), "job.json"]
        done = subprocess.run(
            command, cwd=scratch, capture_output=True, text=True, errors="replace"
        )
        if not Path(job["output"]).exists():
            raise FactoryError(f"Plain NEURON failed: {done.stderr[-400:]}")
        return np.load(job["output"])


def check(path: Path) -> list[object]:
    recipe = load_recipe(path)
    with closing(CellModel(recipe, "auto")) as model:
        values = np.array([p.from_unit(np.array(PLACE_IN_RANGE)) for p in model.design.parameters])
        row = Rows.of(values[None])
        plain_mv = plain_neuron(recipe, model, values)
        batches = [model.simulate_reference(row), *[model.simulate(row)] * model.has_reference]
    cells: list[object] = [len(fit_scores.spikes(plain_mv, recipe.dt))]
    for batch in batches:
        ours_mv = batch.signals["voltage"][0, 0]
        spikes = fit_scores.spikes(ours_mv, recipe.dt)
        error_mv = fit_scores.voltage_error_mv(Sweep(0, recipe.dt, plain_mv), ours_mv)
        cells.append(batch.reasons[0] or f"{error_mv:.4f}, {len(spikes)}")
    return cells + [model.obstacle] * (not model.has_reference)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("recipes", nargs="+", type=Path)
    logging.disable(logging.WARNING)
    print_header(
        "Model", "Spikes in plain NEURON", "NEURON engine: mV RMS, spikes", "Vector engine"
    )
    for path in options.parse_args().recipes:
        try:
            print_row(path.stem, *check(path))
        except FactoryError as error:
            print_row(path.stem, "", " ".join(str(error).split()), "")


if __name__ == "__main__":
    main()
