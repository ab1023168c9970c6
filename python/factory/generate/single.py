"""Small runs that store nothing: one simulation, and the pilot behind `--dry-run`."""

import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from factory.dataset.shard import pack
from factory.generate.plan import check_numbers, count_rows
from factory.generate.sampling import Sampler
from factory.generate.streams import split_of
from factory.models import Overrides, RecipeSource, load_recipe, prepare_model
from factory.models.interface import Rows, Signal, Status
from factory.support.errors import FactoryError, listing, suggest
from factory.support.progress import log

_PILOT_SECONDS = 3.0


@dataclass(frozen=True)
class Trace:
    """One signal of one run."""

    signal: Signal
    values: np.ndarray  # (channels, samples), in the signal's units


def simulate(
    recipe: RecipeSource,
    parameters: Mapping[str, float] | None = None,
    *,
    overrides: Overrides = None,
    engine: str = "auto",
) -> dict[str, Trace]:
    """One run at the base values, but for `parameters`: whole, with no window or down-sampling."""
    with closing(prepare_model(load_recipe(recipe, overrides), engine)) as model:
        design = model.design
        if len(design.variants) > 1:
            raise FactoryError(
                f"One run takes one {design.variant_column}, not {listing(design.variants)}."
            )
        values = {parameter.name: parameter.base for parameter in design.parameters}
        for name, value in (parameters or {}).items():
            if name not in values:
                raise FactoryError(f"The recipe has no parameter '{name}'. {suggest(name, values)}")
            if isinstance(value, bool | str | list | dict) or not math.isfinite(value):
                raise FactoryError(f"The parameter {name} must be a finite number, not '{value}'.")
            values[name] = value
        for note in design.notes:
            log.info(note)
        row = Rows(np.zeros(1, int), np.array([list(values.values())], float), np.zeros(1, int))
        return {signal.name: Trace(signal, data) for signal, data in model.simulate_whole(row)}


@dataclass(frozen=True)
class Estimate:
    """A whole job, scaled up from a pilot. Start-up and the audit are not counted."""

    engine: str
    rows: int
    pilot_rows: int
    accepted: float  # share of the pilot's rows
    failed: float
    core_hours: float
    bytes: int


def estimate(
    source: RecipeSource, rows: int | None, overrides: Overrides, seed: int, engine: str
) -> Estimate:
    check_numbers(rows, seed, None)
    recipe = load_recipe(source, overrides)
    with closing(prepare_model(recipe, engine)) as model:
        sampler = Sampler(recipe.sampling, model.design, seed)
        total = count_rows(rows, recipe, sampler)
        status: list[int] = []
        size, started = 0, time.monotonic()
        while len(status) < total and time.monotonic() - started < _PILOT_SECONDS:
            span = range(len(status), min(len(status) + model.batch_rows, total))
            chosen = sampler.rows(span)
            batch = model.simulate(chosen)
            size += pack(model.design, chosen, split_of(seed, span), batch).bytes
            status += batch.status.tolist()
        growth, seconds = total / len(status), time.monotonic() - started
    shares = [status.count(kind) / len(status) for kind in (Status.ACCEPTED, Status.FAILED)]
    return Estimate(
        model.engine,
        total,
        len(status),
        shares[0],
        shares[1],
        growth * seconds / 3600,
        round(growth * size),
    )
