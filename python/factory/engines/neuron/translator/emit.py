"""A membrane as a C++ struct for `cpp/cable/patch.hpp`.

Only numbers and generated names reach the code. A model's own names appear in comments alone.
"""

import math
import re
from collections.abc import Mapping

import numpy as np

from factory.engines.neuron.translator.expression import (
    CONDITIONS,
    FUNCTIONS,
    REQUESTS,
    STAIRS,
    Expr,
    Varies,
    is_ticket,
    walk,
)
from factory.engines.neuron.translator.membrane import STIMULUS, Membrane, Visit, state_leaf
from factory.engines.neuron.translator.node import FLAG, TIME, V, weight_leaf

Labels = Mapping[Expr, str]

_COSTLY = {*FUNCTIONS, "pow", "/", "stairs"} - {"fabs", "floor"}
_BY_LANE = Varies.VOLTAGE | Varies.ROW

_STRUCT = """\
// {mechanisms}
struct Membrane{index} {{
  static constexpr int kScalars = {scalars}, kShared = {shared}, kVectors = {vectors};
  static constexpr int kProbe = {probe}, kWeights = {weights};

  static void start(const double* inputs, const double* parameters, Moment& now, double* out) {{
{start_code}
  }}

{stages}
  static void receive(int receiver, const Node& node, const double* inputs,
      const double* parameters, Lanes* vectors, Delivery& now) {{
{receive_code}
  }}
}};
"""

_STAGE = """\
  struct {name} {{
  static constexpr bool kActs = {acts};
  static constexpr int kCurves = {curves}, kLaneCurves = {lane_curves};

  static void curves(double v, double* out) {{
{curve_code}
  }}

  static FACTORY_INLINE void lane_curves(Lanes v, const Lanes* shared, Lanes* out) {{
{lane_curve_code}
  }}

  static FACTORY_INLINE void run(Node& node, const float* scalars, const Lanes* shared,
      Lanes* vectors, const Lanes* curves, const Lanes* lane_curves, const Step& now) {{
{code}
  }}
  }};
"""

_STAIRS = """\
[[maybe_unused]] __attribute__((noinline)) double stairs{key}(double x) {{
  static const double edges[] = {{{edges}}};
  static const double levels[] = {{{levels}}};
  return levels[std::upper_bound(std::begin(edges), std::end(edges), x) - edges];
}}

[[maybe_unused]] Lanes stairs{key}(Lanes x) {{
  for (unsigned lane = 0; lane < sizeof x / sizeof x[0]; ++lane) x[lane] = stairs{key}(x[lane]);
  return x;
}}
"""

_UNIT = """\
#include "cable/{header}.hpp"

namespace {{
using namespace factory;
using namespace factory::cable;

{structs}
using Loop = {loop};
}}  // namespace

#define EXPORT extern "C" __attribute__((visibility("default")))
{entries}
"""
_CELL_ENTRIES = "EXPORT Kernel* factory_create_kernel() { return new Loop; }"
_GROUP_ENTRIES = """\
EXPORT GroupSizes factory_group_sizes() { return Loop::kSizes; }
EXPORT Group* factory_create_group(const GroupPlan& plan) { return new Loop(plan); }"""


def parameter_leaf_name(column: int) -> str:
    return f"parameters[{column}]"


def node_inputs(membrane: Membrane) -> list[Expr]:
    """Return the leaves that differ from node to node, in the order that the kernel reads."""
    return [x for x in walk(membrane.results) if x.op == "leaf" and Varies.NODE in x.varies]


def emit_kernel(membranes: list[Membrane], inputs: int, parameters: int) -> str:
    return _emit_unit("kernel", f"CellKernel<{inputs}, {parameters}", _CELL_ENTRIES, membranes)


def emit_group_kernel(membranes: list[Membrane], inputs: int) -> str:
    return _emit_unit("group", f"CellGroup<{inputs}", _GROUP_ENTRIES, membranes)


def _emit_unit(header: str, loop: str, entries: str, membranes: list[Membrane]) -> str:
    values = walk(x for membrane in membranes for x in membrane.results)
    parts = [*map(_emit_stairs, dict.fromkeys(x.args[0] for x in values if x.op == "stairs"))]
    structs = "\n".join(parts + [_emit_struct(index, m) for index, m in enumerate(membranes)])
    loop += "".join(f", Membrane{index}" for index in range(len(membranes))) + ">"
    return _UNIT.format(header=header, structs=structs, loop=loop, entries=entries)


