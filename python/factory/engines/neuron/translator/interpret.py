"""NMODL statements, run on expressions instead of numbers.

Calls and loops are written out, and both sides of an `if` are run and merged, so what is left is
straight-line arithmetic that every lane can follow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

from factory.engines.neuron.translator.expression import (
    FUNCTIONS,
    ONE,
    ZERO,
    Expr,
    Varies,
    apply,
    as_number,
    constant,
    leaf,
    request,
    stairs,
    walk,
)
from factory.engines.neuron.translator.live_mechanism import LiveMechanism, Point
from factory.engines.neuron.translator.nmodl import (
    Ast,
    is_ignored,
    keyword_of,
    kind_of,
    local_names,
    name_of,
    number_of,
    verbatim_of,
)

Locals = dict[str, Expr]

OF_THE_NODE = ("celsius", "dt", "diam", "area")  # NEURON's own, however a file declares them
FAULT = "the fault"  # a variable: zero, or NaN once an iteration has failed to converge

_UNSET = leaf("not yet set", Varies.TIME)
_DEEPEST_CALL = 40
_LONGEST_LOOP = 1000
_RETURNED = "has returned"  # a local of each block that may return early
# As statements, and at a fixed step. A row has a stream of its own, whatever seed the file sets.
# A point process whose net_event reaches anything is refused before this.
_WITHOUT_EFFECT = ("printf", "at_time", "set_seed", "random_setseq", "random_setids", "net_event")
_SELF_EVENTS = ("net_send", "net_move")
_DERIVED: dict[str, Callable[..., Expr]] = {
    "pow": lambda x, y: apply("pow", x, y),
    "log10": lambda x: apply("log", x) / math.log(10),
    "ceil": lambda x: -apply("floor", -x),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": lambda x: (apply("expm1", x) - apply("expm1", -x)) / 2,
    "cosh": lambda x: (apply("exp", x) + apply("exp", -x)) / 2,
    "fmin": lambda x, y: apply("select", apply("<", x, y), x, y),
    "fmax": lambda x, y: apply("select", apply("<", x, y), y, x),
}
_RANDOM: dict[str, Any] = {
    "scop_random": lambda *_: request("uniform"),
    "unirand": lambda low, high: low + (high - low) * request("uniform"),
    "normrand": lambda mean, std: mean + std * request("normal"),
    "exprand": lambda mean: mean * request("exponential"),
    "random_dpick": lambda: request("uniform"),
    "random_uniform": lambda low=ZERO, high=ONE: low + (high - low) * request("uniform"),
    "random_normal": lambda mean=ZERO, std=ONE: mean + std * request("normal"),
    "random_negexp": lambda mean=ONE: mean * request("exponential"),
}


@dataclass(frozen=True)
class SelfEvent:
    """A call of net_send(delay, flag) or net_move(time)."""

    function: str
    happens: Expr  # one or zero
    arguments: tuple[Expr, ...]


class Interpreter:
    """One mechanism's variables, and the statements that change them."""

    def __init__(self, live: LiveMechanism, variables: dict[str, Expr]) -> None:
        self.mechanism = mechanism = live.mechanism
        self.variables = variables | {FAULT: ZERO}
        # What to do with SOLVE, a differential equation or a reaction, by kind of statement.
        self.handlers: dict[str, Callable[[Ast], None]] = {}
        self._live = live
        self._self_events: list[tuple[str, list[str]]] = []  # a function, and its variables
        # An ion does not see what a block writes until the block is over.
        self._of_ions = {name: variables[name] for name in (*mechanism.reads, *mechanism.stored)}
        self._locals: dict[str, Expr] = {}
        self.call_depth = 0
        self.is_conditional = False  # whether only some lanes or steps reach this statement

    @property
    def self_events(self) -> list[SelfEvent]:
        return [
            SelfEvent(function, self.variables[happens], tuple(map(self._read, arguments)))
            for function, (happens, *arguments) in self._self_events
        ]

    def run_apart(self, *blocks: Ast, may_return: bool, given: Locals | None = None) -> Locals:
        """Run blocks as the C function that they make, and return its locals."""
        outer, self._locals = self._locals, dict(given or {})
        self._locals |= {_RETURNED: ZERO} if may_return else {}
        for block in blocks:
            self.run(block)
        own, self._locals = self._locals, outer
        return own

    def evaluate_apart(self, node: Ast, given: Locals) -> Expr:
        outer, self._locals = self._locals, given
        value = self.evaluate(node)
        self._locals = outer
        return value

    def run(self, block: Ast) -> None:
        shadowed: dict[str, Expr | None] = {}
        for statement in block.statements if block else ():
            if kind_of(statement) == "LocalListStatement":
                for name in local_names(statement):
                    shadowed.setdefault(name, self._locals.get(name))
                    self._locals[name] = ZERO
            else:
                returned = self._locals.get(_RETURNED, ZERO)
                self._either(returned, lambda: None, partial(self._go_on, statement))
        for name, outer in shadowed.items():
            del self._locals[name]
            self._locals |= {name: outer} if outer else {}

    def evaluate(self, node: Ast) -> Expr:
        match kind_of(node):
            case "WrappedExpression" | "ParenExpression":
                return self.evaluate(node.expression)
            case "Integer" | "Double":
                return constant(number_of(node))
            case "DoubleUnit":
                return self.evaluate(node.value)
            case "VarName" | "Name" | "IndexedName":
                return self._read(self.variable_name(node))
            case "UnaryExpression":
                return apply(
                    "!" if node.op.eval() == "!" else "neg", self.evaluate(node.expression)
                )
            case "BinaryExpression":
                op, a, b = node.op.eval(), self.evaluate(node.lhs), self.evaluate(node.rhs)
                if op in (">", ">="):
                    return apply(op.replace(">", "<"), b, a)
                return apply("pow" if op == "^" else op, a, b)
            case "FunctionCall":
                return self._call(name_of(node), node.arguments)
        raise self.mechanism.unsupported(keyword_of(node))

    def variable_name(self, node: Ast) -> str:
        index = None
        if kind_of(node) == "VarName":
            if node.at:
                raise self.mechanism.unsupported("the @ operator")
            node, index = node.name, node.index
        if kind_of(node) == "IndexedName":
            index = node.length
        if index is None:
            return name_of(node)
        return f"{name_of(node)}[{self._whole_number(index, 'an array index')}]"

    def _whole_number(self, node: Ast, role: str) -> int:
        value = self.evaluate(node).value
        if value is None:
            raise self.mechanism.unsupported(f"{role} that is not constant")
        return int(value)

    def _read(self, name: str) -> Expr:
        found = self._locals.get(name) or self.variables.get(name)
        if found is None and name in self.mechanism.pointers:
            raise self.mechanism.unsupported(
                f"the POINTER {name}, which leads neither to a voltage of the cell nor to a "
                "variable of its own segment,"
            )
        if found is None:
            raise self.mechanism.unsupported(f"the variable {name}")
        return found

    def write(self, name: str, value: Expr) -> None:
        self._read(name)
        (self._locals if name in self._locals else self.variables)[name] = as_number(value)

    def _go_on(self, statement: Ast) -> None:
        if _RETURNED in self._locals:
            self._locals[_RETURNED] = ZERO
        self._execute(statement)

    def _execute(self, node: Ast) -> None:
        match kind_of(node):
            case kind if kind in self.handlers:
                self.handlers[kind](node)
            case "ExpressionStatement" | "WrappedExpression" | "ProtectStatement":
                self._execute(node.expression)
            case "BinaryExpression":
                self.write(self.variable_name(node.lhs), self.evaluate(node.rhs))
            case "FunctionCall" if name_of(node) in _WITHOUT_EFFECT:
                for argument in _numbers_among(name_of(node), node.arguments):
                    self.evaluate(argument)
            case "FunctionCall" if name_of(node) in _SELF_EVENTS:
                self._send_to_self(name_of(node), node.arguments)
            case "FunctionCall" if name_of(node) == "state_discontinuity":
                state, value = node.arguments
                self.write(self.variable_name(_unwrapped(state)), self.evaluate(value))
            case "FunctionCall":
                self.evaluate(node)
            case "Verbatim":
                self._verbatim(node)
            case "StatementBlock":
                self.run(node)
            case "IfStatement":
                self._branch([node, *node.elseifs], node.elses)
            case "FromStatement":
                self._loop(node)
            case "TableStatement":
                pass  # `_call` has dealt with it
            case _ if not is_ignored(node):
                raise self.mechanism.unsupported(keyword_of(node))

    def _send_to_self(self, function: str, arguments: list[Ast]) -> None:
        """Keep the event in variables, which are zero in a branch that does not set them."""
        values = [ONE, *(as_number(self.evaluate(argument)) for argument in arguments)]
        names = [f"self event {len(self._self_events)}.{i}" for i in range(len(values))]
        self.variables |= dict(zip(names, values, strict=True))
        self._self_events.append((function, names))

    def _verbatim(self, node: Ast) -> None:
        meaning = verbatim_of(node)
        if not meaning:
            raise self.mechanism.unsupported("C code in VERBATIM")
        for name, of_ion in meaning.reads:
            if of_ion not in self._of_ions or name not in self.variables:
                raise self.mechanism.unsupported(f"VERBATIM that sets {name} to _ion_{of_ion}")
            self.variables[name] = self._of_ions[of_ion]
        if meaning.returns:
            if _RETURNED not in self._locals:
                raise self.mechanism.unsupported("a VERBATIM return that cuts NEURON's code short")
            self._locals[_RETURNED] = ONE

    def _branch(self, cases: list[Ast], otherwise: Ast) -> None:
        if not cases:
            return self.run(otherwise.statement_block if otherwise else None)
        self._either(
            self.evaluate(cases[0].condition),
            lambda: self.run(cases[0].statement_block),
            lambda: self._branch(cases[1:], otherwise),
        )

    def _either(
        self, condition: Expr, then: Callable[[], None], otherwise: Callable[[], None]
    ) -> None:
        if condition.value is not None:
            return otherwise() if condition is ZERO else then()
        before = dict(self.variables), dict(self._locals)
        was_conditional, self.is_conditional = self.is_conditional, True
        then()
        taken = self.variables, self._locals
        self.variables, self._locals = before
        otherwise()
        self.is_conditional = was_conditional
        for merged, values in zip((self.variables, self._locals), taken, strict=True):
            for name in values | merged:
                sides = values.get(name, ZERO), merged.get(name, ZERO)
                merged[name] = apply("select", condition, *sides)

    def _loop(self, node: Ast) -> None:
        first = self._whole_number(getattr(node, "from"), "a loop bound")
        last = self._whole_number(node.to, "a loop bound")
        step = self._whole_number(node.increment, "a loop step") if node.increment else 1
        if step < 1 or last - first > _LONGEST_LOOP * step:
            raise self.mechanism.unsupported(f"a loop of over {_LONGEST_LOOP} turns")
        for index in range(first, last + 1, step):
            self._locals[name_of(node.name)] = constant(index)
            self.run(node.statement_block)

    def _call(self, name: str, arguments: list[Ast]) -> Expr:
        routine = self.mechanism.routines.get(name)
        if routine is None and name not in (*FUNCTIONS, *_DERIVED, *_RANDOM):
            raise self.mechanism.unsupported(f"the function {name}()")
        values = [
            as_number(self.evaluate(argument)) for argument in _numbers_among(name, arguments)
        ]
        if routine is None:
            self._live.has_drawn |= name in _RANDOM
            known = _DERIVED | _RANDOM
            return known[name](*values) if name in known else apply(name, *values)
        if kind_of(routine) == "FunctionTableBlock":
            if len(values) != 1:
                raise self.mechanism.unsupported(f"the FUNCTION_TABLE {name} of several arguments")
            return _polyline(self._live.function_table(name), values[0])
        if draw := self._live.random_function(name):
            self._live.has_drawn = True
            return request(draw.distribution, *(values[place] for place in draw.arguments))
        tables = [s for s in routine.statement_block.statements if kind_of(s) == "TableStatement"]
        if tables and self.variables.get("usetable") is not ZERO:
            return self._interpolate(routine, tables[0], *values)
        return self._inline(routine, *values)

    def _inline(self, routine: Ast, *values: Expr) -> Expr:
        if self.call_depth > _DEEPEST_CALL:
            raise self.mechanism.unsupported(f"recursion in {name_of(routine)}()")
        name = name_of(routine)
        arguments = dict(zip(map(name_of, routine.parameters), values, strict=True))
        self.call_depth += 1
        given = arguments | {name: ZERO}
        own = self.run_apart(routine.statement_block, may_return=True, given=given)
        self.call_depth -= 1
        return apply("select", own[_RETURNED], 0, own[name])

    def _interpolate(self, routine: Ast, table: Ast, x: Expr) -> Expr:
        """Read a TABLE as NEURON does: straight between points, and level beyond the ends."""
        low, high = self.evaluate(getattr(table, "from")), self.evaluate(table.to)
        intervals = number_of(getattr(table, "with"))
        listed = [name_of(variable) for variable in table.table_vars]
        names = [name for name in self.variables if name.partition("[")[0] in listed]
        start = self.variables

        def entries(point: Expr, **unknown: Expr) -> list[Expr]:
            self.variables = start | unknown
            return [self._inline(routine, point), *map(self._read, names)]

        spacing = (high - low) / intervals
        place = _DERIVED["fmin"](_DERIVED["fmax"]((x - low) / spacing, ZERO), constant(intervals))
        index = _DERIVED["fmin"](apply("floor", place), constant(intervals - 1))
        left, right = entries(low + index * spacing), entries(low + (index + 1) * spacing)
        depend_names = [name for name in map(name_of, table.depend_vars) if name in start]
        depends = [start[name] for name in depend_names]
        unset = self._unset_for_tables() - {*depend_names, *names}
        early = entries(high, **dict.fromkeys(unset, _UNSET))
        # Variables that the routine sets but does not list keep what the last point gave them.
        last = entries(high)
        for item in walk(early + last, stop=depends.__contains__):
            if item.op == "leaf" and item not in depends:
                raise self.mechanism.unsupported(
                    f"a TABLE in {name_of(routine)}() that would go stale (it uses a value that "
                    "varies, or that is set later, and is not in its DEPEND list)"
                )
        result, *values = (a + (place - index) * (b - a) for a, b in zip(left, right, strict=True))
        self.variables |= dict(zip(names, values, strict=True))
        return result

    def _unset_for_tables(self) -> set[str]:
        """NEURON fills a thread-safe mechanism's tables before INITIAL, and without its ions."""
        mechanism = self.mechanism
        names = {*mechanism.assigned, *mechanism.reads} - {*OF_THE_NODE}
        return names if mechanism.is_thread_safe else set()


def _numbers_among(function: str, arguments: list[Ast]) -> list[Ast]:
    """Drop the texts, and the RANDOM variable that the random_ functions start with."""
    is_neurons = function.startswith("random_") and function in (*_RANDOM, *_WITHOUT_EFFECT)
    return [node for node in arguments[1 if is_neurons else 0 :] if kind_of(node) != "String"]


def _unwrapped(node: Ast) -> Ast:
    return _unwrapped(node.expression) if kind_of(node) == "WrappedExpression" else node


def _polyline(corners: list[Point], x: Expr) -> Expr:
    """Interpolate straight between the corners, and level beyond the ends."""
    if len(corners) == 1:
        return constant(corners[0][1])
    pieces = [(x0, y0, x1 - x0, y1 - y0) for (x0, y0), (x1, y1) in pairwise(corners)]
    edges = [corner[0] for corner in corners[1:-1]]
    start, level, width, rise = (stairs(edges, each, x) for each in zip(*pieces, strict=True))
    return level + rise * _DERIVED["fmin"](_DERIVED["fmax"]((x - start) / width, ZERO), ONE)
