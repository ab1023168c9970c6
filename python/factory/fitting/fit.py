"""`fit` and `fit_each`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from factory.fitting.driver import run_fit
from factory.fitting.each_cell import fit_cells
from factory.fitting.start import check_consent, recipe_source
from factory.fitting.stored import Fit
from factory.fitting.task import FitOptions, FitTask
from factory.fitting.tasks.cell.recipes import read_recipe
from factory.fitting.tasks.current_clamp.task import CurrentClampTask
from factory.fitting.tasks.signals.task import SignalsTask
from factory.fitting.tasks.voltage_clamp.task import VoltageClampTask
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.user.recipe import UserRecipe
from factory.parallel.ranks import Ranks
from factory.recipe.schema import is_user_model
from factory.recipe.source import read_keys
from factory.recordings import as_recording
from factory.support.arguments import AnyPath, as_path, each
from factory.support.errors import FactoryError


def fit(
    recording: Any,
    output: AnyPath,
    *,
    recipe: RecipeSource | None = None,
    overrides: Overrides = None,
    junction_potential: float = 0.0,
    hold_out: str | int | Sequence[str | int] = (),
    minutes: float | None = None,
    evaluations: int | None = None,
    from_run: AnyPath | None = None,
    seed: int = 0,
    engine: str = "auto",
    workers: int | None = None,
    sweeps: Sequence[int] = (),
    channel: int | None = None,
    units: str | None = None,
    dt: float | None = None,
    current: AnyPath | None = None,
    holding: float | None = None,
    force: bool = False,
) -> Fit:
    """Fit a model to one cell, and write `fit.json`, `report.html` and `model/`.

    The same call again resumes a fit that was stopped. Under MPI, every rank makes it.

    Args:
        recording: A file or folder, or a list of them; what `read_recording` returns; `Sweep`s; or
            dicts with "voltage" in mV as (samples) or (sweeps, samples), "current" in nA, and "dt"
            in ms. In voltage clamp, "command" takes the place of "voltage". For a model of your
            own: a table or a .npy file of its signal, an array (samples) or (channels, samples),
            or a dict of such arrays by name.
        output: The fit's folder.
        recipe: The recipe of a cell or of your own model. By default "generic", or the recipe of
            `from_run`. A cell's `stimulus.clamp` says which sweeps are fitted.
        overrides: Dotted recipe keys and their values.
        junction_potential: The mV to subtract from the voltage.
        hold_out: Sweeps to test on, by name, protocol, number or file; `*` is a wildcard. By
            default the fit chooses.
        minutes: How long to search.
        evaluations: How many candidates to try instead. The fit then repeats exactly.
        from_run: A trained run, whose answer is a start if some sweeps have its stimulus. Code
            in its recipe runs only if you have run those very files before.
        seed: The search's seed.
        engine: "auto", "vector" or "neuron".
        workers: How many cores. By default, all that this process may use.
        sweeps, channel, units, dt, current, holding: As for `read_recording`.
        force: Write into a folder that holds other files, and replace those that have the names of
            the results. Another fit is never replaced.

    Returns:
        The `Fit`, which `load_fit` reads again.

    Examples:
        >>> result = factory.fit("cell.csv", "new", recipe="passive", evaluations=1200)
        >>> result.verdict["grade"], round(result.values["e_leak"])
        ('good', -68)
    """
    return _fitter(locals())(recording, as_path(output, "output"), Ranks())


def fit_each(cells: Sequence[AnyPath], output: AnyPath, **options: Any) -> list[dict[str, Any]]:
    """Fit each file or folder as a cell, into `output/NAME`, and write `output/cells.csv`.

    Args:
        cells: A file or folder for each cell.
        output: A folder for the fits and the table, which keeps a row for every finished fit there.
        options: Any of the keyword arguments of `fit`.

    Returns:
        The rows of these cells, as dicts, which `pandas.DataFrame` takes. A cell that cannot be
        fitted has the verdict "failed" and its "error", and does not stop the others.

    Examples:
        >>> (row,) = factory.fit_each(["cell.csv"], "fits", recipe="passive", evaluations=1200)
        >>> row["cell"], row["verdict"]
        ('cell', 'good')
    """
    known = fit.__kwdefaults__ or {}
    if unknown := options.keys() - known.keys():
        raise FactoryError(f"fit_each has no option '{min(unknown)}'. It takes those of fit.")
    fit_one, paths = _fitter(known | options), each(as_path, cells, "cells")
    if not paths:
        raise FactoryError("Give a folder or a file for each cell.")
    return fit_cells(paths, as_path(output, "output"), fit_one, bool(options.get("force")))


def _fitter(arguments: dict[str, Any]) -> Callable[[Any, Path, Ranks], Fit]:
    """Check the keyword arguments of `fit`, and return what fits one recording with them."""
    reading = {key: arguments[key] for key in fit.__kwdefaults__ or {}}
    options = FitOptions(**{key: reading.pop(key) for key in FitOptions.__dataclass_fields__})
    return lambda recording, folder, ranks: run_fit(
        lambda: _task_for(recording, reading, options), folder, options, ranks
    )


def _task_for(recording: Any, reading: dict[str, Any], options: FitOptions) -> FitTask:
    source = recipe_source(options)
    if is_user_model(read_keys(source, options.overrides)[0].get("model", "")):
        defaults = fit.__kwdefaults__ or {}
        for key, value in sorted((reading | {"hold_out": options.hold_out}).items()):
            if key not in ("dt", "units") and not np.array_equal(value, defaults[key]):
                raise FactoryError(f"`{key}=` is for a cell's sweeps. Leave it out.")
        own = load_recipe(source, options.overrides)
        assert isinstance(own, UserRecipe)
        check_consent(own, options)
        return SignalsTask(recording, own, options, dt=reading["dt"], units=reading["units"])
    check_consent(recipe := read_recipe(source, options.overrides), options)
    sweeps = as_recording(recording, clamp=recipe.stimulus[0].clamp, **reading)
    return (VoltageClampTask if recipe.voltage_clamp else CurrentClampTask)(sweeps, recipe, options)
