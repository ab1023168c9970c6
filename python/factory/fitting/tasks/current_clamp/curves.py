"""What electrophysiologists read off a family of steps: f-I and I-V curves, and eFEL's features."""

from collections.abc import Mapping, Sequence

import numpy as np

from factory._core import spike_times
from factory.fitting.tasks.current_clamp.targets import IClampTarget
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


def _is_step(target: IClampTarget) -> bool:
    held_na = target.current_na[target.active][2:-2] if target.active else np.zeros(0)
    is_long = len(held_na) * target.dt_ms >= _SHORTEST_STEP_MS
    return bool(is_long and np.ptp(held_na) <= 0.1 * abs(target.amplitude))


def step_responses(model_mv: Mapping[IClampTarget, np.ndarray]) -> dict[IClampTarget, np.ndarray]:
    """Return each step's rates in Hz and steady voltages in mV, the cell's before the model's."""

    def measure(target: IClampTarget, step: range, voltage_mv: np.ndarray) -> tuple[float, float]:
        dt_ms = target.dt_ms
        during_mv = voltage_mv[step.start : step.stop]
        spikes = len(spike_times(during_mv, dt_ms, target.threshold_mv))
        steady_mv = during_mv[-max(1, int(_STEADY_SHARE * len(step))) :].mean()
        return 1000 * spikes / (len(step) * dt_ms), float(steady_mv)

    def family(target: IClampTarget) -> tuple[str, int]:
        return target.sweep.protocol, len(target.voltage_mv)

    steps = {target: target.active for target in model_mv if _is_step(target)}
    # A step of 0 pA has the times of the others in its family.
    times = {family(target): step for target, step in steps.items()}
    steps |= {t: times[family(t)] for t in model_mv if not t.active and family(t) in times}
    return {
        target: np.transpose(
            [measure(target, step, v) for v in (target.response, model_mv[target])]
        )
        for target, step in steps.items()
    }


def feature_table(
    targets: Sequence[IClampTarget], model_mv: Mapping[IClampTarget, np.ndarray]
) -> list[list[str]]:
    """Return each feature's medians over the sweeps in which cell and model both have it."""
    stimulated = [target for target in targets if target.active]
    chosen = stimulated[:: -(-len(stimulated) // _MOST_FEATURE_SWEEPS) or 1]
    found = np.array([[_features(t, t.voltage_mv), _features(t, model_mv[t])] for t in chosen])
    table = [["eFEL feature", "Units", "Cell", "Model", "Median difference", "Sweeps"]]
    for name, pairs in zip(
        FEATURES, found.reshape(-1, 2, len(FEATURES)).transpose(2, 0, 1), strict=True
    ):
        if len(pairs := pairs[np.isfinite(pairs).all(axis=1)]):
            numbers = *np.median(pairs, axis=0), np.median(np.abs(np.diff(pairs)))
            table.append([name, FEATURES[name], *(f"{n:.3g}" for n in numbers), str(len(pairs))])
    return table


def _features(target: IClampTarget, voltage_mv: np.ndarray) -> list[float]:
    time_ms = target.dt_ms * np.arange(len(voltage_mv))
    stimulus_ms = time_ms[target.active.start], time_ms[target.active.stop - 1]
    names = [name for name in FEATURES if name != "sag_amplitude" or target.amplitude < 0]
    step_ms = min(target.dt_ms, 0.1)  # eFEL's own, unless the sweep is finer
    found = efel_means(time_ms, voltage_mv, stimulus_ms, names, target.threshold_mv, step_ms)
    return [found.get(name, np.nan) for name in FEATURES]
