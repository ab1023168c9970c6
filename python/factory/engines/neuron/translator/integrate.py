"""NEURON's fixed-step integration methods, applied to a mechanism's equations."""

import math
from dataclasses import dataclass, field

from factory.engines.neuron.translator.algebra import System, sparse_order
from factory.engines.neuron.translator.expression import (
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
from factory.engines.neuron.translator.interpret import FAULT, Interpreter
from factory.engines.neuron.translator.nmodl import Ast, find_all, kind_of, name_of, number_of

# Lanes cannot stop at different times. From the last step's state, Newton's method needs two
# or three turns to reach float32's resolution.
_NEWTON_TURNS = 4
_NONLINEAR_TURNS = 6  # no time constant keeps such a solution near the last one
_FIRST_TURNS = 20  # in INITIAL, from a guess that may be far off
# Changes that count as none. NEURON's sparse solver stops at the first; the second is about what
# float32 resolves in terms of size one.
_NEGLIGIBLE_IN_A_SCHEME, _NEGLIGIBLE = 1e-6, 1e-7
_ROUNDING_SHARE = 1e-5  # of a conserved sum: what it may be off by for rounding alone
_MOST_MULTIPLICATIONS = 2000  # in one elimination; only buffers that diffuse among shells take more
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
            interpreter.run_apart(body, may_return=True)
        case "DerivativeBlock", "cnexp" if not statement.steadystate:
            interpreter.handlers = {"DiffEqExpression": lambda eq: _cnexp(interpreter, eq)}
            interpreter.run_apart(body, may_return=True)
        case "DerivativeBlock", "euler" if not statement.steadystate:
            for state, slope in _rates(interpreter, body).slopes.items():
                interpreter.variables[state] += interpreter.variables["dt"] * slope
        # With STEADYSTATE, NEURON's step is 1e9 ms or 1e-9, by whether the file is thread safe.
        case "DerivativeBlock", "derivimplicit" if not statement.steadystate:
            _backward_euler(interpreter, routine, steady=False)
        case "KineticBlock", "sparse":
            _backward_euler(interpreter, routine, steady=bool(statement.steadystate))
        case ("LinearBlock", "no METHOD" | "simeq") | ("NonLinearBlock", "no METHOD" | "newton"):
            _simultaneous(interpreter, routine)
        case _:
            how = f"STEADYSTATE {method}" if statement.steadystate else method
            raise mechanism.unsupported(f"SOLVE {name_of(routine)} with {how}")
    interpreter.handlers = outer


def _unknown(state: str) -> Expr:
    return leaf(f"unknown {state}", Varies.TIME)


def _cnexp(interpreter: Interpreter, equation: Ast) -> None:
    """Take the exact step of x' = a + b x, with a and b held."""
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
    """Return the x at which a + b x is zero."""
    # In (x_inf - x) * rate the rate cancels. That saves work where a parameter changes the rate;
    # otherwise the quotient is a constant or is read from the table.
    if Varies.ROW in b.varies and a.op == "*" and b is apply("*", -1, a.args[1]):
        return a.args[0]
    # So it does in (x_inf - x) / tau, where tau follows a concentration and has no table.
    if Varies.TIME in b.varies and a.op == "/" and b is apply("/", -1, a.args[1]):
        return a.args[0]
    return -a / b


@dataclass
class _Rates:
    """What one pass through a DERIVATIVE or KINETIC block gives, by state."""

    slopes: dict[str, Expr] = field(default_factory=dict)  # times the state's volume
    conserved: dict[str, Expr] = field(default_factory=dict)  # sums that are held at zero
    totals: dict[str, tuple[Expr, list[str]]] = field(default_factory=dict)  # of those, with terms
    volumes: dict[str, Expr] = field(default_factory=dict)


def _rates(interpreter: Interpreter, body: Ast, held: dict[Expr, Expr] | None = None) -> _Rates:
    """Run the block once. `held` replaces the unknowns in the reactions' rate constants."""
    states = interpreter.mechanism.states
    rates = _Rates(volumes=_volumes(interpreter, body))

    def rate_constant(node: Ast) -> Expr:
        return substitute(interpreter.evaluate(node), held or {}) if node else ZERO

    def add(state: str, term: Expr) -> None:
        interpreter.variables[f"{state}'"] = interpreter.variables.get(f"{state}'", ZERO) + term

    def equation(node: Ast) -> None:
        state = interpreter.variable_name(node.expression.lhs)
        interpreter.variables[f"{state}'"] = interpreter.evaluate(node.expression.rhs)

    def reaction(node: Ast) -> None:
        left, right = _species(interpreter, node.reaction1), _species(interpreter, node.reaction2)
        if node.op.eval() == "<->" and any(map(_is_loose, (node.expression1, node.expression2))):
            raise interpreter.mechanism.unsupported(
                "a reaction rate such as a + b, which NEURON reads as a + b*state (put it in "
                "parentheses),"
            )
        if node.op.eval() == "<<":
            forward, backward = ZERO, rate_constant(node.expression1)
        else:
            forward = rate_constant(node.expression1) * _mass_action(interpreter, left)
            backward = rate_constant(node.expression2) * _mass_action(interpreter, right)
        interpreter.write("f_flux", forward)
        interpreter.write("b_flux", backward)
        flux = forward - backward
        for side, sign in ((left, -1), (right, 1)):
            for name in side:
                add(name, sign * flux)

    def conserve(node: Ast) -> None:
        if interpreter.is_conditional:
            raise interpreter.mechanism.unsupported("a CONSERVE that holds only at times")
        names = _species(interpreter, node.react)
        amounts = (interpreter.variables[name] * rates.volumes.get(name, ONE) for name in names)
        total = interpreter.evaluate(node.expr)
        # It takes the place of one state's equation: for NEURON, the last that is not in an array.
        free = [name for name in names if name in states and name not in rates.conserved]
        if not free:
            raise interpreter.mechanism.unsupported("a CONSERVE with no state of its own")
        replaced = max(reversed(free), key=lambda name: "[" not in name)
        rates.conserved[replaced] = sum(amounts, ZERO) - total
        rates.totals[replaced] = total, [name for name in names if name in states]

    outer = interpreter.handlers
    interpreter.handlers = {
        "DiffEqExpression": equation,
        "ReactionStatement": reaction,
        "Conserve": conserve,
        "Compartment": lambda _: None,
    }
    interpreter.run_apart(body, may_return=False, given={"f_flux": ZERO, "b_flux": ZERO})
    interpreter.handlers = outer
    if _volumes(interpreter, body) != rates.volumes:
        raise interpreter.mechanism.unsupported("a COMPARTMENT whose volume its own block changes")
    primes = [name for name in interpreter.variables if name.endswith("'")]
    slopes = dict.fromkeys(rates.conserved, ZERO)
    slopes |= {name[:-1]: interpreter.variables.pop(name) for name in primes}
    rates.slopes = {name: slopes[name] for name in states if name in slopes}
    return rates


def _is_loose(node: Ast) -> bool:
    """Tell whether a factor written after an expression would multiply only a part of it."""
    if kind_of(node) == "WrappedExpression":
        return _is_loose(node.expression)
    return kind_of(node) == "BinaryExpression" and node.op.eval() not in ("*", "/", "^")


def _volumes(interpreter: Interpreter, body: Ast) -> dict[str, Expr]:
    """Return the COMPARTMENT volumes, which NEURON takes before the block's first statement."""
    volumes = {}
    for statement in find_all(body, "COMPARTMENT"):
        listed = [name_of(species) for species in statement.species]
        for state in interpreter.mechanism.states:
            name, _, index = state.removesuffix("]").partition("[")
            if name in listed:
                given = {}
                if statement.index_name and index:
                    given[name_of(statement.index_name)] = constant(int(index))
                volumes[state] = interpreter.evaluate_apart(statement.volume, given)
    return volumes


def _species(interpreter: Interpreter, node: Ast) -> list[str]:
    """List one side of a reaction, with each name as often as its coefficient says."""
    if node is None:
        return []
    if kind_of(node) == "BinaryExpression":
        return _species(interpreter, node.lhs) + _species(interpreter, node.rhs)
    if kind_of(node) == "WrappedExpression":
        return _species(interpreter, node.expression)
    return [interpreter.variable_name(node.name)] * int(number_of(node.value) if node.value else 1)


def _mass_action(interpreter: Interpreter, names: list[str]) -> Expr:
    return math.prod((interpreter.variables[name] for name in names), start=ONE)


def _is_first_order(interpreter: Interpreter, body: Ast) -> bool:
    """Tell whether no reaction has two states on one side."""
    states = {state.partition("[")[0] for state in interpreter.mechanism.states}
    for reaction in find_all(body, "REACTION_STATEMENT"):
        for side in filter(None, (reaction.reaction1, reaction.reaction2)):
            terms = [t for t in find_all(side, "REACT_VAR_NAME") if name_of(t.name) in states]
            if sum(number_of(term.value) if term.value else 1 for term in terms) > 1:
                return False
    return True


def _set_rounding_aside(rates: _Rates, start: dict[Expr, Expr]) -> dict[str, Expr]:
    """Take float32's drift out of each CONSERVE, and return the share that each state is over.

    Otherwise one state would take all of it. That is often a channel's open state, which at rest
    is smaller than the rounding of a sum of one.
    """
    shares: dict[str, Expr] = {}
    for replaced, (total, terms) in rates.totals.items():
        excess, total = substitute(rates.conserved[replaced], start), substitute(total, start)
        is_drift = apply("<", apply("fabs", excess), _ROUNDING_SHARE * apply("fabs", total))
        rates.conserved[replaced] -= apply("select", is_drift, excess, 0)
        shares |= dict.fromkeys(terms, apply("select", is_drift, excess / total, 0))
    return shares


def _backward_euler(interpreter: Interpreter, routine: Ast, steady: bool) -> None:
    body, is_scheme = routine.statement_block, kind_of(routine) == "KineticBlock"
    start = dict(interpreter.variables)
    dt = constant(_FOREVER_MS) if steady else start["dt"]
    guess = {_unknown(state): start[state] for state in interpreter.mechanism.states}
    interpreter.variables |= {state: _unknown(state) for state in interpreter.mechanism.states}
    # NEURON solves a first-order scheme in one turn, even if its rate constants depend on states.
    in_one_turn = is_scheme and not steady and _is_first_order(interpreter, body)
    rates = _rates(interpreter, body, guess if in_one_turn else None)
    drifts = {} if steady else _set_rounding_aside(rates, guess)
    states = list(rates.slopes)
    residuals = {
        _unknown(s): rates.conserved.get(s)
        or rates.volumes.get(s, ONE) * (_unknown(s) - start[s]) - dt * rates.slopes[s]
        for s in states
    }
    # Conserved states go last, where elimination without pivoting is safe for them.
    unknowns, multiplications = sparse_order(residuals, last=set(map(_unknown, rates.conserved)))
    if multiplications > _MOST_MULTIPLICATIONS:
        raise interpreter.mechanism.unsupported(
            f"{len(states)} coupled equations, whose code would take too long to compile,"
        )
    system = System([residuals[x] for x in unknowns], unknowns, pivoting=False)
    if steady and not system.is_linear:
        raise interpreter.mechanism.unsupported("STEADYSTATE of nonlinear equations")

    negligible = constant(_NEGLIGIBLE)
    if is_scheme:
        total = sum((apply("fabs", start[state]) for state in states), ZERO)
        negligible = _NEGLIGIBLE_IN_A_SCHEME * (total + 1)
    solution = system.solve(guess, _NEWTON_TURNS, negligible)
    # Once more at the solution, for what the block assigns on the way.
    interpreter.variables = start | {state: solution.values[_unknown(state)] for state in states}
    for state, share in drifts.items():
        interpreter.variables[state] -= share * interpreter.variables[state]
    interpreter.variables[FAULT] += solution.fault
    _rates(interpreter, body)


def _simultaneous(interpreter: Interpreter, routine: Ast) -> None:
    """Solve a LINEAR or a NONLINEAR block for the states in its equations."""
    mechanism, start = interpreter.mechanism, dict(interpreter.variables)
    is_linear = kind_of(routine) == "LinearBlock"
    title = f"{'LINEAR' if is_linear else 'NONLINEAR'} {name_of(routine)}"
    kind = "LIN_EQUATION" if is_linear else "NON_LIN_EQUATION"
    named = [name for node in find_all(routine, kind) for name in find_all(node, "NAME")]
    listed = {name_of(name) for name in routine.solvefor or named}
    unknowns = {s: _unknown(s) for s in mechanism.states if s.partition("[")[0] in listed}
    residuals = []

    def equation(node: Ast) -> None:
        if interpreter.is_conditional:
            raise mechanism.unsupported(f"an equation of {title} that holds only at times")
        # The other statements of a LINEAR block see the states as they were.
        before = {state: interpreter.variables[state] for state in unknowns}
        interpreter.variables |= unknowns if is_linear else {}
        residuals.append(interpreter.evaluate(node.lhs) - interpreter.evaluate(node.rhs))
        interpreter.variables |= before

    interpreter.handlers = {"LinEquation": equation, "NonLinEquation": equation}
    interpreter.variables |= {} if is_linear else unknowns
    interpreter.run_apart(routine.statement_block, may_return=False)
    if len(residuals) != len(unknowns):
        raise mechanism.unsupported(f"{title} with more or fewer equations than unknowns")
    system = System(residuals, list(unknowns.values()), pivoting=True)
    if is_linear and not system.is_linear:
        raise mechanism.unsupported(f"{title} with equations that are not linear")

    guess = {x: ZERO if system.is_linear else start[state] for state, x in unknowns.items()}
    turns = _FIRST_TURNS if start["t"] is ZERO else _NONLINEAR_TURNS
    solution = system.solve(guess, turns, constant(_NEGLIGIBLE))
    solved = {state: solution.values[x] for state, x in unknowns.items()}
    if not all(math.isfinite(x.value or 0) for x in solved.values()):
        raise mechanism.unsupported(f"{title} without a solution")
    interpreter.variables = (interpreter.variables if is_linear else start) | solved
    interpreter.variables[FAULT] += solution.fault
    if not is_linear:
        interpreter.run_apart(routine.statement_block, may_return=False)
