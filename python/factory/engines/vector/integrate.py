"""NEURON's fixed-step integration methods, applied to a mechanism's equations."""

from functools import reduce

from factory.engines.vector.expression import (
    ONE,
    ZERO,
    Expr,
    Varies,
    apply,
    constant,
    derivative,
    leaf,
    substitute,
    walk,
)
from factory.engines.vector.interpret import Interpreter
from factory.engines.vector.nmodl import Ast, kind_of, name_of, number_of

# Lanes cannot stop at different times. From the last step's state, Newton's method needs two
# or three turns to reach float32's resolution.
_NEWTON_TURNS = 4
_FOREVER_MS = 1e9  # NEURON's step for a steady state


def solve(interpreter: Interpreter, statement: Ast) -> None:
    """Carry out one SOLVE statement."""
    mechanism = interpreter.mechanism
    routine = mechanism.routines[name_of(statement.block_name)]
    chosen = statement.method or statement.steadystate
    method = name_of(chosen) if chosen else "no METHOD"
    body, outer = routine.statement_block, interpreter.handlers
    match kind_of(routine), method:
        case "ProcedureBlock", _:
            interpreter.run(body)
        case "DerivativeBlock", "cnexp" if not statement.steadystate:
            interpreter.handlers = {"DiffEqExpression": lambda eq: _cnexp(interpreter, eq)}
            interpreter.run(body)
        case "DerivativeBlock", "euler" if not statement.steadystate:
            slopes, _ = _slopes(interpreter, body)
            for state, slope in slopes.items():
                interpreter.variables[state] += interpreter.variables["dt"] * slope
        case ("DerivativeBlock", "derivimplicit") | ("KineticBlock", "sparse"):
            _backward_euler(interpreter, body, steady=bool(statement.steadystate))
        case _:
            raise mechanism.unsupported(f"SOLVE {name_of(routine)} with {method}")
    interpreter.handlers = outer


def _unknown(state: str) -> Expr:
    return leaf(f"unknown {state}", Varies.TIME)


def _cnexp(interpreter: Interpreter, equation: Ast) -> None:
    """The exact step of x' = a + b x, with a and b held."""
    state = interpreter.variable_name(equation.expression.lhs)
    x, unknown = interpreter.variables[state], _unknown(state)
    interpreter.variables[state] = unknown
    slope = interpreter.evaluate(equation.expression.rhs)
    a, b = substitute(slope, {unknown: ZERO}), derivative(slope, unknown)
    if unknown in walk([b]):
        raise interpreter.mechanism.unsupported(f"cnexp on the nonlinear equation for {state}")
    dt = interpreter.variables["dt"]
    # With 1 - exp(b dt) from expm1, a slow gate keeps its rate in float32.
    step = a * dt if b is ZERO else (_steady_value(a, b) - x) * -apply("expm1", b * dt)
    interpreter.variables[state] = x + step


def _steady_value(a: Expr, b: Expr) -> Expr:
    """Of x' = a + b x."""
    # In (x_inf - x) * rate the rate cancels. That saves work where a parameter changes the rate;
    # otherwise the quotient is a constant or is read from the table.
    if Varies.ROW in b.varies and a.op == "*" and b is apply("*", -1, a.args[1]):
        return a.args[0]
    return -a / b


