"""The variables of one node, and NEURON's order of running its mechanisms on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from factory.engines.neuron.translator.expression import (
    ZERO,
    Expr,
    Varies,
    apply,
    constant,
    derivative,
    draws_in,
    leaf,
    request,
    substitute,
    walk,
)
from factory.engines.neuron.translator.integrate import solve
from factory.engines.neuron.translator.interpret import FAULT, OF_THE_NODE, Interpreter, SelfEvent
from factory.engines.neuron.translator.live_mechanism import LiveMechanism
from factory.engines.neuron.translator.nmodl import Ast, Mechanism, kind_of, name_of

V = leaf("v", Varies.VOLTAGE)
TIME = leaf("t", Varies.TIME)  # ms, at the end of the step or of the event
FLAG = leaf("flag", Varies.TIME)  # of an event

_MV_PER_KELVIN = 1000 * 8.31446261815324 / 96485.33212331001  # R / F
_PER_CM2_TO_PER_UM2 = 1e-2  # S/cm2 to uS/um2, and mA/cm2 to nA/um2
_SLOPE_STEP_MV = 0.001  # of NEURON's finite difference
# Bits of NEURON's ion_style.
_RESET_CONCENTRATIONS, _NERNST_AT_START, _NERNST_EACH_STEP = 4, 32, 64

Values = dict[str, Expr]  # by hoc name; a point process's end in its tag


@dataclass(frozen=True)
class IonPool:
    name: str
    charge: float
    style: int


@dataclass(frozen=True)
class Instance:
    """A density mechanism in a node, or one point process."""

    live: LiveMechanism
    tag: str = ""  # such as "#1", which tells a node's point processes apart
    # Each POINTER that leads somewhere: to this value of the node, or with None to a voltage. The
    # POINTER's own value is then the number of that voltage's node.
    pointers: tuple[tuple[str, str | None], ...] = ()
    gets_events: bool = False

    @property
    def mechanism(self) -> Mechanism:
        return self.live.mechanism

    def key(self, variable: str) -> str:
        """Return a variable's name among the node's values."""
        tag = "" if self.mechanism.is_global(variable) else self.tag
        return f"{variable}_{self.mechanism.name}{tag}"


def weight_leaf(place: int) -> Expr:
    """Return one of the numbers that a NetCon keeps, which are NET_RECEIVE's arguments."""
    return leaf(f"weights[{place}]", Varies.TIME)


