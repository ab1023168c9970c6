"""Systems of equations, solved by straight-line arithmetic that every lane can follow."""

import math
from collections import Counter
from dataclasses import dataclass

from factory.engines.neuron.translator.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    derivative,
    substitute_all,
    walk,
)

# Newton's method squares its error at each turn, so one that moves a value by less than this
# share leaves it at float32's resolution.
_LAST_CHANGE = 1e-3
_MOST_TURNS = 50  # NEURON's limit


@dataclass(frozen=True)
class Solution:
    values: dict[Expr, Expr]  # by unknown
    fault: Expr  # zero, or NaN where the iteration has not converged


class System:
    """Residuals that are to be zero. Without `pivoting`, each belongs to its own unknown."""

    def __init__(self, residuals: list[Expr], unknowns: list[Expr], pivoting: bool) -> None:
        self._residuals, self._unknowns, self._pivoting = residuals, unknowns, pivoting
        self._jacobian = [derivative(residual, x) for residual in residuals for x in unknowns]
        self.is_linear = set(unknowns).isdisjoint(walk(self._jacobian))

    def solve(self, start: dict[Expr, Expr], turns: int, negligible: Expr) -> Solution:
        """Apply Newton's method. A change below `negligible` counts as none."""
        guess = dict(start)
        for turn in range(1, _MOST_TURNS + 1):
            changes = dict(zip(self._unknowns, self._changes(guess), strict=True))
            guess |= {x: guess[x] - change for x, change in changes.items()}
            if self.is_linear:
                return Solution(guess, ZERO)
            settled = ONE
            for x, change in changes.items():
                size = apply("fabs", guess[x]) + apply("fabs", guess[x] - start[x])
                small = apply("<=", apply("fabs", change), _LAST_CHANGE * size + negligible)
                settled = apply("&&", settled, small)
            if turn >= turns and settled is not ZERO:  # on constants, more turns cost nothing
                break
        fault = apply("select", settled, 0, math.nan)
        return Solution(guess | {x: guess[x] + fault for x in self._unknowns}, fault)

    def _changes(self, guess: dict[Expr, Expr]) -> list[Expr]:
        """Solve by Gaussian elimination. Zeros fold away, so a sparse scheme stays cheap."""
        size = len(self._unknowns)
        entries = substitute_all([*self._jacobian, *self._residuals], guess)
        rows = [[*entries[i * size : (i + 1) * size], entries[size**2 + i]] for i in range(size)]
        for pivot in range(size):
            if self._pivoting:
                _raise_largest(rows, pivot)
            for row in (row for row in rows[pivot + 1 :] if row[pivot] is not ZERO):
                ratio = row[pivot] / rows[pivot][pivot]
                for column in range(pivot + 1, size + 1):
                    row[column] -= ratio * rows[pivot][column]
        changes = [row[size] for row in rows]
        for index in reversed(range(size)):
            for column in range(index + 1, size):
                changes[index] -= rows[index][column] * changes[column]
            changes[index] /= rows[index][index]
        return changes


def sparse_order(residuals: dict[Expr, Expr], last: set[Expr]) -> tuple[list[Expr], int]:
    """Return an order of elimination that keeps zeros, and its number of multiplications.

    `residuals` has each unknown's own. Next is always the one that takes the fewest (Markowitz's
    rule). Calcium, which every buffer binds, would fill the whole matrix if it came first.
    """
    rows = {x: residuals.keys() & set(walk([own])) - {x} for x, own in residuals.items()}
    order, multiplications = [], 0
    while rows:
        uses = Counter(x for row in rows.values() for x in row)
        pivot = min(rows, key=lambda x: (x in last, uses[x] * len(rows[x])))
        others = rows.pop(pivot)
        for x, row in rows.items():
            if pivot in row:
                rows[x] = (row | others) - {pivot, x}
        order.append(pivot)
        multiplications += uses[pivot] * (len(others) + 1)
    return order, multiplications


def _raise_largest(rows: list[list[Expr]], pivot: int) -> None:
    """Pivot partially, with each lane making its own exchanges."""
    for other in range(pivot + 1, len(rows)):
        upper, lower = rows[pivot], rows[other]
        if lower[pivot] is ZERO:
            continue
        larger = apply("<", apply("fabs", upper[pivot]), apply("fabs", lower[pivot]))
        swap = ONE if upper[pivot] is ZERO else larger
        rows[pivot] = [apply("select", swap, b, a) for a, b in zip(upper, lower, strict=True)]
        rows[other] = [apply("select", swap, a, b) for a, b in zip(upper, lower, strict=True)]
