"""A first guess at a cell's size, so that one set of priors serves a granule cell and a pyramid."""

import numpy as np

from factory.fitting.tasks.current_clamp.targets import IClampTarget

_TAUS_MS = np.geomspace(2, 150, 24)
_WINDOW_MS, _BEFORE_SPIKE_MS, _LEAST_MS = 60.0, 3.0, 8.0


def capacitance_nf(target: IClampTarget) -> float | None:
    """Return the capacitance of one RC circuit, fitted to the start of the response."""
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