class Node:
    def __init__(
        self, instances: Sequence[Instance], ions: Sequence[IonPool], values: Values
    ) -> None:
        # NEURON runs the mechanisms that write a concentration before the others.
        self._instances = sorted(instances, key=lambda i: not i.mechanism.writes_concentration)
        self._ions = ions
        self._shared: dict[Expr, tuple[Mechanism, str]] = {}
        self.values = values | {FAULT: ZERO}
        for instance in instances:
            for name in _own_variables(instance.mechanism):
                default = constant(instance.mechanism.defaults.get(name, 0))
                self.values.setdefault(instance.key(name), default)

    def initialise(self, v: Expr) -> None:
        self.run_hooks("BEFORE INITIAL", v, ZERO)
        for ion in self._ions:
            if ion.style & _RESET_CONCENTRATIONS:
                for name in (f"{ion.name}i", f"{ion.name}o"):
                    self.values[name] = self.values[f"{name}0_{ion.name}_ion"]
        self._update_reversals(_NERNST_AT_START)
        for instance in self._instances:
            mechanism = instance.mechanism
            for state in mechanism.states:
                start = self.values.get(f"{state}0_{mechanism.name}")
                self.values[instance.key(state)] = start or constant(mechanism.defaults[state])
            # The events that INITIAL sends are read from NEURON's own queue.
            self._run(instance, v, ZERO, partial(_run_whole, mechanism.initial), may_send=True)
            if mechanism.writes_concentration:
                self._update_reversals(_NERNST_AT_START)
        self.run_hooks("AFTER INITIAL", v, ZERO)

    def advance(self, v: Expr, t: Expr) -> None:
        self.values[FAULT] = ZERO  # an earlier one has reached the voltage
        for instance in self._instances:
            self._run(instance, v, t, _run_solves)
        self.run_hooks("AFTER SOLVE", v, t)
        self.run_hooks("BEFORE STEP", v, t)

    def receive(self, instance: Instance) -> tuple[list[Expr], list[SelfEvent]]:
        """Run NET_RECEIVE. Return the connection's numbers, and the events that it sends."""
        block = instance.mechanism.net_receive
        arguments = {name_of(p): weight_leaf(place) for place, p in enumerate(block.parameters)}

        def run(interpreter: Interpreter) -> None:
            # Its own INITIAL has acted on the connection's numbers, which come from NEURON.
            interpreter.handlers = {"InitialBlock": lambda _: None}
            given = arguments | {"flag": FLAG}
            after = interpreter.run_apart(block.statement_block, may_return=True, given=given)
            arguments.update({name: after[name] for name in arguments})

        interpreter = self._run(instance, V, TIME, run, may_send=True)
        return list(arguments.values()), interpreter.self_events

    def run_hooks(self, moment: str, v: Expr, t: Expr) -> None:
        """Run BEFORE or AFTER blocks, which get the ions' values but give none back."""
        for instance in self._instances:
            mechanism = instance.mechanism
            for block in (block for when, block in mechanism.hooks if when == moment):
                of_ions = {name: self.values[name] for name in mechanism.stored}
                self._run(instance, v, t, partial(_run_whole, [block]))
                self.values |= of_ions

    def refuse_shared(self, results: Sequence[Expr]) -> None:
        for x in walk(results):
            if x in self._shared:
                mechanism, name = self._shared[x]
                raise mechanism.unsupported(
                    f"the GLOBAL variable {name}, which carries a value from one segment to another"
                    " (declare it RANGE),"
                )

    def currents(self, v: Expr, t: Expr) -> tuple[Expr, Expr]:
        """Return the load (µS) and drive (nA). Point processes alone have no capacitance."""
        self.run_hooks("BEFORE BREAKPOINT", v, t)
        self._update_reversals(_NERNST_EACH_STEP)
        self.values |= {f"i{ion.name}": ZERO for ion in self._ions}
        area = self.values.get("area", ZERO) * _PER_CM2_TO_PER_UM2
        densities = list[Expr]()
        density_slopes = [1e-3 * self.values.get("cm", ZERO) / self.values["dt"]]
        points_na, point_slopes_us = list[Expr](), list[Expr]()
        for instance in self._instances:
            mechanism = instance.mechanism
            for name, current, slope in self._currents_of(instance, v, t):
                (points_na if mechanism.is_point_process else densities).append(current)
                (point_slopes_us if mechanism.is_point_process else density_slopes).append(slope)
                if name in mechanism.writes:
                    self.values[name] += current / area if mechanism.is_point_process else current
        load_us = area * _total(density_slopes) + _total(point_slopes_us)
        return load_us, -area * _total(densities) - _total(points_na) + self.values[FAULT]

    def _currents_of(self, instance: Instance, v: Expr, t: Expr) -> list[tuple[str, Expr, Expr]]:
        """Return each current's name, outward value and slope."""
        if not instance.mechanism.currents:
            return []
        # The states were just computed from v, but the slope conductance must hold them still.
        probe = leaf("v, for the slope", Varies.VOLTAGE)
        drawn_before = draws_in(self.values.values())
        # NEURON takes a finite difference, so any side effect comes twice.
        above = self._run(instance, v + _SLOPE_STEP_MV, t, _run_currents).variables
        known = set(self.values.values())
        own = self._run(instance, probe, t, _run_currents).variables
        for name, value in self.values.items():
            if value not in known:
                self.values[name] = substitute(value, {probe: v})
        found, sign = [], -1 if instance.mechanism.is_electrode else 1
        for name in instance.mechanism.currents:
            current = substitute(own[name], {probe: v})
            slope = substitute(derivative(own[name], probe), {probe: v})
            if draws_in([current]) - drawn_before:  # so is a random number drawn twice
                slope = (above[name] - current) / _SLOPE_STEP_MV
            found.append((name, sign * current, sign * slope))
        return found

    def _update_reversals(self, when: int) -> None:
        thermal_mv = _MV_PER_KELVIN * (self.values["celsius"] + 273.15)
        for ion in self._ions:
            if ion.style & when:
                ratio = self.values[f"{ion.name}o"] / self.values[f"{ion.name}i"]
                self.values[f"e{ion.name}"] = thermal_mv / ion.charge * apply("log", ratio)

    def _run(
        self,
        instance: Instance,
        v: Expr,
        t: Expr,
        action: Callable[[Interpreter], None],
        may_send: bool = False,
    ) -> Interpreter:
        """Copy the node's variables into a mechanism, run a block, and copy them back."""
        mechanism = instance.mechanism
        own = {name: instance.key(name) for name in _own_variables(mechanism)}
        variables = self._variables_for(instance, own, v, t)
        interpreter = Interpreter(instance.live, variables)
        action(interpreter)
        if interpreter.self_events and not may_send:
            raise mechanism.unsupported("net_send outside INITIAL and NET_RECEIVE")
        after = interpreter.variables
        self.values[FAULT] += after[FAULT]
        self.values |= {key: after[name] for name, key in own.items()}
        self.values |= {name: after[name] for name in mechanism.stored}
        for name, key in instance.pointers:
            if after[name] is not variables[name]:
                if not key:
                    raise mechanism.unsupported(f"setting a voltage through the POINTER {name}")
                self.values[key] = after[name]
        for name, key in own.items():
            is_set = after[name] is not variables[name] and mechanism.is_global(name)
            if is_set and len(instance.live.instances) > 1 and _is_local(after[name]):
                # The next block finds what the last segment left, which one node cannot know.
                self.values[key] = leaf(f"shared {key}", Varies.TIME)
                self._shared[self.values[key]] = mechanism, name
        return interpreter

    def _variables_for(self, instance: Instance, own: dict[str, str], v: Expr, t: Expr) -> Values:
        mechanism = instance.mechanism
        variables = {name: self.values[key] for name, key in own.items()}
        variables |= {name: constant(value) for name, value in mechanism.constants.items()}
        variables |= {name: self.values[name] for name in (*mechanism.reads, *mechanism.stored)}
        variables |= {name: self.values[name] for name in OF_THE_NODE if name in self.values}
        variables |= {"v": v, "t": t}
        if usetable := self.values.get(f"usetable_{mechanism.name}"):
            variables["usetable"] = usetable
        for name, key in instance.pointers:
            if key:
                variables[name] = self.values[key]
            elif t is ZERO:  # the cell starts at one voltage
                variables[name] = v
            else:
                variables[name] = request("voltage_at", self.values[instance.key(name)])
        return variables


