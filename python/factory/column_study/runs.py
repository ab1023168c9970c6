"""One column at several thalamic rates, spread over all cores or over MPI ranks.

Each run is saved as it ends, so the study resumes.
"""

import json
import shlex
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from factory.column_study.findings import Findings, find
from factory.engines.circuit.interface import DT_MS, Firing
from factory.models.column.anatomy import CLASSES
from factory.models.column.audit import audit_run
from factory.models.column.column import BuiltColumn
from factory.models.column.electrodes import channel_names
from factory.models.column.inputs import onsets_ms
from factory.models.column.model import column_parameters
from factory.models.column.preparation import prepare_column
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.simulation import Activity, Simulation, check_values
from factory.models.replay_findings import describe_replay, replay_failure
from factory.parallel.launch import available_cores, cores_per_task
from factory.parallel.ranks import Ranks
from factory.recipe.identity import changes_from
from factory.support.cache import Entries, add_entries, used_entries
from factory.support.errors import FactoryError
from factory.support.files import replacing
from factory.support.progress import log

FORMAT_VERSION = 1


@dataclass(frozen=True)
class _StudyPlan:
    column: BuiltColumn
    values: dict[float, np.ndarray]  # each run's parameters, by thalamic rate
    todo: list[float]  # the rates that are not saved yet
    identity: str
    compiled: Entries


def run_study(
    recipe: ColumnRecipe,
    values: np.ndarray,
    rates_hz: Sequence[float] | None,
    folder: Path,
    seed: int,
    engine: str,
    ranks: Ranks,
) -> Findings | None:
    """Run `values`, and again at each further rate. All ranks but the first get None."""
    neighbours = ranks.ranks_on_node()

    def make_plan() -> _StudyPlan:
        runs = _values_by_rate(recipe, values, rates_hz)
        column = prepare_column(recipe, engine, ranks.size, neighbours)
        for note in column.notes():
            log.info(note)
        facts: dict[str, Any] = {  # what all the runs have in common, beside the recipe
            "sha256": column.hashes(),
            "drives": values[1:].tolist(),
            "seed": seed,
            "engine": column.engine.name,
        }
        identity = json.dumps({"recipe": recipe.content(), **facts})
        folder.mkdir(parents=True, exist_ok=True)
        # Runs at other rates count too, so that a folder never holds two kinds of column.
        for path in _saved_paths(folder):
            _check_saved(path, recipe, facts)
        todo = [rate for rate in runs if not _path(folder, rate).exists()]
        return _StudyPlan(column, runs, todo, identity, used_entries() if ranks.comm else {})

    with ranks.all_or_none():
        plan = ranks.from_leader(make_plan)
        if plan.todo:
            _simulate(plan, folder, seed, ranks)
    if not ranks.leads:
        return None
    runs = {rate: _load(_path(folder, rate)) for rate in sorted(plan.values)}
    return find(plan.column, runs, float(values[0]))


def _values_by_rate(
    recipe: ColumnRecipe, values: np.ndarray, rates_hz: Sequence[float] | None
) -> dict[float, np.ndarray]:
    if rates_hz is None:
        prior = column_parameters(recipe)[0]
        rates_hz = prior.low, prior.high
    runs = {float(rate): np.array([rate, *values[1:]]) for rate in (values[0], *rates_hz)}
    for own in runs.values():
        check_values(own)
    return runs


def _simulate(plan: _StudyPlan, folder: Path, seed: int, ranks: Ranks) -> None:
    column = plan.column
    add_entries(plan.compiled)
    threads = (cores_per_task() or 1) if ranks.comm else available_cores()
    if ranks.leads:
        log.info(
            f"Building {len(column.census):,} cells of {column.segments:,} segments on the "
            f"{column.engine.name} engine (ranks: {ranks.size})"
        )
    with closing(Simulation(column, ranks.comm, threads)) as simulation:
        for rate in plan.todo:
            title = f"Steps at {rate:g} Hz" if ranks.leads else ""
            activity = simulation.run(plan.values[rate], seed, title)
            if not ranks.leads:
                continue
            if not all(np.isfinite(own).all() for own in activity.potentials_mv.values()):
                raise FactoryError(
                    "The column diverged. Lower the weights or the opsin's conductance."
                )
            if rate == plan.todo[0] and column.engine.needs_audit:
                _audit(column, activity, plan.values[rate], seed)
            _save(_path(folder, rate), column, activity, plan.identity)


def _audit(column: BuiltColumn, activity: Activity, values: np.ndarray, seed: int) -> None:
    finding = audit_run(column, activity.firing, values, seed)
    if finding.get("conclusive"):
        raise FactoryError(replay_failure(describe_replay(finding)))
    if finding["replayed"]:
        log.info(f"Replayed in NEURON: at worst, {describe_replay(finding)}.")


def _path(folder: Path, rate_hz: float) -> Path:
    return folder / f"thalamus-{rate_hz:.10g}Hz.h5"


def _saved_paths(folder: Path) -> list[Path]:
    return sorted(folder.glob("thalamus-*Hz.h5"))


def saved_identity(folder: Path) -> str | None:
    """Return the identity of any readable run in the folder."""
    for path in _saved_paths(folder):
        with suppress(OSError, KeyError), h5py.File(path, "r", locking=False) as file:
            return file.attrs["identity"]
    return None


def _check_saved(path: Path, recipe: ColumnRecipe, facts: dict[str, Any]) -> None:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise FactoryError(f"{path} was made by a later release. Upgrade neuro-factory.")
            changes = changes_from(file.attrs["identity"], recipe, **facts)
    except (OSError, KeyError, ValueError):
        raise FactoryError(
            f"{path} is damaged, or is not a column's run. Move it away, and it is simulated again."
        ) from None
    if changes:
        own = shlex.join([f"{path.parent}/", "-o", str(path.parent)])
        heading = f"{path} comes from another recipe, seed or engine:"
        remedy = (
            "Choose another folder. To go on with the study's own recipe, give its folder as the "
            f"recipe, with its other flags as before:\n  factory column {own}"
        )
        raise FactoryError("\n".join([heading, *changes[:20], remedy]))


def _save(path: Path, column: BuiltColumn, activity: Activity, identity: str) -> None:
    with replacing(path) as partial, h5py.File(partial, "w", locking=False) as file:
        file.attrs.update(
            format_version=FORMAT_VERSION, identity=identity, dt_ms=DT_MS,
            onsets_ms=onsets_ms(column.recipe), notes=json.dumps(column.notes()),
        )  # fmt: skip
        for name, channels in channel_names(column.recipe.record).items():
            file[f"potentials_mv/{name}"] = activity.potentials_mv[name]
            file["potentials_mv"][name].attrs["channels"] = channels
        file["spike_cell"], file["spike_step"] = activity.firing.source, activity.firing.step
        file["synchrony"], file["soma_place_um"] = activity.synchrony, column.census.place_um
        file["cell_class"] = column.census.kind
        file["cell_class"].attrs["names"] = CLASSES


def _load(path: Path) -> Activity:
    with h5py.File(path, "r", locking=False) as file:
        return Activity(
            {name: stored[()] for name, stored in file["potentials_mv"].items()},
            Firing(file["spike_cell"][()], file["spike_step"][()]),
            file["synchrony"][()],
        )
