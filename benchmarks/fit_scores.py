"""The scoreboard's measures in plain NumPy, apart from the code that a fit judges itself with."""

from itertools import permutations

import numpy as np
from factory import Sweep

MEASURES = ("count", "voltage_mv", "shape_mv")
THRESHOLD_MV, REFRACTORY_MS, WINDOW_MS = -20.0, 2.0, 2.0


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def spikes(voltage_mv: np.ndarray, dt_ms: float) -> np.ndarray:
    """Return each spike's first sample above the threshold."""
    found: list[int] = []
    for sample in np.flatnonzero(
        (voltage_mv[:-1] < THRESHOLD_MV) & (voltage_mv[1:] >= THRESHOLD_MV)
    ):
        if not found or (sample + 1 - found[-1]) * dt_ms >= REFRACTORY_MS:
            found.append(sample + 1)
    return np.array(found, int)


def voltage_error_mv(sweep: Sweep, model_mv: np.ndarray) -> float:
    quiet, dt_ms = np.ones(sweep.samples, bool), sweep.dt_ms
    for sample in (*spikes(sweep.voltage_mv, dt_ms), *spikes(model_mv, dt_ms)):
        quiet[max(0, sample - round(3 / dt_ms)) : sample + round(12 / dt_ms)] = False
    return rms((model_mv - sweep.voltage_mv)[quiet])


def score(sweeps: list[Sweep], traces_mv: list[np.ndarray]) -> dict[str, float]:
    off, total, voltages_mv, shapes_mv = 0, 0, [], []
    for sweep, model_mv in zip(sweeps, traces_mv, strict=True):
        both_mv, dt_ms = (sweep.voltage_mv, model_mv), sweep.dt_ms
        cell, model = (spikes(voltage_mv, dt_ms) for voltage_mv in both_mv)
        off, total = off + abs(len(model) - len(cell)), total + len(cell)
        voltages_mv.append(voltage_error_mv(sweep, model_mv))
        before, after = round(1 / dt_ms), round(5 / dt_ms) + 1
        waves = [
            [
                v[sample - before : sample + after]
                for sample in own
                if before <= sample <= len(v) - after
            ]
            for v, own in zip(both_mv, (cell, model), strict=True)
        ]
        if all(waves):
            shapes_mv.append(rms(np.mean(waves[0], axis=0) - np.mean(waves[1], axis=0)))
    return {
        "count": off / total,
        "voltage_mv": rms(np.array(voltages_mv)),
        "shape_mv": float(np.median(shapes_mv)) if shapes_mv else np.nan,
    }


def coincidence(cell_ms: np.ndarray, model_ms: np.ndarray, duration_ms: float) -> float:
    unused, hits = list(model_ms), 0
    for time_ms in cell_ms:
        if near := [other for other in unused if abs(other - time_ms) <= WINDOW_MS + 1e-9]:
            unused.remove(near[0])
            hits += 1
    chance = 2 * WINDOW_MS * len(model_ms) / duration_ms
    return (hits - chance * len(cell_ms)) / ((len(cell_ms) + len(model_ms)) / 2) / (1 - chance)


def coincidences(
    repeats: list[Sweep], traces_mv: list[np.ndarray], seen: float
) -> tuple[float, float]:
    """Return the model's mean factor, and that between the repeats, after the share seen."""
    dt_ms, first = repeats[0].dt_ms, int(seen * repeats[0].samples)
    duration_ms = (repeats[0].samples - first) * dt_ms
    cells = [dt_ms * spikes(sweep.voltage_mv[first:], dt_ms) for sweep in repeats]
    models = [dt_ms * spikes(trace_mv[first:], dt_ms) for trace_mv in traces_mv]
    return (
        float(
            np.mean([coincidence(*pair, duration_ms) for pair in zip(cells, models, strict=True)])
        ),
        float(np.mean([coincidence(*pair, duration_ms) for pair in permutations(cells, 2)])),
    )
