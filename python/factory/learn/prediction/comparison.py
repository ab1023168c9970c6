"""The model at an estimate, beside what was observed: to refine it, draw it or test it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from factory.learn.prediction.answers import Answers
from factory.learn.prediction.matching import Observation, resample
from factory.learn.refinement import refine
from factory.learn.resimulation import Overlay, RunModels
from factory.recordings import Sweep, count_sweep_spikes


def refine_answers(
    models: RunModels, observations: list[Observation], answers: Answers
) -> tuple[Answers, dict[int, tuple[float, float]]]:
    """Return the refined answers, and each refined row's RMS misfit before and after."""
    estimate, misfits = answers.estimate.copy(), {}
    for row, observation in enumerate(observations):
        if np.isfinite(estimate[row]).all():
            model = models.named(observation.variant)
            fit = refine(model, observation.signals, answers.estimate[row])
            estimate[row], misfits[row] = fit.labels, (fit.rms_before, fit.rms_after)
    # The intervals are the networks'. A refined estimate may leave one, which then stretches.
    low, high = np.minimum(answers.low, estimate), np.maximum(answers.high, estimate)
    refined = replace(answers, estimate=estimate, low=low, high=high)
    refined.flag("outside", (np.abs(estimate) >= 1).any(axis=1))
    return refined, misfits


def overlays_of(
    models: RunModels, observations: list[Observation], estimates: np.ndarray
) -> list[Overlay]:
    channels, overlays = models.targets.signal.channels, list[Overlay]()
    for observation, labels in zip(observations, estimates, strict=True):
        if np.isfinite(labels).all():
            simulated = models.named(observation.variant).signals(labels[None])[0]
            titles = channels if len(channels) > 1 else [observation.name]
            overlays += map(Overlay, titles, observation.signals, simulated)
    return overlays


def compare_with_sweeps(
    models: RunModels, labels: np.ndarray, sweeps: Sequence[Sweep]
) -> tuple[list[dict[str, Any]], list[Overlay]]:
    """Give the fitted model the stimuli of other sweeps, and compare it with the cell."""
    if not sweeps:
        return [], []
    model = models.replaying(sweeps)
    signal, tests, overlays = model.model.design.signals[0], [], []
    for sweep, ours in zip(sweeps, model.signals(labels[None])[0], strict=True):
        theirs = resample(sweep, signal, str(sweep.path or "The recording"))
        overlays.append(Overlay(f"sweep {sweep.number}, left out of the fit", theirs, ours))
        test = {"sweep": sweep.number, "rms": float(np.sqrt(np.mean((ours - theirs) ** 2)))}
        if sweep.clamp == "current":
            test["recorded_spikes"] = count_sweep_spikes(theirs, signal.dt_ms)
            test["simulated_spikes"] = count_sweep_spikes(ours, signal.dt_ms)
        tests.append(test)
    return tests, overlays
