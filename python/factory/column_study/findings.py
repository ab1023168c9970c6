"""What figures 11 to 14 of Baratham (2021) show, from the runs of one column."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from factory.engines.circuit.interface import DT_MS
from factory.models.column import electrodes, response
from factory.models.column.anatomy import CLASSES, LAYER_OF_CLASS, LAYERS, SLICES
from factory.models.column.column import BuiltColumn
from factory.models.column.electrodes import CLASS_SHAPE, SPLITS
from factory.models.column.response import EPOCH_MS, SHARE_BAND, Response
from factory.models.column.simulation import Activity
from factory.signals import BAND_CENTRES_HZ

FACTORS = ("segments", "depth", "synchrony")
# Below this, a filter is longer than the stimulus, and the baseline holds as much response.
SHOWN_BANDS = BAND_CENTRES_HZ >= 20


@dataclass(frozen=True)
class Split:
    """The surface potential's parts, by layer or by depth."""

    names: tuple[str, ...]
    evoked_mv: np.ndarray  # (parts, samples of the epoch)
    spectra: np.ndarray  # (parts, bands), as in `Response`
    factors: np.ndarray  # (parts, FACTORS)

    def summary(self) -> dict[str, Any]:
        coefficients, r_squared = response.regress(self.factors, self.spectra[:, SHARE_BAND])
        importance = np.abs(coefficients) / (np.abs(coefficients).sum() or 1)
        return {
            "shares": _named(self.names, response.shares(self.spectra)),
            "synchrony": _named(self.names, self.factors[:, 2]),
            "coefficients": _named(FACTORS, coefficients),
            "importance": _named(FACTORS, importance),
            "r_squared": r_squared,
        }


@dataclass(frozen=True)
class Findings:
    column: BuiltColumn
    activity: Activity  # of the main run
    main_hz: float
    responses: dict[float, Response]  # by thalamic rate
    layer_rates_hz: np.ndarray  # (layers, samples of the epoch)
    by_layer: Split
    by_depth: Split
    segments: np.ndarray  # (layers, slices): how many
    metrics: dict[str, Any]


def find(column: BuiltColumn, runs: dict[float, Activity], main_hz: float) -> Findings:
    recipe, census, main = column.recipe, column.census, runs[main_hz]
    potentials, layer = main.potentials_mv, LAYER_OF_CLASS[census.kind]
    parts = np.vstack([potentials[name] for name in SPLITS])
    responses = {
        rate: response.analyse(
            recipe, run.potentials_mv["ecog"][0], parts if run is main else parts[:1]
        )
        for rate, run in runs.items()
    }
    spectra = np.split(responses[main_hz].part_spectra, [len(LAYERS), len(LAYERS) + SLICES])
    segments, slice_depths_um = _count_segments(column)
    cells = np.bincount(layer, minlength=len(LAYERS))
    layer_depths_um = np.bincount(layer, census.place_um[:, 2], len(LAYERS)) / np.maximum(cells, 1)
    counts = [*segments.sum(axis=1), *segments.sum(axis=0)]
    factors = np.column_stack([counts, [*layer_depths_um, *slice_depths_um], main.synchrony])
    by_layer, by_depth = (
        Split(SPLITS[name], evoked_mv(column, potentials[name]).mean(axis=0), own, known)
        for name, own, known in zip(SPLITS, spectra, np.split(factors, [len(LAYERS)]), strict=False)
    )
    samples = parts.shape[1]
    class_hz = response.rates_hz(main.firing, census.kind, len(CLASSES), samples)
    layer_hz = response.rates_hz(main.firing, layer, len(LAYERS), samples)
    evoked_hz = response.smoothed(response.epochs(recipe, layer_hz, EPOCH_MS).mean(axis=0))
    after = evoked_hz[:, round(-EPOCH_MS[0] / DT_MS) :]
    metrics = {
        "cells": len(census),
        "segments": column.segments,
        "engine": column.engine.name,
        "trials": len(responses[main_hz].z_scores),
        "thalamic_rate_hz": main_hz,
        "notes": column.notes(),
        "baseline_rates_hz": _named(CLASSES, response.baseline_rates_hz(recipe, class_hz)),
        "firing_peak_ms": _named(
            ("all", *LAYERS), np.vstack([cells @ after, after]).argmax(axis=1) * DT_MS
        ),
        "high_gamma_peak_ms": responses[main_hz].peak_ms,
        "series": [
            {"thalamic_rate_hz": rate, **_spectral_peak(own)} for rate, own in responses.items()
        ],
        "by_layer": by_layer.summary(),
        "by_depth": by_depth.summary(),
        "by_part": {"shares": _named(electrodes.PARTS, response.shares(spectra[2]))},
    }
    return Findings(
        column, main, main_hz, responses, evoked_hz, by_layer, by_depth, segments, metrics
    )


def evoked_mv(column: BuiltColumn, traces_mv: np.ndarray) -> np.ndarray:
    """Return (trials, channels, samples of the epoch), less the mean before the onset."""
    cut = response.epochs(column.recipe, traces_mv, EPOCH_MS)
    return cut - cut[..., : round(-EPOCH_MS[0] / DT_MS)].mean(axis=2, keepdims=True)


def _spectral_peak(found: Response) -> dict[str, float]:
    spectrum = found.spectra.mean(axis=0)[SHOWN_BANDS]
    return {
        "peak_hz": float(BAND_CENTRES_HZ[SHOWN_BANDS][spectrum.argmax()]),
        "peak_z": float(spectrum.max()),
    }


def _count_segments(column: BuiltColumn) -> tuple[np.ndarray, np.ndarray]:
    """Count each layer's segments in each slice, and find each slice's mean depth in µm."""
    counts, depths_um = np.zeros(np.prod(CLASS_SHAPE), int), np.zeros(SLICES)
    for cells in column.share(0, 1):
        group = column.census, cells, column.blueprint(cells.start)
        counts += np.bincount(electrodes.classes(*group).ravel(), minlength=len(counts))
        depth_um = electrodes.depths_um(*group).ravel()
        depths_um += np.bincount(electrodes.slices(depth_um), depth_um, SLICES)
    table = counts.reshape(CLASS_SHAPE).sum(axis=2)
    return table, depths_um / np.maximum(table.sum(axis=0), 1)


def _named(names: tuple[str, ...], values: np.ndarray) -> dict[str, float | None]:
    return {
        name: float(x) if np.isfinite(x) else None for name, x in zip(names, values, strict=True)
    }
