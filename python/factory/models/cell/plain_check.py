"""The comparison of each cell with its own files in plain NEURON.

Both engines start from one loading of a model, so the audit between them cannot see its faults.
"""

import json
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from importlib.metadata import version
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from factory.cells import synapses
from factory.cells.formats.registry import find_cells
from factory.cells.recognition import names_a_model
from factory.cells.sources import CellSource
from factory.cells.spec import Address, CellParameter
from factory.engines.neuron.plain_run import NoPlainWay, PlainJob, PlainResult, run_plainly
from factory.engines.registry import AUTO, REFERENCE
from factory.models import Overrides, load_recipe
from factory.models.cell.electrode import REGION
from factory.models.cell.model import CellModel
from factory.models.cell.preparation import code_text
from factory.models.cell.protocol import DIVERGED_MV, injection_of
from factory.models.cell.recipe import CellRecipe, RecordedSites
from factory.models.cell.stimuli import Step
from factory.models.cell.survey import recipe_to_check
from factory.models.interface import Rows
from factory.parallel.executor import Executor
from factory.signals.closeness import Difference, difference
from factory.support.cache import cached
from factory.support.errors import FactoryError, listing
from factory.support.progress import log

EQUAL, DIFFERENT, NOT_JUDGED = "equal", "different", "not judged"
TOLERANCE_MV = 0.05  # RMS between spikes

# In µA for each cm² of the cell's membrane, so that one current suits cells of any size.
_STAIRS_UA_PER_CM2, _STAIRS_MS = (0, -1, 1, 3, 10), (5, 10, 20, 25, 20)
_GENTLER = 0.03  # for a cell such as a myelinated axon, most of whose membrane takes no current
_MOST_STEPS = 8000  # with a very short dt, the stairs shorten
_PLACES_IN_RANGE = (0.8, 0.3)  # of the parameters in turn, so that a mix-up of them shows
_THRESHOLD_MV = -10.0
_RUN_LIMIT_S = 600  # unless the recipe has a time_limit
_LOADING_PATIENCE = 10  # with plain NEURON, as a multiple of the time that our own loading took
_VERSIONED = "neuro-factory", "neuron"
_FINDING = "finding.json"


@dataclass(frozen=True)
class LoadingCheck:
    cell: str
    verdict: str
    reason: str = ""  # why it is not judged, or else a remark
    engines: dict[str, Difference] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # what plain NEURON could not set
    obstacle: str = ""  # to the vector engine, if that was asked for

    def describe(self) -> str:
        verdict = {EQUAL: "equal to", DIFFERENT: "different from", NOT_JUDGED: "not judged against"}
        parts = [f"{self.cell}: {verdict[self.verdict]} its own files in plain NEURON"]
        parts[0] += f", because {self.reason}" if self.verdict == NOT_JUDGED else ""
        parts += [
            f"On the {engine} engine: {found.rms_mv:.2g} mV RMS between spikes; "
            f"{found.spikes} spikes against {found.reference_spikes}"
            for engine, found in self.engines.items()
        ]
        if self.reason and self.verdict != NOT_JUDGED:
            parts.append(self.reason)
        if self.left_out:
            parts.append(f"Left as the model's init() sets it: {listing(self.left_out)}")
        if self.obstacle:
            parts.append(f"The vector engine cannot run it, because of {self.obstacle}")
        return ". ".join(parts) + "."


def check_model(path: Path, overrides: Overrides) -> Iterator[LoadingCheck]:
    """Check a model, or each cell of a recipe, on both engines and without the cache."""
    recipe = (recipe_to_check if names_a_model(path) else load_recipe)(path, overrides)
    if not isinstance(recipe, CellRecipe) or not recipe.cell.path:
        raise FactoryError(f"{path} has no cell.path, so there are no files to run in NEURON.")
    for source in find_cells(recipe.cell):
        yield _check(_bare(recipe, source), source.name, on_both=True)


