"""Simulating stored rows again, from the recipe that a dataset carries."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.layout import INDEX_NAME
from factory.dataset.reader import Dataset
from factory.dataset.streams import Stream, random_bits
from factory.engines.registry import engine_to_reopen
from factory.models import Overrides, load_recipe, prepare_model
from factory.models.consent import remember_packages, require_consent
from factory.models.interface import Constant, Design, Model, Rows, Signal, Status
from factory.models.replay import with_stored_stimuli
from factory.recipe.schema import Recipe
from factory.support.errors import FactoryError, listing
from factory.support.file_watch import AS_READ
from factory.support.progress import log, progress

IMPORTED = "imported"  # the engine and the model of a dataset that was made elsewhere
_VARIATION_SHARE, _SIZE_SHARE = 1e-3, 2e-7  # the second is two steps of float32


def reopen_model(
    recipe: dict[str, Any],
    engine: str,
    hashes: dict[str, str],
    overrides: Overrides,
    asked: bool = False,
    constants: Mapping[str, Constant] | None = None,
) -> Model:
    """Prepare a dataset's model from the files that its recipe names, which must be unchanged.

    Unless the user has `asked` for the simulation, code that they have never run raises
    NeedsConsent before any of it runs. With the dataset's `constants`, a cell gets the very
    stimuli that its rows had.
    """
    if engine == IMPORTED:
        raise FactoryError("An imported dataset has no recipe to simulate.")
    try:
        checked = load_recipe({k: v for k, v in recipe.items() if k != "sampling"}, overrides)
    except FactoryError as error:
        raise FactoryError(
            f"Simulating needs the files that the dataset was made from. {error}"
        ) from None
    refuse_changed_code(checked, hashes)
    if not asked:
        require_consent(checked)
    if constants:
        checked = with_stored_stimuli(checked, constants, hashes, overrides)
    model = prepare_model(checked.with_rows(), engine_to_reopen(engine))
    if changed := [key for key, now in model.design.hashes.items() if hashes.get(key, now) != now]:
        model.close()
        raise changed_error(changed)
    remember_packages(checked)
    return model


def refuse_changed_code(recipe: Recipe, hashes: dict[str, str]) -> None:
    """Stop, before any of it runs, if the model's code has changed or gained a module."""
    changed = [name for name, now in recipe.code_hashes().items() if hashes.get(name) != now]
    if changed := changed + recipe.changed_files(hashes):
        raise changed_error(changed)


def changed_error(names: list[str]) -> FactoryError:
    files = dict.fromkeys(name.removesuffix(AS_READ) for name in names)
    return FactoryError(f"{listing(files)} changed after the dataset was made. Restore it.")


def differing_rows(folder: Path, count: int, overrides: Overrides) -> list[str]:
    """Simulate `count` rows from all over the dataset, and describe each that differs."""
    with Dataset(folder) as dataset:
        header, faults, worst = dataset.header, [], 0.0
        random = np.random.default_rng(header.seed)
        chosen = np.sort(random.choice(len(dataset), min(count, len(dataset)), replace=False))
        model = reopen_model(
            header.recipe, header.engine, header.design.hashes, overrides, True, header.constants
        )
        with closing(model), progress("Simulating again", len(chosen)) as advance:
            if _layout(model.design) != _layout(header.design):
                raise FactoryError("With these `overrides=`, the recipe makes another dataset.")
            for rows in np.array_split(chosen, -(-len(chosen) // 64)):
                for row, rms in zip(rows, _differences(dataset, model, rows), strict=True):
                    worst = max(worst, rms)
                    if rms > 1:
                        faults.append(
                            f"{folder / INDEX_NAME}: row {row} differs from its new simulation by "
                            f"{rms:.3g} times the tolerance. On another kind of CPU, rounding can "
                            "do that to a few rows."
                        )
                advance(len(rows))
    log.info(
        f"Rows simulated again: {len(chosen):,}. The worst differs by {worst:.1%} of the tolerance."
    )
    return faults


def _layout(design: Design) -> tuple:
    """Return a design's layout. Tolerances are left out, as they depend on the rows tried."""
    return [replace(signal, tolerance=0) for signal in design.signals], design.variants


def _differences(dataset: Dataset, model: Model, rows: np.ndarray) -> np.ndarray:
    """Return each row's largest RMS difference in any channel, in units of its tolerance."""
    index, seed = dataset.index(rows), dataset.header.seed
    seeds = [random_bits(seed, Stream.MODEL, range(i, i + 1))[0, 0] for i in index.tolist()]
    batch = model.simulate(Rows(index, dataset.parameters(rows), np.array(seeds)))
    worst = np.zeros(len(rows))
    for name, signal in dataset.signals.items():
        stored = dataset.signal(name, rows).astype(float)
        rms = np.sqrt(np.mean((batch.signals[name] - stored) ** 2, axis=2))
        worst = np.fmax(worst, (rms / _allowed(signal, stored)).max(axis=1))  # a failed row is NaN
    worst[(batch.status == Status.FAILED) != (dataset.status(rows) == Status.FAILED)] = np.inf
    return worst


def _allowed(signal: Signal, stored: np.ndarray) -> float | np.ndarray:
    """Return the tolerance. Floats may be of any size, so each channel is held to its own."""
    if signal.is_quantised:
        return signal.tolerance
    allowed = _VARIATION_SHARE * stored.std(axis=2) + _SIZE_SHARE * np.abs(stored).max(axis=2)
    return np.maximum(allowed, np.finfo(np.float32).smallest_normal)
