"""Gates that can take one long step for every few of the cell's, at an error near float32's.

Held for those steps, such a gate has the mean of the values that it would have gone through. What
is left is a ripple that cancels within the period. That is harmless for a gate that is slow and
closes as the cell depolarises, such as that of Ih. A gate that opens in a spike, however slowly,
was measured to move the spikes by more than float32's rounding does.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from factory.engines.neuron.translator.expression import (
    Expr,
    Varies,
    evaluate,
    substitute_all,
    walk,
)
from factory.engines.neuron.translator.membrane import Membrane, Visit, state_leaf
from factory.engines.neuron.translator.node import V

PERIOD_STEPS = 4  # as kSlowPeriod in cpp/cable/patch.hpp
# A smaller cell gains little time, and shows the error more: with 148 nodes, the median difference
# of L5_NGC from NEURON would rise from 0.0006 to 0.001 mV.
FEWEST_NODES = 160
_MOST_STEP_SHARE = 0.025  # of the way to its steady state: a time constant of 40 steps or more
_VOLTAGES_MV = np.linspace(-100, 50, 301) + 0.01  # beside the round ones, where a rate may be 0/0
_SPIKING_MV, _MOST_OPEN = -10, 0.1  # above this voltage, a closing gate settles below this value


def with_slow_gates(membrane: Membrane, parameters: Mapping[Expr, np.ndarray]) -> Membrane:
    """Split off the gates that are slow at all these values of the parameters' leaves."""
    advance, slow = membrane.advance, {}
    given = {V: _VOLTAGES_MV[:, None], **parameters}
    for name, new in advance.states.items():
        old = state_leaf(name)
        if not (parts := _relaxation(old, new)) or not _is_slow_and_closing(*parts, given):
            continue
        if old in walk(advance.results, stop={new}.__contains__):
            continue  # something reads the gate before its step
        steady, share = parts
        for _ in range(PERIOD_STEPS.bit_length() - 1):
            share = share * (2 - share)  # of twice the time
        slow[name] = old + (steady - old) * share
    if not slow:
        return membrane
    held = {advance.states[name]: state_leaf(name) for name in slow}
    states = substitute_all(list(advance.states.values()), held)
    currents = tuple(substitute_all(list(advance.currents), held))
    fast = Visit(dict(zip(advance.states, states, strict=True)), currents)
    return replace(membrane, advance=fast, slow=Visit(slow))


def _relaxation(old: Expr, new: Expr) -> tuple[Expr, Expr] | None:
    """Return the steady state and the share, if `new` is `old + (steady - old) * share`."""
    if new.op != "+" or new.args[0] is not old or new.args[1].op != "*":
        return None
    gap, share = new.args[1].args
    if gap.op != "-" or gap.args[1] is not old:
        return None
    steady = gap.args[0]
    if (steady.varies | share.varies) & (Varies.NODE | Varies.TIME):
        return None
    return steady, share


def _is_slow_and_closing(steady: Expr, share: Expr, given: Mapping[Expr, np.ndarray]) -> bool:
    shares, levels, voltages_mv = np.broadcast_arrays(*evaluate([share, steady, V], given))
    is_closing = np.all(np.abs(levels[voltages_mv > _SPIKING_MV]) <= _MOST_OPEN * levels.max())
    return bool(is_closing and np.all(np.abs(shares) <= _MOST_STEP_SHARE))