def check_loading(
    recipe: CellRecipe, hashes: Mapping[str, str], executor: Executor
) -> list[dict[str, Any]]:
    """Check each script or package for a dataset's audit, once, and then from the cache."""
    sources = find_cells(recipe.cell) if recipe.cell.path else []
    sources = [source for source in sources if source.format.runs_in_plain_neuron]
    work = partial(_remembered, recipe, hashes)
    findings = executor.map(work, sources, "Comparing cells with plain NEURON")
    for finding in findings:
        if finding["verdict"] == NOT_JUDGED:
            log.warning(LoadingCheck(finding["cell"], NOT_JUDGED, finding["reason"]).describe())
    return findings


def _remembered(
    recipe: CellRecipe, hashes: Mapping[str, str], source: CellSource
) -> dict[str, Any]:
    bare = _bare(recipe, source)
    own = {name: hashes[name] for name in hashes if name.startswith(source.name)}
    key = [json.dumps([bare.content(), own]), code_text(source), *map(version, _VERSIONED)]

    def store(folder: Path) -> None:
        finding = _check(bare, source.name, on_both=False)
        if finding.verdict == DIFFERENT:
            raise FactoryError(
                f"The audit stopped the run. {finding.describe()} So the dataset would not be of "
                "the model that its author runs. `factory inspect MODEL` shows what was found and "
                "switched off, and `factory inspect --check` repeats this comparison. Try the "
                "script that only builds the cell as cell.path. If the difference is intended, "
                "pass `audit=0`."
            )
        (folder / _FINDING).write_text(json.dumps(asdict(finding)))

    return json.loads((cached("plain-checks", key, store) / _FINDING).read_text())


def _bare(recipe: CellRecipe, source: CellSource) -> CellRecipe:
    """Return a recipe of one cell and its parameters, without the experiment."""
    added = {REGION} if recipe.electrode or recipe.voltage_clamp else set()
    added |= {synapses.REGION} if recipe.synapses else set()
    places = [item.site for item in recipe.stimulus] + recipe.record.sites
    regions = [re.split(r"[(@]", place)[0].strip() for place in places]
    site = next((name for name in regions if "soma" in name.lower()), regions[0])
    return CellRecipe.model_construct(
        dt=recipe.dt,
        duration=sum(_STAIRS_MS),
        time_limit=recipe.time_limit,
        cell=recipe.cell.model_copy(update={"path": [source.path], "reduce": None}),
        stimulus=[Step(kind="step", amplitude=0, site=site)],
        record=RecordedSites(sites=[site]),
        conductances=recipe.conductances,
        parameters={
            name: rule
            for name, rule in recipe.parameters.items()
            if added.isdisjoint(Address.parse(text).region for text in rule.targets)
        },
    )


def _check(recipe: CellRecipe, name: str, on_both: bool) -> LoadingCheck:
    started = time.monotonic()
    with closing(CellModel(recipe, REFERENCE)) as model:
        model.open_in_neuron()
        loading_s = _LOADING_PATIENCE * (time.monotonic() - started)
        limit_s = loading_s + (recipe.time_limit or _RUN_LIMIT_S)
        priors = zip(model.design.parameters, cycle(_PLACES_IN_RANGE))
        values = {prior.name: float(prior.from_unit(np.array(place))) for prior, place in priors}
        parameters = {key: (model.rules[key], value) for key, value in values.items()}
        job = PlainJob(
            model.source, parameters, recipe.record.sites[0], _stairs(recipe.dt), recipe.dt
        )
        row = Rows.of(np.array([list(values.values())]))
        try:
            plain = run_plainly(job, limit_s)
            if _diverges(plain):
                job = replace(job, current_ua_per_cm2=_GENTLER * job.current_ua_per_cm2)
                plain = run_plainly(job, limit_s)
            if not plain.overwritten:
                finding = _judge(name, model, row, job, plain, limit_s)
        except NoPlainWay as reason:
            return LoadingCheck(name, NOT_JUDGED, str(reason))
    if plain.overwritten:  # we make them win over init(), which no plain user can
        finding = _check(_without(recipe, model.rules, plain.overwritten), name, on_both)
        return replace(finding, left_out=plain.overwritten + finding.left_out)
    if not on_both or finding.verdict != EQUAL:
        return finding
    with closing(CellModel(recipe, AUTO)) as model:
        if obstacle := model.cells[0].obstacle:
            return replace(finding, obstacle=obstacle)
        if model.draws_own_noise(0):
            noise = "The vector engine draws its own noise: a dataset's audit judges its statistics"
            return replace(finding, reason=noise)
        fast = _judge(name, model, row, job, plain, limit_s)
    return replace(fast, engines=finding.engines | fast.engines)


