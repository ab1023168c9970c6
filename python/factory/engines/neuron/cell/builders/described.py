"""What the builders of NeuroML and NetPyNE cells share."""

import re

from neuron import h

from factory.cells.spec import CellSpec
from factory.engines.neuron.cell.cell import USUAL_ARRAYS, Section, short_name


def usual_regions(sections: list[Section]) -> dict[str, list[Section]]:
    """Group by names such as `dend_12`, since these formats have no arrays of sections."""
    regions = {
        region: [s for s in sections if re.fullmatch(rf"{stem}[_\d]*", short_name(s), re.I)]
        for region, stem in USUAL_ARRAYS.items()
    }
    return {name: members for name, members in regions.items() if members}


def start_at(voltages_mv: dict[Section, float], spec: CellSpec) -> object:
    """Set each section's first voltage, and return what must be kept for that to hold.

    A handler costs a call of NEURON for each row, so there is none where one value serves.
    """
    h.v_init = next(iter(voltages_mv.values()))
    if len(set(voltages_mv.values())) == 1 or spec.v_init is not None or spec.init == "plain":
        return None

    def set_voltages() -> None:
        for section, voltage_mv in voltages_mv.items():
            section.v = voltage_mv

    return h.FInitializeHandler(0, set_voltages)  # before the mechanisms' INITIAL blocks
