"""Plots of a circuit's ongoing activity."""

from itertools import combinations
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from factory.dataset.index import Header
from factory.models.interface import Signal, Status
from factory.models.protocols import Raster
from factory.signals import welch
from factory.support.figures import label, panels

_MAP_ROWS, _MOST_SEGMENT = 5000, 300
_ONGOING_SAMPLES = 20_000  # more would only fill the panel


class StoredRows(Protocol):
    """The part of a `Dataset` that its plots read."""

    header: Header

    def status(self, rows: Any) -> np.ndarray: ...
    def parameters(self, rows: Any) -> np.ndarray: ...
    def signal(self, name: str, rows: Any) -> np.ndarray: ...
    def summary(self, name: str, rows: Any) -> np.ndarray: ...


def shown_part(signal: Signal, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shown = slice(_ONGOING_SAMPLES if signal.stationary else None)
    return signal.time_ms[shown], values[shown]


def draw_raster(panel: Axes, spikes: Raster) -> None:
    panel.plot(spikes.time_ms, spikes.neuron, "|", color="black", markersize=2, markeredgewidth=0.6)
    panel.set(xlabel="time (ms)", ylabel="neuron")


def draw_spectrum(panel: Axes, signal: Signal, trace: np.ndarray, **style: Any) -> None:
    frequencies_hz, power = welch(trace, signal.dt_ms, min(_MOST_SEGMENT, len(trace)))
    panel.plot(frequencies_hz[1:], np.where(power > 0, power, np.nan)[1:], linewidth=0.9, **style)
    panel.set(xlabel="frequency (Hz)", ylabel=label(f"{signal.name} power", f"{signal.units}²/Hz"))
    if (power[1:] > 0).any():
        panel.set_yscale("log")


def plot_rasters(rasters: dict[str, Raster]) -> Figure:
    figure, axes = panels(len(rasters), 2, (6, 2.8))
    for panel, (title, spikes) in zip(axes, rasters.items(), strict=True):
        draw_raster(panel, spikes)
        panel.set_title(label(title), fontsize=9)
    return figure


def has_maps(dataset: StoredRows) -> bool:
    design = dataset.header.design
    is_ongoing = any(signal.stationary for signal in design.signals)
    return is_ongoing and bool(design.summaries) and 2 <= len(_reported_columns(dataset)) <= 3


def _reported_columns(dataset: StoredRows) -> list[int]:
    design = dataset.header.design
    return [column for column, p in enumerate(design.parameters) if p.name not in design.unreported]


def draw_maps(figure: Figure | SubFigure, dataset: StoredRows) -> None:
    """Draw each of a row's summaries over each pair of reported parameters."""
    rows = np.flatnonzero(dataset.status(slice(_MAP_ROWS)) < Status.FAILED)
    values, names = dataset.parameters(rows), list(dataset.header.design.summaries)
    priors = dataset.header.design.parameters
    pairs = list(combinations(_reported_columns(dataset), 2))
    grid = figure.subplots(len(pairs), len(names), squeeze=False)
    for name, column in zip(names, grid.T, strict=True):
        found = dataset.summary(name, rows)[:, 0]
        known = found[np.isfinite(found)]
        low, high = np.percentile(known, [2, 98]) if len(known) else (0, 1)
        norm = "log" if low > 0 and high > 30 * low else "linear"
        for panel, pair in zip(column, pairs, strict=True):
            dots = panel.scatter(*values[:, pair].T, c=found, s=6, norm=norm, vmin=low, vmax=high)
            x, y = (label(priors[i].name, priors[i].units) for i in pair)
            panel.set(xlabel=x, ylabel=y)
            panel.tick_params(labelsize=8)
        figure.colorbar(dots, ax=column, location="top", label=label(name), aspect=14)


def plot_maps(dataset: StoredRows) -> Figure:
    figure = Figure((13, 7.5), layout="constrained")
    draw_maps(figure, dataset)
    return figure
