"""The `[accept]` table of a stored recipe, put in terms of the stored voltage."""

import math
from typing import Any

import numpy as np

from factory.models.cell.recipe import Accept
from factory.models.interface import Signal
from factory.models.spike_rules import SpikeBounds

# With less of a rule's span in the stored window, the spikes that it asks for may well lie outside.
_LEAST_SEEN_SHARE = 0.5


def spike_bounds(recipe: dict[str, Any], signal: Signal) -> list[SpikeBounds]:
    stimuli, accept = recipe["stimulus"], Accept(**recipe.get("accept", {}))
    if signal.name != "voltage" or stimuli[0].get("clamp") == "voltage":
        return []
    first_sites = range(0, len(signal.channels), len(signal.channels) // len(stimuli))
    end_ms, found = signal.t0_ms + signal.samples * signal.dt_ms, []
    for rule in accept.spikes:
        stop_ms = rule.stop or recipe.get("duration") or end_ms
        first, stop = np.searchsorted(signal.time_ms, [rule.start, stop_ms]).tolist()
        if stop - first < 2:
            continue
        is_seen = (stop - first) * signal.dt_ms >= _LEAST_SEEN_SHARE * (stop_ms - rule.start)
        channels = [
            channel
            for channel in first_sites
            if len(stimuli) == 1 or rule.stimulus in (None, signal.channels[channel].split("/")[0])
        ]
        most = math.inf if rule.max is None else rule.max
        found.append(
            SpikeBounds(channels, slice(first, stop), accept.threshold, rule.min * is_seen, most)
        )
    return found