def _stairs(dt_ms: float) -> np.ndarray:
    steps_per_ms = min(1 / dt_ms, _MOST_STEPS / sum(_STAIRS_MS))
    return np.repeat(_STAIRS_UA_PER_CM2, np.ceil(steps_per_ms * np.array(_STAIRS_MS)).astype(int))


def _diverges(plain: PlainResult) -> bool:
    return not np.all(np.abs(plain.voltage_mv) <= DIVERGED_MV)


def _without(recipe: CellRecipe, rules: dict[str, CellParameter], names: list[str]) -> CellRecipe:
    unset = {key: None for key in ("celsius", "v_init") if f"cell.{key}" in names}
    kept = {name: rule for name, rule in rules.items() if name not in names}
    cell = recipe.cell.model_copy(update=unset)
    return recipe.model_copy(update={"cell": cell, "parameters": kept, "conductances": None})


def _judge(
    name: str, model: CellModel, row: Rows, job: PlainJob, plain: PlainResult, limit_s: float
) -> LoadingCheck:
    def respond(seed: int) -> np.ndarray | str:
        injection = injection_of(plain.current_na, job.dt_ms, job.dt_ms)
        traces = model.respond(replace(row, seeds=np.array([seed])), [injection])
        return traces.failures.get(0) or traces.values[0][0, 0]

    not_judged = partial(LoadingCheck, name, NOT_JUDGED)
    if _diverges(plain):
        return not_judged("by itself, it diverges at the parameters that were tried")
    if isinstance(ours_mv := respond(0), str):  # which a dataset would show as a failed row
        return not_judged(f"the run on the {model.engine} engine failed ({ours_mv})")
    found = difference(ours_mv, plain.voltage_mv, job.dt_ms, _THRESHOLD_MV)
    engines = {model.engine: found}
    if _agree(found):
        return LoadingCheck(name, EQUAL, "", engines)
    if not (
        np.array_equal(respond(1), ours_mv, equal_nan=True)
        and np.array_equal(run_plainly(job, limit_s).voltage_mv, plain.voltage_mv)
    ):
        return not_judged("it is random, and the two draw other numbers", engines)
    again_mv = run_plainly(replace(job, is_second_run=True), limit_s).voltage_mv
    if len(again_mv) and _agree(difference(ours_mv, again_mv, job.dt_ms, _THRESHOLD_MV)):
        reason = "its first run there differs from its second, and rows are like the second"
        return not_judged(reason, engines)
    celsius = model.conditions(row.values[0])["celsius"]
    parting_ms = job.dt_ms * np.argmax(~(np.abs(ours_mv - plain.voltage_mv) <= TOLERANCE_MV))
    clues = (
        f"It starts from {ours_mv[0]:.2f} mV at {celsius:g} °C, and in plain NEURON from "
        f"{plain.voltage_mv[0]:.2f} mV at {plain.celsius:g} °C; the two part at {parting_ms:g} ms"
    )
    return LoadingCheck(name, DIFFERENT, clues, engines)


def _agree(found: Difference) -> bool:
    return found.rms_mv <= TOLERANCE_MV and found.spikes == found.reference_spikes
