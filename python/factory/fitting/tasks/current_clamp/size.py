"""A first guess at a cell's size, so that one set of priors serves a granule cell and a pyramid."""

from collections.abc import Sequence

import numpy as np

from factory.fitting.tasks.current_clamp.targets import IClampTarget

_TAUS_MS = np.geomspace(2, 150, 24)
_WINDOW_MS, _BEFORE_SPIKE_MS, _LEAST_MS = 60.0, 3.0, 8.0
_UM2_PER_NF = 1e5  # at 1 µF/cm²
_AREAS_UM2 = 300, 300_000


def estimate_area_um2(targets: Sequence[IClampTarget]) -> float | None:
    """From one RC circuit, fitted to the start of each response. None if no sweep has one."""
    return nominal_area_um2([c for target in targets if (c := _capacitance_nf(target))])


def nominal_area_um2(capacitances_nf: Sequence[float]) -> float | None:
    if not capacitances_nf:
        return None
    area_um2 = np.clip(_UM2_PER_NF * np.median(capacitances_nf), *_AREAS_UM2)
    # Five sizes to a decade: the search does the rest, and like cells share a compiled kernel.
    return float(f"{10 ** (round(5 * np.log10(area_um2)) / 5):.2g}")


def _capacitance_nf(target: IClampTarget) -> float | None:
    from scipy.signal import lfilter  # slow to import

    dt_ms, start = target.dt_ms, target.active.start
    spikes_ms = target.spikes_ms[target.spikes_ms > start * dt_ms]
    stop_ms = min([start * dt_ms + _WINDOW_MS, *(spikes_ms[:1] - _BEFORE_SPIKE_MS)])
    if not target.active or stop_ms - start * dt_ms < _LEAST_MS:
        return None
    window = slice(start, int(stop_ms / dt_ms))
    current_na = target.current_na[window] - target.current_na[0]
    change_mv = target.voltage_mv[window] - target.baseline_mv
    fits = []
    for tau_ms in _TAUS_MS:
        share = -np.expm1(-dt_ms / tau_ms)
        # The second column takes up the bridge error and the fastest charging.
        design = np.column_stack([lfilter([share], [1, share - 1], current_na), current_na])
        resistances_mohm = np.linalg.lstsq(design, change_mv)[0]
        misfit = np.sum((design @ resistances_mohm - change_mv) ** 2)
        fits.append((misfit, tau_ms, resistances_mohm[0]))
    _, tau_ms, resistance_mohm = min(fits)
    return float(tau_ms / resistance_mohm) if resistance_mohm > 0 else None
