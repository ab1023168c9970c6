"""One time step of every mechanism in a node, in NEURON's order, as expressions.

NEURON's step is: currents, the tree solve, then the states at the new voltage. Here the states are
joined to the next step's currents, so that the kernel visits each node once between two solves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce

from factory.engines.vector.expression import (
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
from factory.engines.vector.integrate import solve
from factory.engines.vector.interpret import FAULT, Interpreter
from factory.engines.vector.live import is_in_several_segments, read_function_table
from factory.engines.vector.nmodl import Ast, Mechanism, kind_of

V = leaf("v", Varies.VOLTAGE)
TIME = leaf("t", Varies.TIME)  # ms, at the end of the step
STIMULUS = leaf("stimulus", Varies.TIME)

_MV_PER_KELVIN = 1000 * 8.31446261815324 / 96485.33212331001  # R / F
_PER_CM2_TO_PER_UM2 = 1e-2  # S/cm2 to uS/um2, and mA/cm2 to nA/um2
_OF_THE_NODE = ("celsius", "dt", "diam", "area")
# Bits of NEURON's ion_style.
_RESET_CONCENTRATIONS, _NERNST_AT_START, _NERNST_EACH_STEP = 4, 32, 64

Values = dict[str, Expr]  # by hoc name


@dataclass(frozen=True)
class Ion:
    name: str
    charge: float
    style: int


@dataclass(frozen=True)
class Outcome:
    """What a node keeps, and what it gives the tree solver."""

    states: Values
    load_us: Expr
    drive_na: Expr


@dataclass(frozen=True)
class Membrane:
    start: Outcome
    step: Outcome  # in terms of V, TIME, STIMULUS and state_leaf(name)
    probe: str | None  # the state that is recorded in place of V


def state_leaf(name: str) -> Expr:
    return leaf(f"state {name}", Varies.TIME)


def build_membrane(
    mechanisms: list[Mechanism],
    ions: list[Ion],
    values: Values,
    v_init_mv: float,
    recorded: str | None,
    driven: str | None,
    has_started: bool = False,
) -> Membrane:
    """`values` holds what NEURON has for the node's variables before it initialises them.

    If it `has_started`, they are those after the model's own init(), with "v". INITIAL then
    supplies only the variables that NEURON does not show.
    """
    node = _Node(mechanisms, ions, values)
    v, half_step = constant(v_init_mv), values["dt"] / 2
    node.initialise(v)
    node.currents(v, ZERO)  # finitialize ends with these
    node.run_hooks("BEFORE STEP", v, ZERO)
    if has_started:
        node.values |= {name: value for name, value in values.items() if name != "v"}
        v = values["v"]
    first_currents = node.currents(v, half_step)
    initial = dict(node.values)

    # Take every variable as fixed in time, then give up those that a step changes, until none is.
    changing = {recorded} if recorded else set()
    while True:
        before = {name: state_leaf(name) if name in changing else initial[name] for name in initial}
        node.values = before | ({driven: STIMULUS} if driven else {})
        node.advance(V, TIME)
        currents = node.currents(V, TIME + half_step)
        changed = {name for name in before if node.values[name] is not before[name]}
        if changed <= changing:
            break
        changing |= changed

    # Most of them are rates and currents that are computed afresh. Keep those read before that.
    kept = {recorded} if recorded else set()
    while True:
        used = set(walk([*currents, *(node.values[name] for name in kept)]))
        needed = {name for name in changing if state_leaf(name) in used}
        if needed <= kept:
            break
        kept |= needed
    names = [name for name in initial if name in kept]
    node.refuse_shared([*used, *first_currents, *(initial[name] for name in names)])
    return Membrane(
        Outcome({name: initial[name] for name in names}, *first_currents),
        Outcome({name: node.values[name] for name in names}, *currents),
        recorded,
    )


def _total(terms: list[Expr]) -> Expr:
    """A sum that starts with its fixed terms, which are then added once and not at every step."""
    return reduce(Expr.__add__, sorted(terms, key=lambda x: not x.is_fixed_in_time), ZERO)


class _Node:
    def __init__(self, mechanisms: list[Mechanism], ions: list[Ion], values: Values) -> None:
        # NEURON runs the mechanisms that write a concentration before the others.
        self._mechanisms = sorted(mechanisms, key=lambda m: not m.writes_concentration)
        self._ions = ions
        self._tables = {m.name: cache(partial(read_function_table, m)) for m in mechanisms}
        self._shared: dict[Expr, tuple[Mechanism, str]] = {}
        self._alone = {m.name for m in mechanisms if not is_in_several_segments(m)}
        self.values = values | {FAULT: ZERO}
        for mechanism in mechanisms:
            for name in _own_variables(mechanism):
                default = constant(mechanism.defaults.get(name, 0))
                self.values.setdefault(f"{name}_{mechanism.name}", default)

    def initialise(self, v: Expr) -> None:
        self.run_hooks("BEFORE INITIAL", v, ZERO)
        for ion in self._ions:
            if ion.style & _RESET_CONCENTRATIONS:
                for name in (f"{ion.name}i", f"{ion.name}o"):
                    self.values[name] = self.values[f"{name}0_{ion.name}_ion"]
        self._update_reversals(_NERNST_AT_START)
        for mechanism in self._mechanisms:
            for state in mechanism.states:
                start = self.values.get(f"{state}0_{mechanism.name}")
                self.values[f"{state}_{mechanism.name}"] = start or constant(
                    mechanism.defaults[state]
                )
            self._run(mechanism, v, ZERO, partial(_run_whole, mechanism.initial))
            if mechanism.writes_concentration:
                self._update_reversals(_NERNST_AT_START)
        self.run_hooks("AFTER INITIAL", v, ZERO)

    def advance(self, v: Expr, t: Expr) -> None:
        self.values[FAULT] = ZERO  # an earlier one has reached the voltage
        for mechanism in self._mechanisms:
            self._run(mechanism, v, t, _run_solves)
        self.run_hooks("AFTER SOLVE", v, t)
        self.run_hooks("BEFORE STEP", v, t)

    def run_hooks(self, moment: str, v: Expr, t: Expr) -> None:
        """BEFORE and AFTER blocks. NEURON gives them the ions' values, but takes none back."""
        for mechanism in self._mechanisms:
            for block in (block for when, block in mechanism.hooks if when == moment):
                of_ions = {name: self.values[name] for name in mechanism.stored}
                self._run(mechanism, v, t, partial(_run_whole, block))
                self.values |= of_ions

    def refuse_shared(self, results: list[Expr]) -> None:
        for x in walk(results):
            if x in self._shared:
                mechanism, name = self._shared[x]
                raise mechanism.unsupported(
                    f"the GLOBAL variable {name}, which carries a value from one segment to another"
                    " (declare it RANGE),"
                )

    def currents(self, v: Expr, t: Expr) -> tuple[Expr, Expr]:
        """The node's load (µS) and drive (nA)."""
        self.run_hooks("BEFORE BREAKPOINT", v, t)
        self._update_reversals(_NERNST_EACH_STEP)
        self.values |= {f"i{ion.name}": ZERO for ion in self._ions}
        # The states were just computed from v, but the slope conductance must hold them still.
        probe = leaf("v, for the slope", Varies.VOLTAGE)
        densities, slopes = [], [1e-3 * self.values["cm"] / self.values["dt"]]
        for mechanism in self._mechanisms:
            if not mechanism.currents:
                continue
            # NEURON takes a finite difference, so any side effect comes twice.
            self._run(mechanism, v + 0.001, t, _run_currents)
            known = set(self.values.values())
            own = self._run(mechanism, probe, t, _run_currents)
            for name, value in self.values.items():
                if value not in known:
                    self.values[name] = substitute(value, {probe: v})
            for name in mechanism.currents:
                densities.append(substitute(own[name], {probe: v}))
                slopes.append(substitute(derivative(own[name], probe), {probe: v}))
                if name in mechanism.writes:
                    self.values[name] += densities[-1]
        area = self.values["area"] * _PER_CM2_TO_PER_UM2
        return area * _total(slopes), -area * _total(densities) + self.values[FAULT]

    def _update_reversals(self, when: int) -> None:
        thermal_mv = _MV_PER_KELVIN * (self.values["celsius"] + 273.15)
        for ion in self._ions:
            if ion.style & when:
                ratio = self.values[f"{ion.name}o"] / self.values[f"{ion.name}i"]
                self.values[f"e{ion.name}"] = thermal_mv / ion.charge * apply("log", ratio)

    def _run(
        self, mechanism: Mechanism, v: Expr, t: Expr, action: Callable[[Interpreter], None]
    ) -> Values:
        """Copy the node's variables into a mechanism, run a block, and copy them back."""
        own = {name: f"{name}_{mechanism.name}" for name in _own_variables(mechanism)}
        stored = mechanism.stored
        variables = {name: self.values[hoc_name] for name, hoc_name in own.items()}
        variables |= {name: constant(value) for name, value in mechanism.constants.items()}
        variables |= {
            name: self.values[name] for name in (*_OF_THE_NODE, *mechanism.reads, *stored)
        }
        variables |= {"v": v, "t": t}
        if usetable := self.values.get(f"usetable_{mechanism.name}"):
            variables["usetable"] = usetable
        interpreter = Interpreter(mechanism, variables, self._tables[mechanism.name])
        action(interpreter)
        self.values[FAULT] += interpreter.variables[FAULT]
        self.values |= {hoc_name: interpreter.variables[name] for name, hoc_name in own.items()}
        self.values |= {name: interpreter.variables[name] for name in stored}
        for name, hoc_name in own.items():
            value = interpreter.variables[name]
            is_shared = mechanism.name not in self._alone and mechanism.is_global(name)
            if is_shared and value is not variables[name] and _is_local(value):
                # The next block finds what the last segment left, which one node cannot know.
                self.values[hoc_name] = leaf(f"shared {hoc_name}", Varies.TIME)
                self._shared[self.values[hoc_name]] = mechanism, name
        return interpreter.variables


