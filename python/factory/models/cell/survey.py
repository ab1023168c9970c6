"""A first look at a published model: what was found in it, and a recipe to start from."""

import re
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from factory.cells.formats.registry import find_cells
from factory.cells.spec import CellParameter, CellSpec, Conductances
from factory.engines.registry import AUTO
from factory.models import Overrides, load_recipe
from factory.models.cell.model import CellModel
from factory.models.cell.parameters import conductance_rules
from factory.models.cell.preparation import build_in_neuron
from factory.models.cell.protocol import injection_of
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Rows
from factory.recipe.schema import validate
from factory.recipe.source import read_keys
from factory.signals import count_spikes
from factory.support.errors import FactoryError, listing

_START_MS, _STOP_MS, _DURATION_MS = 50, 250, 300
_STEPS_NA = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
_ENOUGH_SPIKES, _THRESHOLD_MV = 3, -10.0

_RECIPE = """\
# Made by `factory recipes --from`. recipes.md and cells.md in docs/reference have all the keys.
{notes}duration = {duration}  # ms

[cell]
{cell}
[stimulus]
kind = "step"
{site}amplitude = {amplitude}  # nA: {reason}
start = {start}  # ms
stop = {stop}

[record]
{sites}
{varied}"""
_CONDUCTANCES = """\
# Each of these varies from `low` to `high` times the model's own value:
{names}[conductances]
low = 0.5
high = 2
exclude = []  # names or patterns to hold fixed
"""
_CAPACITANCE = """\
# No variable has the units of a conductance density. Name yours like this one.
[parameters.capacitance]
targets = ["all.cm"]
mode = "scale"
low = 0.5
high = 2
"""


def survey_model(path: Path, overrides: Overrides) -> dict[str, Any]:
    summary, recipe = _first_recipe(path, overrides)
    with closing(CellModel(recipe, AUTO)) as model:
        obstacle = model.cells[0].obstacle
        found = {"engine": model.engine, "obstacle": obstacle, "notes": model.design.notes}
        return summary | model.conditions(np.zeros(0)) | found


def recipe_to_check(path: Path, overrides: Overrides) -> CellRecipe:
    """Return a recipe that varies a model's capacitance and conductances."""
    capacitance = CellParameter(targets=["all.cm"], mode="scale", low=0.8, high=1.25)
    conductances = Conductances(low=0.7, high=1.4, leak=True)
    varied = {"parameters": {"capacitance": capacitance}, "conductances": conductances}
    return _first_recipe(path, overrides)[1].model_copy(update=varied)


def suggest_recipe(path: Path, overrides: Overrides) -> str:
    """Return commented TOML, with absolute paths so that it can be saved anywhere."""
    summary, recipe = _first_recipe(path, overrides)
    with closing(CellModel(recipe, AUTO)) as model:
        amplitude_na, reason = _choose_step(model, recipe.dt)
        notes = model.design.notes
    names = "".join(f"#   {_as_comment(name)}\n" for name in summary["densities"])
    return _RECIPE.format(
        notes="".join(f"# {_as_comment(note)}\n" for note in notes),
        duration=_DURATION_MS,
        cell=tomli_w.dumps(recipe.cell.model_dump(mode="json", exclude_defaults=True)),
        site=tomli_w.dumps({"site": summary["site"]}),
        amplitude=amplitude_na,
        reason=reason,
        start=_START_MS,
        stop=_STOP_MS,
        sites=tomli_w.dumps({"sites": [summary["site"]]}),
        varied=_CONDUCTANCES.format(names=names) if names else _CAPACITANCE,
    )


def _first_recipe(path: Path, overrides: Overrides) -> tuple[dict[str, Any], CellRecipe]:
    keys, folder = read_keys({"cell": {"path": path}}, overrides or {})
    if others := keys.keys() - {"cell"}:
        raise FactoryError(
            f"Only cell.* keys apply to a model by itself, and not {listing(others)}."
        )
    source, *more = find_cells(validate(CellSpec, keys["cell"], folder, "cell"))
    if more:
        raise FactoryError(f"{path} holds {len(more) + 1} cells. Name one, such as {source.path}.")
    neuron, source = build_in_neuron(source)
    with closing(neuron):
        varied = conductance_rules(neuron.host.densities(), Conductances(), several=False)
        summary = neuron.host.summary() | {"densities": list(varied)}
    summary |= {
        "entry": str(source.path),
        "working_folder": str(source.files.working_folder if source.files else source.path),
        "mod_files": [str(file) for file in source.mod_files],
    }
    step = {"kind": "step", "amplitude": 0, "site": summary["site"]}
    keys |= {"duration": _DURATION_MS, "stimulus": step, "record": {"sites": summary["site"]}}
    recipe = load_recipe(keys)
    assert isinstance(recipe, CellRecipe)
    return summary, recipe


def _choose_step(model: CellModel, dt_ms: float) -> tuple[float, str]:
    time_ms, row = np.arange(_DURATION_MS), Rows.of(np.zeros((1, 0)))
    is_on, counts = (time_ms >= _START_MS) & (time_ms < _STOP_MS), []
    for amplitude_na in _STEPS_NA:
        current_na = np.repeat(amplitude_na * is_on, round(1 / dt_ms))
        (voltage_mv,) = model.respond(row, [injection_of(current_na, dt_ms, dt_ms)]).values
        counts.append(int(count_spikes(np.nan_to_num(voltage_mv), _THRESHOLD_MV).sum()))
        if counts[-1] >= _ENOUGH_SPIKES:
            break
    if not any(counts):
        return 0.1, f"no step of up to {_STEPS_NA[-1]:g} nA made the model fire"
    return _STEPS_NA[int(np.argmax(counts))], f"the model's spike count under it is {max(counts)}"


def _as_comment(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)
