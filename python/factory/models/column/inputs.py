"""The spike trains from outside the column, and when the stimuli come."""

import numpy as np

from factory.engines.circuit.interface import DT_MS, Firing
from factory.models.column.census import Purpose
from factory.models.column.recipe import ColumnRecipe
from factory.support.randomness import stream

THALAMIC_TRAINS, BACKGROUND_TRAINS = 5000, 25_000  # the background has as many of each sign
OUTSIDE_TRAINS = THALAMIC_TRAINS + 2 * BACKGROUND_TRAINS


def count_steps(recipe: ColumnRecipe) -> int:
    return round(recipe.duration / DT_MS)


def onsets_ms(recipe: ColumnRecipe) -> np.ndarray:
    """Return the onsets of the stimuli that fit, or else one at half the run's length."""
    stimulus = recipe.stimulus
    last_ms = recipe.duration - stimulus.length
    onsets = np.arange(stimulus.onset, last_ms + DT_MS / 2, stimulus.period)
    return onsets if len(onsets) else np.array([recipe.duration / 2])


def envelope(recipe: ColumnRecipe) -> np.ndarray:
    """Return a value for each step, from 0 between the stimuli to 1 during them."""
    stimulus, onsets = recipe.stimulus, onsets_ms(recipe)
    time_ms = (np.arange(count_steps(recipe)) + 0.5) * DT_MS
    since_ms = time_ms - onsets[np.maximum(np.searchsorted(onsets, time_ms) - 1, 0)]
    inside_ms = np.minimum(since_ms, stimulus.length - since_ms)
    return (1 - np.cos(np.pi * np.clip(inside_ms / max(stimulus.ramp, 1e-9), 0, 1))) / 2


def thalamic_rate_hz(recipe: ColumnRecipe, peak_hz: float) -> np.ndarray:
    baseline_hz = recipe.stimulus.baseline_rate
    return baseline_hz + (peak_hz - baseline_hz) * envelope(recipe)


def outside_firing(recipe: ColumnRecipe, peak_hz: float, first_source: int, seed: int) -> Firing:
    """Draw Poisson trains: the thalamus, then the excitatory and inhibitory background."""
    parts, steps = [], np.arange(count_steps(recipe), dtype=np.int32)
    background_hz = np.full(len(steps), recipe.stimulus.background_rate)
    kinds = (
        (THALAMIC_TRAINS, thalamic_rate_hz(recipe, peak_hz)),
        (2 * BACKGROUND_TRAINS, background_hz),
    )
    for number, (trains, rate_hz) in enumerate(kinds):
        random = stream(seed, Purpose.SPIKES, number)
        step = np.repeat(steps, random.poisson(trains * rate_hz * DT_MS / 1000))
        source = first_source + random.randint(trains, size=len(step), dtype=np.int32)
        parts.append(Firing(source, step))
        first_source += trains
    return Firing.joined(parts)
