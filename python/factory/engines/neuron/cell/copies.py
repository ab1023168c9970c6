"""Reading a built cell's blueprint, and building copies from it."""

import numpy as np
from neuron import h

from factory.cells.blueprint import Blueprint, SectionPlan
from factory.engines.neuron.cell.cell import Cell, Section, mechanisms_in, segments_of
from factory.engines.neuron.cell.shape import lay_out
from factory.engines.neuron.cell.targets import variables_of


def read_blueprint(cell: Cell, upright: np.ndarray) -> Blueprint:
    """`upright` is the rotation that takes the pia to +z. This changes the cell: use a fork."""
    numbers = {section: number for number, section in enumerate(cell.sections)}
    plans = [_plan(section, numbers) for section in cell.sections]
    owners = np.repeat(np.arange(len(plans)), [plan.segments for plan in plans])
    in_soma, in_axon = (
        np.isin(owners, [numbers[section] for section in cell.arrays.get(name, [])])
        for name in ("soma", "axon")
    )
    first = np.flatnonzero(owners == numbers[cell.region("soma")[0]])
    centre = cell.region("soma")[0](0.5)
    middle_um = [h.distance(centre, segment) for segment in segments_of(cell.sections)]
    length_um = np.array([plan.length_um / plan.segments for plan in plans])[owners]
    path_um = np.column_stack([middle_um - length_um / 2, middle_um + length_um / 2])
    segments = lay_out(cell).turned(upright)
    return Blueprint(plans, segments, int(first[len(first) // 2]), in_soma, in_axon, path_um)


def build_copy(blueprint: Blueprint) -> list[Section]:
    sections = []
    for plan in blueprint.sections:
        sections.append(section := h.Section())
        section.nseg, section.Ra = plan.segments, plan.resistivity_ohm_cm
        for point in plan.points_um.tolist():
            section.pt3dadd(*point)
        if not len(plan.points_um):
            section.L = plan.length_um
        for mechanism in plan.mechanisms:
            section.insert(mechanism)
        for name, values in plan.values.items():
            for holder, value in zip(section if values[1:] else [section], values, strict=True):
                setattr(holder, name, value)
    for section, plan in zip(sections, blueprint.sections, strict=True):
        if plan.parent >= 0:
            section.connect(sections[plan.parent](plan.joint[0]), plan.joint[1])
    return sections


class Generators:
    """The streams of a copy's StochKv, one in each segment. They must live as long as it."""

    def __init__(self, sections: list[Section], cell: int) -> None:
        """Copies with the same number draw the same."""
        self._cell, self._streams = cell, []
        for section in sections:
            for segment in section if section.has_membrane("StochKv") else ():
                self._streams.append(stream := h.Random())
                segment.StochKv.setRNG(stream)
        self.restart(0)

    def restart(self, seed: int) -> None:
        for number, stream in enumerate(self._streams):
            stream.Random123(seed % 2**32, self._cell, number)
            stream.uniform(0, 1)


def _plan(section: Section, numbers: dict[Section, int]) -> SectionPlan:
    inserted, parent = mechanisms_in(section(0.5)), section.parentseg()
    mechanisms = tuple(name for name in inserted if not name.endswith("_ion"))
    names = [
        "cm",
        *(name for mechanism in mechanisms for name in variables_of(mechanism, 1).values()),
    ]
    names += [f"e{name.removesuffix('_ion')}" for name in inserted if name.endswith("_ion")]
    names += [] if section.n3d() else ["diam"]
    values = {name: [getattr(segment, name) for segment in section] for name in names}
    axes = section.x3d, section.y3d, section.z3d, section.diam3d
    return SectionPlan(
        -1 if parent is None else numbers[parent.sec],
        (0 if parent is None else parent.x, section.orientation()),
        np.array([[axis(i) for axis in axes] for i in range(section.n3d())]),
        section.L,
        section.nseg,
        section.Ra,
        mechanisms,
        {name: own if len(set(own)) > 1 else own[:1] for name, own in values.items()},
    )
