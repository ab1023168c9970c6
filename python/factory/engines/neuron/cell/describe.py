"""What can be said of a built cell without running it."""

import hashlib
from typing import Any

from neuron import h

from factory.cells.sources import CellSource
from factory.engines.neuron.cell import electrodes
from factory.engines.neuron.cell.cell import Cell, segments_of, short_name
from factory.engines.neuron.cell.targets import variables_of
from factory.support.errors import listing

_DEFAULT_CELSIUS = 6.3
_MOST_SPARE_SITES = 5


def summarise(cell: Cell) -> dict[str, Any]:
    segments = segments_of(cell.sections)
    somata = [name for name in cell.arrays if "soma" in name.lower()]
    has_no_arrays = len(cell.arrays) == len(cell.sections) > 10  # Its groups then say more.
    return {
        "sections": len(cell.sections),
        "segments": len(segments),
        "area_um2": sum(segment.area() for segment in segments),
        "regions": sorted(cell.regions, key=lambda name: has_no_arrays and name in cell.arrays),
        "mechanisms": [name for name in cell.mechanisms() if not name.endswith("_ion")],
        "site": "soma" if "soma" in cell.regions else [*somata, *cell.arrays][0],
    }


def spare_sites(cell: Cell, taken: list[str]) -> list[str]:
    """Return a segment at the median distance in each of the largest arrays of sections."""
    used = [cell.site(site) for site in taken]
    by_area = sorted(cell.arrays.values(), key=lambda own: -sum(s.L * s.diam for s in own))
    found = []
    for sections in by_area[:_MOST_SPARE_SITES]:
        segments = segments_of(sections)
        middle = sorted(segments, key=lambda s: h.distance(used[0], s))[len(segments) // 2]
        if middle not in used:
            found.append(f"{short_name(middle.sec)}({middle.x:.3g})")
    return found


def fingerprint(cell: Cell) -> str:
    """Hash the cell as built, which covers whatever files its code has loaded."""
    names: dict[str, dict[str, str]] = {}
    values = [h.celsius, h.v_init]
    for section in cell.sections:
        for segment in section:
            values += [segment.area(), segment.ri(), segment.cm]
            for mechanism in (m.name() for m in segment if not m.is_ion()):
                if mechanism not in names:
                    names[mechanism] = variables_of(mechanism, 1)
                values += [getattr(segment, name) for name in names[mechanism].values()]
    # Few digits, so that another machine's rounding does not count as a change.
    return hashlib.sha256(" ".join(f"{value:.5g}" for value in values).encode()).hexdigest()


def cautions(
    cell: Cell,
    source: CellSource,
    celsius: float,
    is_second_order: bool,
    added: list[electrodes.PointProcess],
) -> list[str]:
    """Return what a user may not expect. The recipe has `added` its own synapses."""
    found = list(cell.notes)
    is_stated = (
        source.spec.celsius is not None or not source.files or "celsius" in source.files.code
    )
    if celsius == _DEFAULT_CELSIUS and not is_stated:
        found.append(
            "The model states no temperature, so it runs at NEURON's 6.3 °C. Set cell.celsius "
            "if that is wrong."
        )
    if lacking := len(cell.sections) - len(set(cell.regions["all"])):
        found.append(
            f"The region `all` is the model's own list, which lacks {lacking} of its sections."
        )
    if kinds := sorted({electrodes.kind_of(p) for p in {*electrodes.acting(cell)} - {*added}}):
        found.append(f"The model's own {listing(kinds)} may act in every run, beside the stimulus.")
    if is_second_order:
        found.append("The model asks for second-order steps, but all runs use backward Euler.")
    return found