def _emit_stairs(key: Expr) -> str:
    assert key.value is not None
    edges, levels = (", ".join(map(_double_literal, numbers)) for numbers in STAIRS[key.value])
    return _STAIRS.format(key=f"{key.value:.0f}", edges=edges, levels=levels)


def _emit_struct(index: int, membrane: Membrane) -> str:
    start, labels = membrane.start, membrane.labels
    stages = {"Slow": membrane.slow, "Advance": membrane.advance, "Conduct": membrane.conduct}

    # The time loop computes only what it must: the rest is read from memory or from a table.
    outside = _outside_of([x for stage in filter(None, stages.values()) for x in stage.results])
    in_lane_curves = walk(_varying(outside, _BY_LANE), stop=lambda x: x.is_fixed_in_time)
    scalars, shared, vectors = (
        _varying(outside + [x for x in in_lane_curves if _is_outside(x)], varies)
        for varies in (Varies.NODE, Varies.ROW, Varies.NODE | Varies.ROW)
    )
    states = [state_leaf(name) for name in start.states]
    loads = {V: "node.v_mv", TIME: "simd::splat(now.t_ms)", STIMULUS: "now.stimulus"}
    loads |= {x: f"simd::splat(scalars[{slot}])" for slot, x in enumerate(scalars)}
    loads |= {x: f"shared[{slot}]" for slot, x in enumerate(shared)}
    loads |= {x: f"vectors[{slot}]" for slot, x in enumerate(states + vectors)}

    kept = [*scalars, *shared, *start.states.values(), *vectors, *start.currents]
    given = {x: x.name for x in walk(membrane.results) if x.op == "leaf" and x.varies == Varies.ROW}
    given |= {x: f"inputs[{slot}]" for slot, x in enumerate(node_inputs(membrane))}
    return _STRUCT.format(
        index=index,
        mechanisms=_as_comment(", ".join(membrane.mechanisms) or "No mechanism"),
        scalars=len(scalars),
        shared=len(shared),
        vectors=len(states + vectors),
        probe=list(start.states).index(membrane.probe) if membrane.probe else -1,
        weights=max((len(stage.weights) for stage in membrane.receives), default=0),
        start_code=_Statements(given, labels).giving(kept),
        stages="\n".join(_emit_stage(*item, loads, membrane) for item in stages.items()),
        receive_code="\n".join(
            f"    if (receiver == {number}) {{\n{_on_an_event(stage, given, labels)}\n    }}"
            for number, stage in enumerate(membrane.receives)
        ),
    )


def _emit_stage(name: str, stage: Visit | None, loads: dict[Expr, str], membrane: Membrane) -> str:
    outside, labels = _outside_of(stage.results if stage else []), membrane.labels
    curves, lane_curves = _varying(outside, Varies.VOLTAGE), _varying(outside, _BY_LANE)
    read = {x: f"curves[{slot}]" for slot, x in enumerate(curves)}
    read |= {x: f"lane_curves[{slot}]" for slot, x in enumerate(lane_curves)}
    lane_code = _Statements(loads | {V: "v"}, labels, in_lanes=True)
    return _STAGE.format(
        name=name,
        acts=int(bool(stage)),
        curves=len(curves),
        lane_curves=len(lane_curves),
        curve_code=_Statements({V: "v"}, labels).giving(curves),
        lane_curve_code=lane_code.giving(lane_curves),
        code=_in_lanes(stage or Visit({}), loads | read, labels, membrane.adds),
    )


def _in_lanes(stage: Visit, loads: dict[Expr, str], labels: Labels, adds: bool) -> str:
    code = _Statements(loads, labels, in_lanes=True)
    for name, x in stage.states.items():
        code.replace(state_leaf(name), x)
    for target, x in zip(("node.load_us", "node.drive_na"), stage.currents, strict=False):
        code.add(f"{target} {'+=' if adds else '='} {code.name(x)};")
    return code.text()


