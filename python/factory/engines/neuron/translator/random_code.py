"""Functions in C that draw random numbers, such as StochKv's.

Their text does not say what they draw: that may depend on a generator which hoc has given them.
So they are called many times, and their answers are held against the usual distributions.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from factory.engines.neuron.translator.nmodl import (
    Mechanism,
    find_all,
    kind_of,
    name_of,
    names_in,
    verbatim_of,
)
from factory.engines.neuron.translator.verbatim import bare

_GENERATORS = re.compile(
    r"nrn_random_pick|nrnran123_\w+|scop_random|mcell_ran4\w*|normrand|exprand"
)
_CALLS = 20_000
# The largest gap between two cumulative distributions. Chance exceeds it once in 10^7 tests.
_MOST_GAP = math.sqrt(math.log(2e7) / (2 * _CALLS))
# One for each way in which binomial generators usually work: few trials, few hits, and many.
_BINOMIALS = ((0.3, 10), (0.002, 300), (0.02, 500), (0.8, 60))
_CUMULATIVE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "uniform": lambda x: np.clip(x, 0, 1),
    "exponential": lambda x: -np.expm1(-np.maximum(x, 0)),
    "normal": np.vectorize(lambda x: 0.5 * math.erfc(-x / math.sqrt(2))),
}


@dataclass(frozen=True)
class Draw:
    distribution: str  # one of `expression.DRAWS`
    arguments: tuple[int, ...] = ()  # the places of a binomial's probability and trials


def is_random_c(mechanism: Mechanism, function: str, callers: tuple[str, ...] = ()) -> bool:
    """Tell whether a function is C that reaches a generator, and none of the variables."""
    routine = mechanism.routines.get(function)
    if not routine or kind_of(routine) != "FunctionBlock":
        return False
    blocks = find_all(routine, "VERBATIM")
    if function in callers or all(map(verbatim_of, blocks)):
        return False
    code = " ".join(bare(block.statement.eval()) for block in blocks)
    words = set(re.findall(r"\w+", code)) | names_in(routine.statement_block)
    own = {name.partition("[")[0] for name in (*mechanism.defaults, *mechanism.currents)}
    own -= {*mechanism.pointers, "usingR123", *map(name_of, routine.parameters)}
    if not own.isdisjoint(words - _declared_in(code)):
        return False
    return any(
        _GENERATORS.fullmatch(word) or is_random_c(mechanism, word, (*callers, function))
        for word in words
    )


def _declared_in(code: str) -> set[str]:
    declarations = re.findall(r"\b(?:double|int)\s+([^;]*);", code)
    return {name for text in declarations for name in re.findall(r"(?:^|,)\s*(\w+)", text)}


def identify(functions: Sequence[Callable[..., float]], arguments: int) -> Draw | None:
    """Find the distribution of one function, given for each of the mechanism's instances."""

    def sample(*given: float) -> np.ndarray:
        return np.sort([function(*given) for function in islice(cycle(functions), _CALLS)])

    if arguments == 0:
        values, shares = sample(), (np.arange(_CALLS) + 0.5) / _CALLS
        for name, cumulative in _CUMULATIVE.items():
            if np.abs(cumulative(values) - shares).max() < _MOST_GAP:
                return Draw(name)
    if arguments == 2:
        for order in ((0, 1), (1, 0)):
            if all(_is_binomial(sample(*(case[i] for i in order)), *case) for case in _BINOMIALS):
                return Draw("binomial", order)
    return None


def _is_binomial(values: np.ndarray, probability: float, trials: int) -> bool:
    hits = np.arange(trials + 1)
    ways = np.array([float(math.comb(trials, k)) for k in hits.tolist()])
    expected = np.cumsum(ways * probability**hits * (1 - probability) ** (trials - hits))
    found = np.searchsorted(values, hits, side="right") / len(values)
    return bool(np.all(values == np.round(values)) and np.abs(found - expected).max() < _MOST_GAP)
