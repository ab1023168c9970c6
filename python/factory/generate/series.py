"""One column at several thalamic rates, spread over all cores or over MPI ranks.

Each run is saved as it ends, so the series resumes.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from factory.engines.network.tissue import DT_MS, Firing
from factory.generate.plan import check_numbers
from factory.generate.single import chosen_values
from factory.generate.world import World
from factory.models import Overrides, RecipeSource, check_engine, load_recipe
from factory.models.column.anatomy import CLASSES
from factory.models.column.column import Column, prepare_column
from factory.models.column.electrodes import channel_names
from factory.models.column.inputs import onsets_ms
from factory.models.column.model import column_parameters
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.simulation import Activity, Simulation, check_values
from factory.support.cache import add_entries, used_entries
from factory.support.errors import FactoryError
from factory.support.files import replacing
from factory.support.launch import available_cores, cores_per_task
from factory.support.progress import log

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Series:
    column: Column
    main_hz: float
    runs: dict[float, Activity]  # by thalamic rate


def run_series(
    source: RecipeSource,
    folder: Path,
    parameters: Mapping[str, float],
    rates_hz: Sequence[float] | None,
    overrides: Overrides,
    seed: int,
    engine: str,
) -> Series | None:
    """None on every rank but the first."""
    with (world := World()).all_or_none(), ExitStack() as stack:
        neighbours = world.ranks_on_node()

        def plan() -> tuple:
            check_numbers(None, seed, None)
            check_engine(engine)
            if not isinstance(recipe := load_recipe(source, overrides), ColumnRecipe):
                raise FactoryError(
                    f"{source} is not a column. Start from `factory recipes column`."
                )
            priors = column_parameters(recipe)
            values = chosen_values(priors, parameters)
            others = (priors[0].low, priors[0].high) if rates_hz is None else rates_hz
            runs = {float(rate): np.array([rate, *values[1:]]) for rate in (values[0], *others)}
            for own in runs.values():
                check_values(own)
            column = prepare_column(recipe, engine, world.size, neighbours)
            for note in column.notes():
                log.info(note)
            facts = {
                "recipe": recipe.content(),
                "sha256": column.hashes(),
                "drives": values[1:].tolist(),
            }
            identity = json.dumps(facts | {"seed": seed, "engine": column.engine})
            folder.mkdir(parents=True, exist_ok=True)
            todo = [rate for rate in runs if not _is_saved(_path(folder, rate), identity)]
            return column, runs, todo, identity, used_entries() if world.comm else {}

        column, runs, todo, identity, compiled = world.from_leader(plan)
        if todo:
            add_entries(compiled)
            threads = (cores_per_task() or 1) if world.comm else available_cores()
            if world.leads:
                log.info(
                    f"Building {len(column.census):,} cells of {column.segments:,} segments on the "
                    f"{column.engine} engine (ranks: {world.size})"
                )
            simulation = stack.enter_context(closing(Simulation(column, world.comm, threads)))
        for rate in todo:
            activity = simulation.run(runs[rate], seed, f"Steps at {rate:g} Hz" * world.leads)
            if world.leads:
                _save(_path(folder, rate), column, activity, identity)
    if not world.leads:
        return None
    return Series(
        column, next(iter(runs)), {rate: _load(_path(folder, rate)) for rate in sorted(runs)}
    )


def _path(folder: Path, rate_hz: float) -> Path:
    return folder / f"thalamus-{rate_hz:.10g}Hz.h5"


def _is_saved(path: Path, identity: str) -> bool:
    if not path.exists():
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (
                file.attrs["format_version"] <= FORMAT_VERSION
                and file.attrs["identity"] == identity
            ):
                return True
    except (OSError, KeyError):
        raise FactoryError(f"{path} is damaged. Delete it, and it is simulated again.") from None
    raise FactoryError(
        f"{path} comes from another recipe, seed, engine or release. Choose another folder."
    )


def _save(path: Path, column: Column, activity: Activity, identity: str) -> None:
    if not all(np.isfinite(values).all() for values in activity.potentials_mv.values()):
        raise FactoryError("The column diverged. Lower the weights or the opsin's conductance.")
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
