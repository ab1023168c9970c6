"""Arithmetic as a graph, in which equal subexpressions are one object and constants are folded."""

import hashlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntFlag
from functools import reduce
from itertools import count
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np


class Varies(IntFlag):
    """What a value changes with. That decides where the kernel computes it."""

    NODE = 1
    ROW = 2
    VOLTAGE = 4
    TIME = 8  # other than through the voltage


FIXED_IN_TIME = Varies.NODE | Varies.ROW
FUNCTIONS = ("exp", "expm1", "log", "sqrt", "fabs", "floor", "sin", "cos", "atan", "tanh")
CONDITIONS = ("<", "<=", "==", "!=", "&&", "||", "!")
# What the kernel answers while it runs: random numbers, and the voltage of another node.
DRAWS = ("uniform", "normal", "exponential", "binomial")
REQUESTS = (*DRAWS, "voltage_at")

# By a hash of it, each function of `stairs`: the edges between its steps, and their levels.
STAIRS: dict[float, tuple[Sequence[float], Sequence[float]]] = {}

_FOLD: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "neg": np.negative,
    "pow": np.power, "<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal,
    "&&": np.logical_and, "||": np.logical_or, "!": np.logical_not,
} | {name: getattr(np, name) for name in FUNCTIONS}  # fmt: skip
_FOLD["stairs"] = lambda key, x: STAIRS[key][1][bisect_right(STAIRS[key][0], x)]

Operand: TypeAlias = "Expr | float"


class Expr:
    """A constant, a named leaf, or an operation on other expressions. Compare with `is`."""

    __slots__ = ("__weakref__", "args", "name", "op", "value", "varies")
    op: str
    args: tuple["Expr", ...]
    name: str
    value: float | None
    varies: Varies

    def __add__(self, other: Operand) -> "Expr":
        return apply("+", self, other)

    def __sub__(self, other: Operand) -> "Expr":
        return apply("-", self, other)

    def __rsub__(self, other: Operand) -> "Expr":
        return apply("-", other, self)

    def __mul__(self, other: Operand) -> "Expr":
        return apply("*", self, other)

    def __rmul__(self, other: Operand) -> "Expr":
        return apply("*", other, self)

    def __truediv__(self, other: Operand) -> "Expr":
        return apply("/", self, other)

    def __rtruediv__(self, other: Operand) -> "Expr":
        return apply("/", other, self)

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    @property
    def is_fixed_in_time(self) -> bool:
        return not self.varies & ~FIXED_IN_TIME


_known: WeakValueDictionary[tuple, Expr] = WeakValueDictionary()


def _intern(
    op: str, args: tuple[Expr, ...], name: str, varies: Varies, value: float | None = None
) -> Expr:
    key = op, args, name, varies
    if (found := _known.get(key)) is None:
        found = _known[key] = Expr()
        found.op, found.args, found.name, found.varies, found.value = *key, value
    return found


def constant(value: float) -> Expr:
    value = float(value) + 0.0  # -0 becomes 0
    return _intern("constant", (), value.hex(), Varies(0), value)


def leaf(name: str, varies: Varies) -> Expr:
    return _intern("leaf", (), name, varies)


ZERO, ONE = constant(0), constant(1)

_tickets = count()


def request(op: str, *operands: Operand) -> Expr:
    """Apply one of REQUESTS, with a ticket as its first operand so that no two are merged."""
    return apply(op, leaf(f"ticket {next(_tickets)}", Varies.TIME), *operands)


def stairs(edges: Sequence[float], levels: Sequence[float], x: Expr) -> Expr:
    """Return the level of the step that x is on. The kernel holds the steps as arrays."""
    key = float.fromhex(hashlib.sha256(repr((edges, levels)).encode()).hexdigest()[:12])
    STAIRS[key] = edges, levels
    return apply("stairs", key, x) if edges else constant(levels[0])


def is_ticket(x: Expr) -> bool:
    return x.op == "leaf" and x.name.startswith("ticket ")


def draws_in(roots: Iterable[Expr]) -> set[Expr]:
    return {x for x in walk(roots) if x.op in DRAWS}


def apply(op: str, *operands: Operand) -> Expr:
    """Apply an operator, a function, `neg`, `pow` or `select` (condition, then, otherwise)."""
    args = [x if isinstance(x, Expr) else constant(x) for x in operands]
    if op != "select" and all(x.value is not None for x in args):
        with np.errstate(all="ignore"):
            return constant(_FOLD[op](*(x.value for x in args)))
    logical = {"&&": 2, "||": 2, "!": 1, "select": 1}.get(op, 0)
    args = [_as_condition(x) for x in args[:logical]] + [as_number(x) for x in args[logical:]]
    varies = reduce(Varies.__or__, (x.varies for x in args))
    return _simplify(op, *args) or _intern(op, tuple(args), "", varies)


