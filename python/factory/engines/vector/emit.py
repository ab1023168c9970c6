"""A membrane as a C++ struct for `cpp/cable/patch.hpp`.

Only numbers and generated names reach the C++: no text from a model or a recipe does.
"""

import math
from collections.abc import Callable

import numpy as np

from factory.engines.vector.expression import CONDITIONS, FUNCTIONS, Expr, Varies, walk
from factory.engines.vector.membrane import STIMULUS, TIME, Membrane, V, state_leaf

_COSTLY = {*FUNCTIONS, "pow", "/"} - {"fabs", "floor"}

_STRUCT = """\
struct Membrane{index} {{
  static constexpr int kScalars = {scalars}, kShared = {shared}, kVectors = {vectors};
  static constexpr int kCurves = {curves}, kProbe = {probe};

  static void curves(double v, double* out) {{
{curve_code}
  }}

  static void start(const double* inputs, const double* parameters, double* out) {{
{start_code}
  }}

  static FACTORY_INLINE void advance(Node& node, const float* scalars, const Lanes* shared,
      Lanes* vectors, const Lanes* curves, float t, Lanes stimulus) {{
{step_code}
  }}
}};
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
    """The leaves whose values differ from node to node, in the order that the kernel reads."""
    roots = [
        x
        for o in (membrane.start, membrane.step)
        for x in (*o.states.values(), o.load_us, o.drive_na)
    ]
    return [x for x in walk(roots) if x.op == "leaf" and Varies.NODE in x.varies]


def emit_kernel(membranes: list[Membrane], inputs: int, parameters: int) -> str:
    return _emit_unit("kernel", f"CellKernel<{inputs}, {parameters}", _CELL_ENTRIES, membranes)


def emit_group_kernel(membranes: list[Membrane], inputs: int) -> str:
    return _emit_unit("group", f"CellGroup<{inputs}", _GROUP_ENTRIES, membranes)


def _emit_unit(header: str, loop: str, entries: str, membranes: list[Membrane]) -> str:
    structs = "\n".join(_emit_struct(index, m) for index, m in enumerate(membranes))
    loop += "".join(f", Membrane{index}" for index in range(len(membranes))) + ">"
    return _UNIT.format(header=header, structs=structs, loop=loop, entries=entries)


def _emit_struct(index: int, membrane: Membrane) -> str:
    start, step = membrane.start, membrane.step
    stores = {f"vectors[{slot}]": x for slot, x in enumerate(step.states.values())}
    stores |= {"node.load_us": step.load_us, "node.drive_na": step.drive_na}

    # The time loop computes only what it must: the rest is read from memory or from a table.
    outside = [x for x in walk(stores.values(), stop=_is_outside) if _is_outside(x)]
    scalars, shared, vectors, curves = (
        [x for x in outside if x.varies == varies]
        for varies in (Varies.NODE, Varies.ROW, Varies.NODE | Varies.ROW, Varies.VOLTAGE)
    )
    states = [state_leaf(name) for name in step.states]
    loads = {V: "node.v_mv", TIME: "simd::splat(t)", STIMULUS: "stimulus"}
    loads |= {x: f"simd::splat(scalars[{slot}])" for slot, x in enumerate(scalars)}
    loads |= {x: f"shared[{slot}]" for slot, x in enumerate(shared)}
    loads |= {x: f"vectors[{slot}]" for slot, x in enumerate(states + vectors)}
    loads |= {x: f"curves[{slot}]" for slot, x in enumerate(curves)}

    code = _Code(loads, "simd", _lane_literal)
    for target, x in stores.items():
        code.store(target, x, first=[old for old in states if loads[old] == target])

    kept = [*scalars, *shared, *start.states.values(), *vectors, start.load_us, start.drive_na]
    sources = {x: x.name for x in walk(kept) if x.op == "leaf" and x.varies == Varies.ROW}
    sources |= {x: f"inputs[{slot}]" for slot, x in enumerate(node_inputs(membrane))}
    return _STRUCT.format(
        index=index,
        scalars=len(scalars),
        shared=len(shared),
        vectors=len(states + vectors),
        curves=len(curves),
        probe=list(step.states).index(membrane.probe) if membrane.probe else -1,
        curve_code=_in_doubles(curves, {V: "v"}),
        start_code=_in_doubles(kept, sources),
        step_code=code.text(),
    )


def _is_outside(x: Expr) -> bool:
    """Whether a value is computed outside the time loop, in double precision."""
    if x.value is not None or x.op in CONDITIONS:
        return False
    if x.varies == Varies.VOLTAGE:
        return any(part.op in _COSTLY for part in walk([x]))
    return x.is_fixed_in_time


def _in_doubles(results: list[Expr], sources: dict[Expr, str]) -> str:
    code = _Code(sources, "std", _double_literal)
    for slot, x in enumerate(results):
        code.store(f"out[{slot}]", x)
    return code.text()


def _double_literal(value: float) -> str:
    if math.isfinite(value):
        return f"({value!r})"
    return "double(NAN)" if math.isnan(value) else f"double({'-' * (value < 0)}INFINITY)"


def _lane_literal(value: float) -> str:
    with np.errstate(over="ignore"):
        return f"simd::splat({_double_literal(float(np.float32(value)))})"


class _Code:
    """Straight-line statements, with a name for each value that they compute."""

    def __init__(self, loads: dict[Expr, str], space: str, literal: Callable[[float], str]) -> None:
        self._loads, self._space, self._literal = loads, space, literal
        self._names: dict[Expr, str] = {}
        self._lines: list[str] = []

    def store(self, target: str, value: Expr, first: list[Expr] | None = None) -> None:
        """`first` is read before the store overwrites it."""
        known = self._names.keys() | self._loads.keys()
        for x in walk([*(first or []), value], stop=known.__contains__):
            if x.value is not None:
                self._names[x] = self._literal(x.value)
            elif x not in self._names:
                self._names[x] = f"x{len(self._lines)}"
                self._lines.append(f"const auto {self._names[x]} = {self._formula(x)};")
        self._lines.append(f"{target} = {self._names[value]};")

    def text(self) -> str:
        return "\n".join(f"    {line}" for line in self._lines)

    def _formula(self, x: Expr) -> str:
        if x in self._loads:
            return self._loads[x]
        args = [self._names[arg] for arg in x.args]
        if x.op in (*FUNCTIONS, "pow"):
            return f"{self._space}::{x.op}({', '.join(args)})"
        if x.op == "select":
            return "{} ? {} : {}".format(*args)
        if x.op in ("neg", "!"):
            return f"{'-' if x.op == 'neg' else '!'}{args[0]}"
        return f"{args[0]} {x.op} {args[1]}"
