"""Where a column's surface potential comes from, as `metrics.json` and `report.html`."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from factory.generate.plan import check_numbers
from factory.generate.single import chosen_values
from factory.models import Overrides, RecipeSource, check_engine, load_recipe
from factory.models.column.findings import Findings, find
from factory.models.column.model import column_parameters
from factory.models.column.recipe import ColumnRecipe
from factory.models.column.study import run_study
from factory.reports import column_plots
from factory.reports.html import Section, write_report
from factory.support.errors import FactoryError
from factory.support.files import replacing
from factory.support.ranks import Ranks


def study_column(
    recipe: RecipeSource,
    folder: str | Path,
    parameters: Mapping[str, float] | None = None,
    *,
    rates: Sequence[float] | None = None,
    overrides: Overrides = None,
    seed: int = 0,
    engine: str = "auto",
) -> dict[str, Any] | None:
    """The options are those of `factory column`. Returns the metrics.

    Under `mpiexec` or `srun`, call it on every rank. All but the first get None.
    """
    folder = Path(folder)

    def read() -> tuple[ColumnRecipe, np.ndarray]:
        check_numbers(None, seed, None)
        check_engine(engine)
        if not isinstance(loaded := load_recipe(recipe, overrides), ColumnRecipe):
            raise FactoryError(f"{recipe} is not a column. Start from `factory recipes column`.")
        return loaded, chosen_values(column_parameters(loaded), parameters or {})

    ranks = Ranks()
    study = run_study(*ranks.from_leader(read), rates, folder, seed, engine, ranks)
    if study is None:
        return None
    found = find(study.column, study.runs, study.main_hz)
    with replacing(folder / "metrics.json") as path:
        path.write_text(json.dumps(found.metrics, indent=1))
    write_report(
        folder / "report.html", "The origin of a column's surface potential", _sections(found)
    )
    return found.metrics


def comparison(metrics: dict[str, Any]) -> list[list[str]]:
    """With its header."""
    layers, slices = (metrics[key]["shares"] for key in ("by_layer", "by_depth"))
    rates, series = metrics["baseline_rates_hz"].values(), metrics["series"]
    peaks = ", ".join("{peak_hz:.0f} Hz at {thalamic_rate_hz:g}".format(**run) for run in series)
    return [
        ["", "This column", "Baratham (2021)"],
        ["Baseline rates of the classes", f"{min(rates):.1f} to {max(rates):.1f} Hz", "3 to 10 Hz"],
        ["Peak of the firing", f"{metrics['firing_peak_ms']['all']:.1f} ms", "15 to 20 ms"],
        ["Spectral peak, by thalamic rate", peaks, "near 100 Hz at 35, and rising"],
        ["Share of layer 5", f"{layers['L5']:.0%}", "51%"],
        ["Share of layer 6", f"{layers['L6']:.0%}", "35%"],
        ["Share of 800 to 1400 µm", f"{sum(list(slices.values())[4:7]):.0%}", "56%"],
    ]


def _sections(found: Findings) -> list[Section]:
    metrics = found.metrics
    size = "{cells:,} cells of {segments:,} segments on the {engine} engine; trials: {trials}."
    split = (
        "A share is a part's amplitude at 94 Hz within 5 ms of the high-gamma peak, over the sum "
        "of "
        "those. A ridge regression predicts the amplitudes from three standardised factors; with "
        "so "
        "few points it describes, and proves nothing."
    )
    parts = "Somata and axons have {soma:.0%}, and dendrites {dendrites:.0%}.".format(
        **metrics["by_part"]["shares"]
    )
    return [
        Section(
            "Summary",
            " ".join([size.format(**metrics), *metrics["notes"]]),
            table=comparison(metrics),
        ),
        Section(
            "Input and firing",
            "As the thesis's figure 11b and c. The raster is the last trial, with inhibitory "
            "cells in red.",
            column_plots.plot_activity(found),
        ),
        Section(
            "The evoked potential",
            "As figure 11d to f: the mean and its standard error, the bands' z-scores against the "
            "baseline, and each trial's spectrum at the high-gamma peak, which is dotted.",
            column_plots.plot_response(found),
        ),
        Section("Input strength", "As figure 12.", column_plots.plot_input_strength(found)),
        Section("By layer", f"As figure 13. {split}", column_plots.plot_split(found.by_layer)),
        Section("By depth", f"As figure 14. {parts}", column_plots.plot_split(found.by_depth)),
        Section(
            "Segments", "In each slice, by their cell's layer.", column_plots.plot_segments(found)
        ),
    ]