def _on_an_event(stage: Visit, given: dict[Expr, str], labels: Labels) -> str:
    """Events are rare and differ from lane to lane, so each lane takes its own, in doubles."""
    states = [state_leaf(name) for name in stage.states]
    weights = [weight_leaf(place) for place in range(len(stage.weights))]
    loads = {V: "node.v_mv[now.lane]", TIME: "now.t_ms", FLAG: "now.flag"}
    loads |= {x: f"vectors[{slot}][now.lane]" for slot, x in enumerate(states)}
    loads |= {x: f"now.weights[{place}]" for place, x in enumerate(weights)}
    code = _Statements(given | loads, labels)
    for old, new in zip(states + weights, (*stage.states.values(), *stage.weights), strict=True):
        code.replace(old, new)
    for event in stage.self_events:
        arguments = ", ".join(map(code.name, event.arguments))
        code.add(f"if ({code.name(event.happens)}) now.{event.function}({arguments});")
    return code.text()


def _is_outside(x: Expr) -> bool:
    """Tell whether a value is computed outside the time loop."""
    if x.value is not None or x.op in CONDITIONS:
        return False
    if x.varies == Varies.VOLTAGE:
        return any(part.op in _COSTLY for part in walk([x]))
    # A curve that is only multiplied by a parameter, such as a conductance, stays a common one.
    if x.varies == _BY_LANE:
        return any(part.op in _COSTLY and part.varies == _BY_LANE for part in walk([x]))
    return x.is_fixed_in_time


def _outside_of(results: list[Expr]) -> list[Expr]:
    return [x for x in walk(results, stop=_is_outside) if _is_outside(x)]


def _varying(values: list[Expr], varies: Varies) -> list[Expr]:
    return [x for x in dict.fromkeys(values) if x.varies == varies]


def _as_comment(text: str) -> str:
    return re.sub(r"[^\w\[\]#, ]", "?", text, flags=re.ASCII)


def _double_literal(value: float) -> str:
    if math.isfinite(value):
        return f"({value!r})"
    if math.isnan(value):
        return "double(NAN)"
    return "double(-INFINITY)" if value < 0 else "double(INFINITY)"


def _lane_literal(value: float) -> str:
    with np.errstate(over="ignore"):
        return f"simd::splat({_double_literal(float(np.float32(value)))})"


class _Statements:
    """Straight-line statements, with a name for each value that they compute."""

    def __init__(self, loads: dict[Expr, str], labels: Labels, in_lanes: bool = False) -> None:
        self._loads, self._labels = loads, labels
        self._space = "simd" if in_lanes else "std"
        self._literal = _lane_literal if in_lanes else _double_literal
        self._names: dict[Expr, str] = {}
        self._lines: list[str] = []

    def name(self, value: Expr) -> str:
        """Return a value's name, after adding any statements that it still needs."""
        known = self._names.keys() | self._loads.keys()
        for x in walk([value], stop=known.__contains__):
            if x.value is not None:
                self._names[x] = self._literal(x.value)
            elif x not in self._names and not is_ticket(x):
                self._names[x] = f"x{len(self._lines)}"
                self.add(f"const auto {self._names[x]} = {self._formula(x)};", about=x)
        return self._names[value]

    def replace(self, old: Expr, new: Expr) -> None:
        """Store `new` where `old` is loaded from. Later statements still see `old`."""
        if new is not old:
            self.name(old)
            self.add(f"{self._loads[old]} = {self.name(new)};", about=old)

    def add(self, statement: str, about: Expr | None = None) -> None:
        label = self._labels.get(about) if about else None
        self._lines.append(f"{statement}  // {_as_comment(label)}" if label else statement)

    def text(self) -> str:
        return "\n".join(f"    {line}" for line in self._lines)

    def giving(self, results: list[Expr]) -> str:
        """Return the text, with statements that put these in the array `out`."""
        for slot, x in enumerate(results):
            self.add(f"out[{slot}] = {self.name(x)};")
        return self.text()

    def _formula(self, x: Expr) -> str:
        if x in self._loads:
            return self._loads[x] if self._space == "simd" else f"double({self._loads[x]})"
        args = [self._names[arg] for arg in x.args if not is_ticket(arg)]
        if x.op in REQUESTS:
            return f"now.{x.op}({', '.join(args)})"
        if x.op in (*FUNCTIONS, "pow"):
            return f"{self._space}::{x.op}({', '.join(args)})"
        if x.op == "stairs":
            return f"stairs{x.args[0].value:.0f}({args[1]})"
        if x.op == "select":
            return "{} ? {} : {}".format(*args)
        if x.op in ("neg", "!"):
            return f"{'-' if x.op == 'neg' else '!'}{args[0]}"
        return f"{args[0]} {x.op} {args[1]}"
