"""Starting a run as the model's author does, with the model's `init()` and its handlers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from neuron import h

from factory.cells.live import electrodes
from factory.cells.live.cell import Cell, mechanisms_in
from factory.cells.live.targets import variables_of
from factory.cells.spec import CellSpec

Setting = tuple[Any, str, float]  # what holds a variable, its name, and its value
Values = dict[str, np.ndarray]  # by name: one for each segment, or NaN where it has none

_BEFORE_ALL_ELSE = 3  # a kind of FInitializeHandler


def use_fixed_steps(dt_ms: float) -> None:
    h.CVode().active(0)
    h.secondorder, h.dt = 0, dt_ms


def run_own_init(
    cell: Cell, spec: CellSpec, settings: Sequence[Setting], dt_ms: float
) -> list[str]:
    """The settings hold before `init()`, and again at each `finitialize` within it. So they win
    over what it assigns on the way, and whatever it balances or settles sees them.

    Returns the clamps that it switched on, which are off again.
    """
    live: list[str] = []
    stated = {"celsius": spec.celsius, "v_init": spec.v_init}
    settings = [*settings, *((h, name, v) for name, v in stated.items() if v is not None)]

    def quieten() -> None:
        if spec.electrodes == "off":
            live.extend(electrodes.switch_off_clamps(cell))

    def impose() -> None:
        quieten()
        for holder, name, value in settings:
            setattr(holder, name, value)

    use_fixed_steps(dt_ms)
    impose()
    _handler = h.FInitializeHandler(_BEFORE_ALL_ELSE, impose)
    h.init()
    quieten()
    use_fixed_steps(dt_ms)
    return live


def structure_of(cell: Cell) -> list[object]:
    return [len(list(h.allsec())), *((s.nseg, mechanisms_in(s(0.5))) for s in cell.sections)]


class Gauge:
    """Reads every variable of a cell at once, under the names that the translator uses."""

    def __init__(self, cell: Cell) -> None:
        segments = [segment for section in cell.sections for segment in section]
        inserted = [mechanisms_in(segment) for segment in segments]
        self._segments, self._columns = len(segments), dict[str, tuple[slice, Any]]()
        references: list[Any] = []

        def add(name: str, places: Any, own: list[Any]) -> None:
            self._columns[name] = slice(len(references), len(references) + len(own)), places
            references.extend(own)

        for name in ("v", "cm", "diam"):
            add(name, slice(None), [getattr(segment, f"_ref_{name}") for segment in segments])
        add("celsius", slice(None), [h._ref_celsius])
        for mechanism in cell.mechanisms():
            places = [place for place, names in enumerate(inserted) if mechanism in names]
            for name in variables_of(mechanism, 0).values():
                add(name, places, [getattr(segments[place], f"_ref_{name}") for place in places])
            for name in variables_of(mechanism, -1).values():
                add(name, places, [getattr(h, f"_ref_{name}")])
            for plain, size in _arrays_of(mechanism):
                arrays = [
                    getattr(getattr(segments[place], mechanism), f"_ref_{plain}")
                    for place in places
                ]
                for index in range(size):
                    add(f"{plain}[{index}]_{mechanism}", places, [array[index] for array in arrays])
        self._pointers, self._values = h.PtrVector(len(references)), h.Vector(len(references))
        for index, reference in enumerate(references):
            self._pointers.pset(index, reference)

    def read(self) -> Values:
        self._pointers.gather(self._values)
        values = self._values.as_numpy()
        found = {name: np.full(self._segments, np.nan) for name in self._columns}
        for name, (own, places) in self._columns.items():
            found[name][places] = values[own]
        return found


def differing(one: Values, other: Values) -> set[str]:
    return {name for name in one if not np.array_equal(one[name], other[name], equal_nan=True)}


def _arrays_of(mechanism: str) -> list[tuple[str, int]]:
    if mechanism == "extracellular":  # which only NEURON runs
        return []
    standard, name, found = h.MechanismStandard(mechanism, 0), h.ref(""), []
    for index in range(int(standard.count())):
        if (size := int(standard.name(name, index))) > 1:
            found.append((name[0].removesuffix(f"_{mechanism}"), size))
    return found
