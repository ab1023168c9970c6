"""Where a built cell's segments lie."""

import numpy as np
from neuron import h

from factory.cells.morphology import APICAL, AXON, Morphology, Segments
from factory.engines.neuron.cell.cell import Cell, Section, segments_of


def build_dendrites(morphology: Morphology, soma: Section) -> list[Section]:
    """Build a section of one segment for each branch but the axon's."""
    sections: dict[int, Section] = {}
    counts = {"dend": 0, "apic": 0}
    for index, branch in enumerate(morphology.branches):
        if branch.type == AXON:
            continue
        array = "apic" if branch.type == APICAL else "dend"
        section = sections[index] = h.Section(name=f"{array}[{counts[array]}]")
        counts[array] += 1
        for point in branch.points_um:
            section.pt3dadd(*point)
        # A dendrite that leaves from the axon moves to the soma.
        section.connect(sections[branch.parent](1) if branch.parent in sections else soma(0.5))
    return list(sections.values())


def read_segments(sections: list[Section]) -> Segments:
    """Return each segment as a straight line. The sections must have 3-D points."""
    ends = [_boundaries_um(section) for section in sections]
    return Segments(
        np.concatenate([points[:-1] for points in ends]),
        np.concatenate([points[1:] for points in ends]),
        np.array([segment.diam for segment in segments_of(sections)]),
        np.array([segment.area() for segment in segments_of(sections)]),
    )


def lay_out(cell: Cell) -> Segments:
    """Return the segments around the soma's centre. This can change areas, so use a fork."""
    h.define_shape()
    soma = read_segments(cell.regions.get("soma", cell.sections[:1]))
    return read_segments(cell.sections).moved(-soma.middle_um.mean(axis=0))


def _boundaries_um(section: Section) -> np.ndarray:
    points = range(section.n3d())
    arcs = [section.arc3d(i) for i in points]
    wanted = np.linspace(0, section.L, section.nseg + 1)[:: -1 if section.orientation() else 1]
    axes = section.x3d, section.y3d, section.z3d
    return np.column_stack([np.interp(wanted, arcs, [axis(i) for i in points]) for axis in axes])
