"""The cells that `factory fit` uses when it is given no model: a soma with passive dendrites.

The dendrites are a reconstruction's, or else two cylinders in series that stand for the near and
the far membrane. Either way the regions are `soma`, `proximal` and `distal`.
"""

import math

from neuron import h

from factory.cells.mechanisms import by_mechanism
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.cell import Cell, Section, segments_of
from factory.engines.neuron.cell.shape import build_dendrites

DEFAULT_AREA_UM2 = 20_000.0  # a large cortical pyramid's, as its soma sees it

# What the presets' parameters scale or replace.
_RESISTIVITY_OHM_CM, _LEAK_S_PER_CM2, _REST_MV = 150.0, 5e-5, -70.0
_CHANNEL_S_PER_CM2 = 1e-3  # of the whole cell's membrane
# Each cylinder's share of the membrane, and the time constant (ms) with which it charges through
# half of its own axial resistance: one follows a spike, and the other only its aftermath.
_SOMA_SHARE, _CYLINDERS = 0.2, {"proximal": (0.3, 0.7), "distal": (0.5, 7.0)}
_PROXIMAL_UM = 100.0  # of path, within which a reconstruction's branches start to be `proximal`
_LONGEST_SEGMENT_UM = 40.0


def build_passive(source: CellSource) -> Cell:
    # No mechanism here depends on the temperature: a fit's kinetics are the recording's.
    h.celsius, h.v_init = 34, _REST_MV
    soma, spec = h.Section(name="soma"), source.spec
    if source.morphology:
        soma.L = soma.diam = 2 * source.morphology.soma_radius_um
        dendrites = build_dendrites(source.morphology, soma)
        for section in dendrites:
            section.nseg = int(section.L / _LONGEST_SEGMENT_UM) + 1
        proximal = [s for s in dendrites if h.distance(soma(0.5), s(0)) < _PROXIMAL_UM]
    else:
        area_um2 = spec.area or DEFAULT_AREA_UM2
        soma.L = soma.diam = math.sqrt(_SOMA_SHARE * area_um2 / math.pi)
        dendrites = [_cylinder(name, area_um2) for name in _CYLINDERS]
        dendrites[0].connect(soma(0.5))
        dendrites[1].connect(dendrites[0](1))
        proximal = dendrites[:1]
    for section in [soma, *dendrites]:
        section.insert("pas")
        section.Ra, section.cm = _RESISTIVITY_OHM_CM, 1
        section.g_pas, section.e_pas = _LEAK_S_PER_CM2, _REST_MV
    for segment in segments_of(dendrites):
        if h.distance(soma(0.5), segment) > spec.spine_distance:
            segment.cm *= spec.spine_factor
            segment.g_pas *= spec.spine_factor
    distal = [section for section in dendrites if section not in proximal]
    return Cell({"proximal": proximal, "distal": distal, "dendritic": dendrites}, owner=soma)


def build_active(source: CellSource) -> Cell:
    """The soma has all the channels, each as dense as if it were spread over the whole cell."""
    cell = build_passive(source)
    (soma,) = cell.region("soma")
    area_um2 = sum(segment.area() for segment in segments_of(cell.sections))
    for channel in by_mechanism(source.mod_files):
        soma.insert(channel)
        setattr(soma, f"gbar_{channel}", _CHANNEL_S_PER_CM2 * area_um2 / soma(0.5).area())
    soma.ena, soma.ek = 55, -95
    return cell


def _cylinder(name: str, cell_area_um2: float) -> Section:
    share, tau_ms = _CYLINDERS[name]
    area_um2 = share * cell_area_um2
    # With 1 µF/cm², tau = 2 Ra cm L² / d = 2e-7 Ra L² / d in ms and µm; and the area is pi d L.
    length_um = (tau_ms * area_um2 / (2e-7 * _RESISTIVITY_OHM_CM * math.pi)) ** (1 / 3)
    section = h.Section(name=name)
    section.L, section.diam = length_um, area_um2 / (math.pi * length_um)
    return section
