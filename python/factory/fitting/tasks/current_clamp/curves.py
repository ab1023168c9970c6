"""What electrophysiologists read off a family of steps: f-I and I-V curves, and eFEL's features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from factory.fitting.tasks.current_clamp.targets import IClampTarget, spike_times_ms
from factory.signals.efel_features import efel_means

FEATURES = {
    "voltage_base": "mV",
    "sag_amplitude": "mV",
    "mean_frequency": "Hz",
    "time_to_first_spike": "ms",
    "inv_first_ISI": "Hz",
    "adaptation_index2": "",
    "ISI_CV": "",
    "AP_begin_voltage": "mV",
    "AP_amplitude": "mV",
    "AP_duration_half_width": "ms",
    "AHP_depth_abs": "mV",
}
_SHORTEST_STEP_MS = 100.0
_STEADY_SHARE = 0.1  # the end of a step
_MOST_FEATURE_SWEEPS = 40


@dataclass(frozen=True)
class StepResponse:
    """Each pair is the cell's value, then the model's."""

    target: IClampTarget
    rates_hz: tuple[float, float]
    steady_mv: tuple[float, float]


def _is_step(target: IClampTarget) -> bool:
    held_na = target.current_na[target.active][2:-2] if target.active else np.zeros(0)
    is_long = len(held_na) * target.dt_ms >= _SHORTEST_STEP_MS
    return bool(is_long and np.ptp(held_na) <= 0.1 * abs(target.amplitude_na))


def step_responses(model_mv: Mapping[IClampTarget, np.ndarray]) -> list[StepResponse]:
    def measure(target: IClampTarget, step: range, voltage_mv: np.ndarray) -> tuple[float, float]:
        dt_ms = target.dt_ms
        during_mv = voltage_mv[step.start : step.stop]
        spikes = len(spike_times_ms(during_mv, dt_ms, target.threshold_mv))
        steady_mv = during_mv[-max(1, int(_STEADY_SHARE * len(step))) :].mean()
        return 1000 * spikes / (len(step) * dt_ms), float(steady_mv)

    def family(target: IClampTarget) -> tuple[str, int]:
        return target.sweep.protocol, len(target.voltage_mv)

    steps = {target: target.active for target in model_mv if _is_step(target)}
    # A step of 0 pA has the times of the others in its family.
    times = {family(target): step for target, step in steps.items()}
    steps |= {t: times[family(t)] for t in model_mv if not t.active and family(t) in times}
    found = []
    for target, step in steps.items():
        cell, model = (measure(target, step, v) for v in (target.voltage_mv, model_mv[target]))
        found.append(StepResponse(target, (cell[0], model[0]), (cell[1], model[1])))
    return found


def compare_features(
    targets: Sequence[IClampTarget], model_mv: Mapping[IClampTarget, np.ndarray]
) -> dict[str, np.ndarray]:
    """By feature, (sweeps, 2): the cell's mean and the model's, where both have it."""
    stimulated = [target for target in targets if target.active]
    chosen = stimulated[:: -(-len(stimulated) // _MOST_FEATURE_SWEEPS) or 1]
    pairs = np.array([[_features(t, t.voltage_mv), _features(t, model_mv[t])] for t in chosen])
    columns = pairs.reshape(-1, 2, len(FEATURES)).transpose(2, 0, 1)
    found = {name: c[np.isfinite(c).all(axis=1)] for name, c in zip(FEATURES, columns, strict=True)}
    return {name: values for name, values in found.items() if len(values)}


def _features(target: IClampTarget, voltage_mv: np.ndarray) -> list[float]:
    time_ms = target.dt_ms * np.arange(len(voltage_mv))
    stimulus_ms = time_ms[target.active.start], time_ms[target.active.stop - 1]
    names = [name for name in FEATURES if name != "sag_amplitude" or target.amplitude_na < 0]
    step_ms = min(target.dt_ms, 0.1)  # eFEL's own, unless the sweep is finer
    found = efel_means(time_ms, voltage_mv, stimulus_ms, names, target.threshold_mv, step_ms)
    return [found.get(name, np.nan) for name in FEATURES]
