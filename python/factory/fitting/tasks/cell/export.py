"""The fitted cell as a folder that plain NEURON runs, and the check that it does."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from factory._core import spike_times
from factory.cells.mechanisms import compile_mechanisms
from factory.fitting.folder import INCOMPLETE_MODEL_FOLDER, MODEL_FOLDER, STIMULUS_FILE
from factory.fitting.tasks.cell.scores import quiet_samples, rms
from factory.models.cell.model import CellModel
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows
from factory.support.progress import log

_TOLERANCE_MV = 0.1  # RMS, away from the spikes
_ENGINE_TOLERANCE_MV = 1.0  # float32 moves the late spikes of a long train a little
# For a clamp's current, as shares of its standard deviation. The floor is for a cell at rest.
_TOLERANCE_SHARE, _ENGINE_TOLERANCE_SHARE, _FLOOR_NA = 0.002, 0.02, 0.001

_TEMPLATES = Path(__file__).parents[2] / "exported"


def export_model(
    folder: Path,
    recipe: CellRecipe,
    model: CellModel,
    values: np.ndarray,
    threshold_mv: float | None,
) -> dict[str, Any]:
    """Write `folder/model`, and return how it compares with the fit under its stimulus.

    `threshold_mv` is that of a spike, and None in voltage clamp. An export that runs but is not
    the fitted cell gets another name, so that nobody takes it for that.
    """
    home = folder / MODEL_FOLDER
    home.mkdir()
    cell = model.as_hoc(values)
    (home / "cell.hoc").write_text(cell.text, "ascii")
    library = compile_mechanisms(model.source.mod_files) if model.source.mod_files else None
    for path in library.folder.glob("*.mod") if library else ():
        shutil.copyfile(path, home / path.name)
    pipette = model.pipette_of(values)
    settings = cell.sites | {"dt_ms": recipe.dt, "settle_ms": recipe.settle}
    settings["bridge_mohm"] = float(pipette.bridge_mohm[0])
    settings["electrode_tau_ms"] = float(pipette.tau_ms[0])
    if pipette.series_mohm is not None:
        settings["series_resistance_mohm"] = float(pipette.series_mohm[0])
    (home / "settings.json").write_text(json.dumps(settings, indent=1))
    for path in (_TEMPLATES / "run.py", _TEMPLATES / "README.md", folder / STIMULUS_FILE):
        shutil.copyfile(path, home / path.name)

    theirs = _run(home, library.binary if library else None)
    result: dict[str, Any] = {"agrees": False, "left_out": cell.left_out}
    if isinstance(theirs, str):
        result["error"] = theirs
    else:
        row, signal = Rows.of(values[None]), model.design.signals[0]
        neurons = model.simulate_reference(row).signals[signal.name][0, 0]
        result |= _compare(neurons, theirs, recipe.dt, threshold_mv)
        if not result["agrees"]:
            home = home.rename(folder / INCOMPLETE_MODEL_FOLDER)
        if model.needs_audit:
            vectors = model.simulate(row).signals[signal.name][0, 0]
            measure = f"rms_{signal.units.lower()}"
            engines = _compare(vectors, neurons, recipe.dt, threshold_mv)
            result[f"vector_{measure}"] = engines.get(measure)
            result["agrees"] &= not engines_differ(result)
    result["folder"] = home.name
    if not result["agrees"]:
        log.warning(f"{home}: {describe_export(result)}")
    return result


def engines_differ(result: dict[str, Any]) -> bool:
    """Return whether the vector engine, on which the search ran, departs from NEURON."""
    if "vector_rms_na" in result:
        most_na = _FLOOR_NA + _ENGINE_TOLERANCE_SHARE * result.get("size_na", 0)
        return result["vector_rms_na"] is None or result["vector_rms_na"] > most_na
    rms_mv = result.get("vector_rms_mv", 0)
    return rms_mv is None or rms_mv > _ENGINE_TOLERANCE_MV


def describe_export(result: dict[str, Any]) -> str:
    lacks = f" It lacks {', '.join(result['left_out'])}." if result["left_out"] else ""
    if "error" in result:
        return f"The exported model did not run: {result['error']}{lacks}"
    if result.get("folder") == INCOMPLETE_MODEL_FOLDER:
        lacks += f" It is in {INCOMPLETE_MODEL_FOLDER}/, to be completed by hand."
    if engines_differ(result):
        return (
            "In NEURON this model departs from the vector engine, on which it was fitted, so the "
            f"scores are NEURON's. For a closer fit, search with the engine neuron.{lacks}"
        )
    if "rms_na" in result:
        apart = f"{result['rms_na']:.2g} nA RMS apart"
    else:
        apart = (
            f"{result['rms_mv']:.2g} mV RMS apart between spikes, with "
            f"{result['spikes_in_neuron']} spikes against {result['spikes']}"
        )
    verb = "follows" if result["agrees"] else "departs from"
    return f"In plain NEURON the exported model {verb} the fit: {apart}.{lacks}"


def _run(home: Path, library: Path | None) -> np.ndarray | str:
    """Return the exported script's reading, or its last words. It is spared the compiling."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, str(home.resolve() / "run.py"), "-o", "trace.csv"]
        command += ["--library", str(library)] if library else []
        # NEURON must not take itself for a rank of this job.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NEURON_", "NRN_"))}
        done = subprocess.run(command, cwd=scratch, env=inherited, capture_output=True, text=True)
        if done.returncode:
            return " ".join(done.stderr.splitlines()[-1:])
        return np.loadtxt(Path(scratch, "trace.csv"), delimiter=",", skiprows=1, usecols=1)


def _compare(
    ours: np.ndarray, theirs: np.ndarray, dt_ms: float, threshold_mv: float | None
) -> dict[str, Any]:
    samples = min(len(ours), len(theirs))
    ours, theirs = ours[:samples], theirs[:samples]
    if not np.isfinite(ours - theirs).all():
        return {"error": "it diverged."}
    if threshold_mv is None:
        rms_na, size_na = rms(ours - theirs), float(theirs.std())
        agrees = rms_na <= _FLOOR_NA + _TOLERANCE_SHARE * size_na
        return {"agrees": agrees, "rms_na": rms_na, "size_na": size_na}
    ours_ms, theirs_ms = (spike_times(each, dt_ms, threshold_mv) for each in (ours, theirs))
    errors_mv = (ours - theirs)[quiet_samples([*ours_ms, *theirs_ms], samples, dt_ms)]
    rms_mv = float(np.sqrt(np.sum(errors_mv**2) / max(len(errors_mv), 1)))
    return {
        "agrees": rms_mv <= _TOLERANCE_MV and len(ours_ms) == len(theirs_ms),
        "rms_mv": rms_mv,
        "spikes": len(ours_ms),
        "spikes_in_neuron": len(theirs_ms),
    }