def _slopes(interpreter: Interpreter, body: Ast) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """Run a block for each state's derivative, and for the sums that CONSERVE holds at zero."""
    conserved: dict[str, Expr] = {}

    def add(state: str, term: Expr) -> None:
        interpreter.variables[f"{state}'"] = interpreter.variables.get(f"{state}'", ZERO) + term

    def equation(node: Ast) -> None:
        state = interpreter.variable_name(node.expression.lhs)
        interpreter.variables[f"{state}'"] = interpreter.evaluate(node.expression.rhs)

    def reaction(node: Ast) -> None:
        left, right = _species(interpreter, node.reaction1), _species(interpreter, node.reaction2)
        flux = interpreter.evaluate(node.expression1)
        if node.op.eval() == "<<":
            flux = -flux
        else:
            flux *= _mass_action(interpreter, left)
            if node.expression2:
                flux -= interpreter.evaluate(node.expression2) * _mass_action(interpreter, right)
        for side, sign in ((left, -1), (right, 1)):
            for name in side:
                add(name, sign * flux)

    def conserve(node: Ast) -> None:
        names = _species(interpreter, node.react)
        total = reduce(Expr.__add__, (interpreter.variables[name] for name in names))
        free = [name for name in names if name not in conserved]
        conserved[free[-1]] = total - interpreter.evaluate(node.expr)

    interpreter.handlers = {
        "DiffEqExpression": equation,
        "ReactionStatement": reaction,
        "Conserve": conserve,
    }
    interpreter.run(body)
    primes = [name for name in interpreter.variables if name.endswith("'")]
    slopes = {name[:-1]: interpreter.variables.pop(name) for name in primes}
    return {
        name: slopes[name] for name in interpreter.mechanism.states if name in slopes
    }, conserved


def _species(interpreter: Interpreter, node: Ast) -> list[str]:
    """One side of a reaction, with each name as often as its coefficient says."""
    if node is None:
        return []
    if kind_of(node) == "BinaryExpression":
        return _species(interpreter, node.lhs) + _species(interpreter, node.rhs)
    if kind_of(node) == "WrappedExpression":
        return _species(interpreter, node.expression)
    return [interpreter.variable_name(node.name)] * int(number_of(node.value) if node.value else 1)


def _mass_action(interpreter: Interpreter, names: list[str]) -> Expr:
    return reduce(Expr.__mul__, (interpreter.variables[name] for name in names), ONE)


def _backward_euler(interpreter: Interpreter, body: Ast, steady: bool) -> None:
    start = dict(interpreter.variables)
    dt = constant(_FOREVER_MS) if steady else start["dt"]
    interpreter.variables |= {state: _unknown(state) for state in interpreter.mechanism.states}
    slopes, conserved = _slopes(interpreter, body)
    # Conserved states go last, where elimination without pivoting is safe for them.
    states = sorted(slopes, key=conserved.__contains__)
    residuals = [conserved.get(s) or _unknown(s) - start[s] - dt * slopes[s] for s in states]
    unknowns = [_unknown(state) for state in states]
    jacobian = [[derivative(residual, x) for x in unknowns] for residual in residuals]
    linear = set(unknowns).isdisjoint(walk(entry for row in jacobian for entry in row))
    if steady and not linear:
        raise interpreter.mechanism.unsupported("STEADYSTATE of nonlinear equations")

    guess = {_unknown(state): start[state] for state in interpreter.mechanism.states}
    for _ in range(1 if linear else _NEWTON_TURNS):
        matrix = [[substitute(entry, guess) for entry in row] for row in jacobian]
        corrections = _eliminate(matrix, [substitute(residual, guess) for residual in residuals])
        guess |= {x: guess[x] - change for x, change in zip(unknowns, corrections, strict=True)}
    # Once more at the solution, for what the block assigns on the way.
    interpreter.variables = start | {state: guess[_unknown(state)] for state in states}
    _slopes(interpreter, body)


def _eliminate(matrix: list[list[Expr]], right: list[Expr]) -> list[Expr]:
    """Gaussian elimination. Zeros fold away, so a sparse scheme costs only its own terms."""
    size = len(right)
    for pivot in range(size):
        for row in range(pivot + 1, size):
            ratio = matrix[row][pivot] / matrix[pivot][pivot]
            right[row] -= ratio * right[pivot]
            for column in range(pivot + 1, size):
                matrix[row][column] -= ratio * matrix[pivot][column]
    for row in reversed(range(size)):
        for column in range(row + 1, size):
            right[row] -= matrix[row][column] * right[column]
        right[row] /= matrix[row][row]
    return right
