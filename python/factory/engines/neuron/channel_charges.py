"""The charge that each mechanism of a live cell carries in and out, over its whole membrane."""

import numpy as np
from neuron import h

from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.pointers import Pointers
from factory.engines.neuron.cell.targets import variables_of

_PC_PER_MA_CM2_UM2_MS = 1e-2
_USUAL_NAMES = ("i", "ina", "ik", "ica", "il")


class ChannelCharges:
    """NEURON keeps only each ion's total, so a mechanism shows only if its current is RANGE."""

    def __init__(self, cell: Cell) -> None:
        self._present = [name for name in cell.mechanisms() if not name.endswith("_ion")]
        currents = {mechanism: _currents_of(mechanism) for mechanism in self._present}
        self._measured = [mechanism for mechanism in self._present if currents[mechanism]]
        places = [
            (number, segment, variable)
            for number, mechanism in enumerate(self._measured)
            for section in cell.sections
            if section.has_membrane(mechanism)
            for segment in section
            for variable in currents[mechanism]
        ]
        self._owners = np.array([number for number, _, _ in places], int)
        self._areas_um2 = np.array([segment.area() for _, segment, _ in places])
        references = [getattr(segment, f"_ref_{variable}") for _, segment, variable in places]
        self._densities = Pointers(references)
        self._sums = np.zeros((2, len(places)))  # mA/cm² ms, inward and outward

    def add(self, interval_ms: float) -> None:
        densities = self._densities.read()
        self._sums += interval_ms * np.maximum([-densities, densities], 0)

    def totals_pc(self) -> dict[str, tuple[float, float] | None]:
        """Return the inward and outward charge, or None where a mechanism hides its current."""
        charges_pc = _PC_PER_MA_CM2_UM2_MS * self._sums * self._areas_um2
        found: dict[str, tuple[float, float] | None] = dict.fromkeys(self._present)
        for number, mechanism in enumerate(self._measured):
            inward_pc, outward_pc = charges_pc[:, self._owners == number].sum(axis=1).tolist()
            found[mechanism] = inward_pc, outward_pc
        return found


def _currents_of(mechanism: str) -> list[str]:
    variables = variables_of(mechanism, 0)
    currents = [
        name for name in variables if h.units(variables[name]).replace("illiamp", "A") == "mA/cm2"
    ]
    # `i` beside an ion's current is the same current again.
    chosen = ["i"] if "i" in currents else [name for name in currents if name in _USUAL_NAMES]
    return [variables[name] for name in chosen or currents]