def _total(terms: list[Expr]) -> Expr:
    """Sum the fixed terms first, so that they are added once and not at every step."""
    return sum(sorted(terms, key=lambda x: not x.is_fixed_in_time), ZERO)


def _is_local(value: Expr) -> bool:
    """Tell whether a value may differ from one segment to the next."""
    return any(x.op == "leaf" and x.varies != Varies.ROW and x is not TIME for x in walk([value]))


def _own_variables(mechanism: Mechanism) -> list[str]:
    names = dict.fromkeys([*mechanism.defaults, *mechanism.currents])
    return [name for name in names if name not in (*OF_THE_NODE, "v", "t", *mechanism.pointers)]


def _run_whole(blocks: list[Ast], interpreter: Interpreter) -> None:
    interpreter.handlers = {"SolveBlock": partial(solve, interpreter)}
    interpreter.run_apart(*blocks, may_return=True)


def _run_solves(interpreter: Interpreter) -> None:
    mechanism = interpreter.mechanism
    for node in (statement for block in mechanism.breakpoint for statement in block.statements):
        if kind_of(node) == "ExpressionStatement" and kind_of(node.expression) == "SolveBlock":
            solve(interpreter, node.expression)
    if not mechanism.currents:  # NEURON then runs the rest of BREAKPOINT with the states
        _run_currents(interpreter)


def _run_currents(interpreter: Interpreter) -> None:
    def solve_in_place(statement: Ast) -> None:
        if interpreter.call_depth:  # BREAKPOINT's own are carried out with the states
            solve(interpreter, statement)

    interpreter.handlers = {"SolveBlock": solve_in_place}
    interpreter.run_apart(*interpreter.mechanism.breakpoint, may_return=False)
