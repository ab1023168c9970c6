"""One time step of every mechanism in a node, in NEURON's order, as expressions.

NEURON's step is: events, currents, the tree solve, then the states at the new voltage. Where no
event comes between them, the states are joined to the next step's currents, so that the kernel
visits each node once between two solves.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from factory.engines.neuron.translator.expression import ZERO, Expr, Varies, constant, leaf, walk
from factory.engines.neuron.translator.interpret import SelfEvent
from factory.engines.neuron.translator.node import TIME, Instance, IonPool, Node, V, Values

STIMULUS = leaf("stimulus", Varies.TIME)


@dataclass(frozen=True)
class Visit:
    """What one visit of the kernel leaves in a node's states, and what else it gives."""

    states: Values
    currents: tuple[Expr, ...] = ()  # the load (µS) and the drive (nA), for the tree solver
    weights: Sequence[Expr] = ()  # after an event: what its connection keeps
    self_events: Sequence[SelfEvent] = ()

    @property
    def outputs(self) -> list[Expr]:
        sent = (x for event in self.self_events for x in (event.happens, *event.arguments))
        return [*self.currents, *self.weights, *sent]

    @property
    def results(self) -> list[Expr]:
        return [*self.states.values(), *self.outputs]


@dataclass(frozen=True)
class Membrane:
    """A node's code. All but `start` is in terms of V, TIME, STIMULUS and state leaves."""

    start: Visit
    advance: Visit  # the states, and the next currents unless `conduct` has those
    conduct: Visit | None = None
    receives: Sequence[Visit] = ()  # for each instance that gets events
    probe: str | None = None  # the state that is recorded in place of V
    adds: bool = False  # point processes, whose currents join those of a node's own membrane
    # For the reader of the kernel: its mechanisms, and the variable that an expression is.
    mechanisms: Sequence[str] = ()
    labels: Mapping[Expr, str] = field(default_factory=dict)
    slow: Visit | None = None  # the gates that `advance` holds, and that take a few steps at once

    @property
    def steps(self) -> list[Visit]:
        return [self.advance, *filter(None, [self.conduct, self.slow]), *self.receives]

    @property
    def results(self) -> list[Expr]:
        return [x for stage in (self.start, *self.steps) for x in stage.results]


NO_MEMBRANE = Membrane(Visit({}, (ZERO, ZERO)), Visit({}, (ZERO, ZERO)))


def state_leaf(name: str) -> Expr:
    return leaf(f"state {name}", Varies.TIME)


def build_membrane(
    instances: Sequence[Instance],
    ions: Sequence[IonPool],
    values: Values,
    v_init_mv: float,
    recorded: str | None = None,
    driven: str | None = None,
) -> Membrane:
    """Build a membrane from NEURON's `values` for the node before it is initialised.

    With "v", they are those after the model's own init(). INITIAL then supplies only the variables
    that NEURON does not show. Without "cm", the instances are point processes beside a membrane.
    """
    node, adds = Node(instances, ions, values), "cm" not in values
    receivers = [instance for instance in instances if instance.gets_events]
    # Another node's voltage at the start is known only to the kernel.
    reads_others = any(key is None for instance in instances for _, key in instance.pointers)
    conducts_apart = adds or reads_others or bool(receivers)
    v, half_step = constant(v_init_mv), values["dt"] / 2

    node.initialise(v)
    node.currents(v, ZERO)  # finitialize ends with these
    node.run_hooks("BEFORE STEP", v, ZERO)
    if "v" in values:
        node.values |= {name: value for name, value in values.items() if name != "v"}
        v = values["v"]
    first_currents = () if conducts_apart else node.currents(v, half_step)
    start = Visit(dict(node.values), first_currents)

    def conduct() -> Visit:
        currents = node.currents(V, TIME + half_step)
        return Visit(node.values, currents)

    def advance() -> Visit:
        node.advance(V, TIME)
        return Visit(node.values) if conducts_apart else conduct()

    def receive(instance: Instance) -> Visit:
        weights, self_events = node.receive(instance)
        return Visit(node.values, (), weights, self_events)

    visits = [advance, conduct] if conducts_apart else [advance]
    visits += [partial(receive, instance) for instance in receivers]
    stages, changing = _find_changing(node, start.states, visits, recorded, driven)
    kept = _find_kept(stages, changing, recorded)
    labels = {x: name for stage in (start, *stages) for name, x in stage.states.items()}
    labels |= {state_leaf(name): name for name in kept}
    start, *stages = (
        replace(stage, states={name: stage.states[name] for name in start.states if name in kept})
        for stage in (start, *stages)
    )
    apart = stages[1] if conducts_apart else None
    mechanisms = [instance.mechanism.name for instance in instances]
    membrane = Membrane(start, stages[0], apart, stages[2:], recorded, adds, mechanisms, labels)
    node.refuse_shared(membrane.results)
    return membrane


def _find_changing(
    node: Node,
    initial: Values,
    visits: Sequence[Callable[[], Visit]],
    recorded: str | None,
    driven: str | None,
) -> tuple[list[Visit], set[str]]:
    """Take every variable as fixed in time, then give up those that change, until none does."""
    # A random number from INITIAL stays, but has no formula to be computed again by.
    changing = {name for name, x in initial.items() if not x.is_fixed_in_time or name == recorded}
    while True:
        before = {name: state_leaf(name) if name in changing else initial[name] for name in initial}
        stages = []
        for visit in visits:
            node.values = before | ({driven: STIMULUS} if driven else {})
            stages.append(visit())
        changed = {name for s in stages for name in before if s.states[name] is not before[name]}
        if changed <= changing:
            return stages, changing
        changing |= changed


def _find_kept(stages: list[Visit], changing: set[str], recorded: str | None) -> set[str]:
    """Return the variables that are read before they are set, unlike most rates and currents."""
    kept = {recorded} if recorded else set()
    while True:
        used = set(walk(x for s in stages for x in (*s.outputs, *map(s.states.__getitem__, kept))))
        needed = {name for name in changing if state_leaf(name) in used}
        if needed <= kept:
            return kept
        kept |= needed