def as_number(x: Expr) -> Expr:
    return apply("select", x, 1, 0) if x.op in CONDITIONS else x


def _as_condition(x: Expr) -> Expr:
    return x if x.op in CONDITIONS else apply("!=", x, 0)


def _simplify(op: str, a: Expr, b: Expr = ZERO, c: Expr = ZERO) -> Expr | None:
    match op:
        case "+" | "-" if b is ZERO:
            return a
        case "+" | "-" if a is ZERO:
            return b if op == "+" else -b
        case "-" if a is b:
            return ZERO
        # Rates such as x / (1 - exp(-x)) would lose every float32 digit near x = 0.
        case "-" if a.op == "exp" and b is ONE:
            return apply("expm1", *a.args)
        case "-" if a is ONE and b.op == "exp":
            return -apply("expm1", *b.args)
        case "+" if (a.op == "exp" and b.value == -1) or (b.op == "exp" and a.value == -1):
            return (a if a.op == "exp" else b) - 1
        case "*" if a is ZERO or b is ZERO:
            return ZERO
        case "*" if a is ONE or b is ONE:
            return b if a is ONE else a
        case "/" if a is ZERO or b is ONE:
            return a
        case "/" if b.is_fixed_in_time and not a.is_fixed_in_time:
            return a * (1 / b)
        case "neg" if a.op == "neg":
            return a.args[0]
        case "pow":
            return _power(a, b)
        case "select" if a.value is not None or b is c:
            return c if a is ZERO else b
        case "&&" | "||" if a.value is not None or b.value is not None:
            known, other = (a, b) if a.value is not None else (b, a)
            return other if (known is ONE) == (op == "&&") else known
    return None


def _power(base: Expr, exponent: Expr) -> Expr | None:
    n = exponent.value
    if n is not None and n.is_integer():
        if abs(n) > 16:
            return None
        product = reduce(Expr.__mul__, [base] * int(abs(n)), ONE)
        return product if n >= 0 else 1 / product
    if n is not None or (base.value or 0) > 0:
        return apply("exp", exponent * apply("log", base))
    return None


def walk(roots: Iterable[Expr], stop: Callable[[Expr], bool] = lambda _: False) -> list[Expr]:
    """List each expression under `roots` once, after its operands, and not inside a `stop`."""
    order: dict[Expr, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        x, expanded = stack.pop()
        if x in order:
            continue
        if expanded or stop(x):
            order[x] = None
        else:
            stack += [(x, True), *((arg, False) for arg in reversed(x.args))]
    return list(order)


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return substitute_all([root], replacements)[0]


def substitute_all(roots: list[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    done = dict(replacements)
    for x in walk(roots, stop=replacements.__contains__):
        if x not in done:
            args = tuple(done[arg] for arg in x.args)
            done[x] = x if args == x.args else apply(x.op, *args)
    return [done[root] for root in roots]


def evaluate(roots: list[Expr], leaves: Mapping[Expr, np.ndarray]) -> list[np.ndarray]:
    """Compute the roots in doubles, with NumPy's broadcasting."""
    rules = dict(_FOLD)
    rules.update(select=np.where, stairs=np.vectorize(_FOLD["stairs"]))
    done = dict(leaves)
    with np.errstate(all="ignore"):
        for x in walk(roots):
            if x.value is not None:
                done[x] = np.array(x.value)
            elif x not in done:
                done[x] = rules[x.op](*(done[arg] for arg in x.args))
    return [done[root] for root in roots]


def derivative(root: Expr, variable: Expr) -> Expr:
    slopes = {variable: ONE}
    for x in walk([root]):
        if x not in slopes:
            inner = [slopes[arg] for arg in x.args]
            slopes[x] = _chain(x, *inner) if any(s is not ZERO for s in inner) else ZERO
    return slopes[root]


def _chain(x: Expr, da: Expr, db: Expr = ZERO, dc: Expr = ZERO) -> Expr:
    a, b = x.args[0], x.args[-1]
    rules: dict[str, Callable[[], Expr]] = {
        "+": lambda: da + db,
        "-": lambda: da - db,
        "*": lambda: da * b + a * db,
        "/": lambda: (da - x * db) / b,
        "neg": lambda: -da,
        "pow": lambda: b * apply("pow", a, b - 1) * da + x * apply("log", a) * db,
        "exp": lambda: x * da,
        "expm1": lambda: (x + 1) * da,
        "log": lambda: da / a,
        "sqrt": lambda: da / (2 * x),
        "fabs": lambda: apply("select", apply("<", a, 0), -da, da),
        "sin": lambda: apply("cos", a) * da,
        "cos": lambda: -apply("sin", a) * da,
        "atan": lambda: da / (a * a + 1),
        "tanh": lambda: (1 - x * x) * da,
        "select": lambda: apply("select", a, db, dc),
    }
    return ZERO if x.op in (*CONDITIONS, *REQUESTS, "floor", "stairs") else rules[x.op]()
