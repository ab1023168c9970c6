"""`fit` and `fit_each`: a fit with its report."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from factory.fitting.each_cell import fit_cells
from factory.fitting.job import run_fit
from factory.fitting.report import write_fit_report
from factory.fitting.stored import Fit
from factory.fitting.task import Settings
from factory.fitting.tasks.signals import task as user_job
from factory.fitting.tasks.signals.report import write_user_fit_report
from factory.models import Overrides, RecipeSource
from factory.models.interface import Signal
from factory.parallel.ranks import Ranks
from factory.recordings import Recording, as_recording
from factory.recordings.signal_table import read_signals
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
        recipe: That of a cell or of your own model. By default "generic", or the recipe of
            `from_run`. A cell's `stimulus.clamp` says which sweeps are fitted.
        overrides: Dotted recipe keys and their values.
        junction_potential: mV, subtracted from the voltage.
        hold_out: Sweeps to test on, by name, protocol, number or file; `*` is a wildcard. By
            default the fit chooses.
        minutes: How long to search.
        evaluations: Or how many candidates to try. The fit then repeats exactly.
        from_run: A trained run, whose answer is a start if some sweeps have its stimulus. Code
            in its recipe runs only if you have run those very files before.
        seed: For the search.
        engine: "auto", "vector" or "neuron".
        workers: Cores. By default, all that this process may use.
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
    settings = Settings.of(
        recipe=recipe, overrides=overrides, hold_out=hold_out, minutes=minutes,
        evaluations=evaluations, from_run=from_run, seed=seed, engine=engine, workers=workers,
        force=force,
    )  # fmt: skip
    reading = {"sweeps": sweeps, "channel": channel, "units": units, "dt": dt, "current": current}
    reading |= {"junction_potential": junction_potential, "holding": holding}
    return _fit(settings, reading, recording, as_path(output, "output"), Ranks())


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
    reading = known | options
    settings = Settings.of(**{key: reading.pop(key) for key in Settings.__dataclass_fields__})
    paths = each(as_path, cells, "cells")
    if not paths:
        raise FactoryError("Give a folder or a file for each cell.")
    fit_one = partial(_fit, settings, reading)
    return fit_cells(paths, as_path(output, "output"), fit_one, settings.force)


def _fit(settings: Settings, reading: dict, recording: Any, folder: Path, ranks: Ranks) -> Fit:
    if ranks.from_leader(lambda: user_job.fits_a_user_model(settings)):
        return _fit_user_model(settings, reading, recording, folder, ranks)

    def read(clamp: str) -> Recording:
        return as_recording(recording, clamp=clamp, **reading)

    return run_fit(read, folder, settings, ranks, write_fit_report)


def _fit_user_model(
    settings: Settings, reading: dict, recording: Any, folder: Path, ranks: Ranks
) -> Fit:
    def read(signals: Sequence[Signal]) -> dict[str, np.ndarray]:
        defaults = fit.__kwdefaults__ or {}
        for key in sorted(reading.keys() - {"dt", "units"}):
            if not np.array_equal(reading[key], defaults[key]):
                raise FactoryError(f"`{key}=` is for a cell's sweeps. Leave it out.")
        return read_signals(recording, signals, reading["dt"], reading["units"])

    first = recording[0] if isinstance(recording, list | tuple) and recording else recording
    name = Path(first).name if isinstance(first, str | os.PathLike) else ""
    return user_job.run_fit(read, name, folder, settings, ranks, write_user_fit_report)