def _is_local(value: Expr) -> bool:
    """Whether it may differ from one segment to the next."""
    return any(x.op == "leaf" and x.varies != Varies.ROW and x is not TIME for x in walk([value]))


def _own_variables(mechanism: Mechanism) -> list[str]:
    names = dict.fromkeys([*mechanism.defaults, *mechanism.currents])
    return [name for name in names if name not in (*_OF_THE_NODE, "v", "t")]


def _solves(block: Ast) -> list[Ast]:
    statements = block.statements if block else []
    inner = [s.expression for s in statements if kind_of(s) == "ExpressionStatement"]
    return [node for node in inner if kind_of(node) == "SolveBlock"]


def _run_whole(block: Ast, interpreter: Interpreter) -> None:
    interpreter.handlers = {"SolveBlock": partial(solve, interpreter)}
    interpreter.run_apart(block, may_return=True)


def _run_solves(interpreter: Interpreter) -> None:
    mechanism = interpreter.mechanism
    for statement in _solves(mechanism.breakpoint):
        solve(interpreter, statement)
    if not mechanism.currents:  # NEURON then runs the rest of BREAKPOINT with the states
        _run_currents(interpreter)


def _run_currents(interpreter: Interpreter) -> None:
    def solve_in_place(statement: Ast) -> None:
        if interpreter.is_in_a_call:  # BREAKPOINT's own are carried out with the states
            solve(interpreter, statement)

    interpreter.handlers = {"SolveBlock": solve_in_place}
    interpreter.run_apart(interpreter.mechanism.breakpoint, may_return=False)
