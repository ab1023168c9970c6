"""A built cell as plain data, from which a circuit makes as many copies as it needs."""

from dataclasses import dataclass

import numpy as np

from factory.cells.morphology import Segments


@dataclass(frozen=True)
class SectionPlan:
    parent: int  # an earlier or a later section, or -1
    joint: tuple[float, float]  # where on the parent, and with which of its own ends
    points_um: np.ndarray  # (n, 4): x, y, z, diameter. With none, it is a stack of cylinders.
    length_um: float
    segments: int
    resistivity_ohm_cm: float
    mechanisms: tuple[str, ...]
    values: dict[str, list[float]]  # by NEURON's name: one for each segment, or one for all


@dataclass(frozen=True)
class Blueprint:
    sections: list[SectionPlan]
    segments: Segments  # from the soma's centre, with the pia towards +z
    soma: int  # the segment whose voltage makes the spikes
    in_soma: np.ndarray  # (segments)
    in_axon: np.ndarray
    path_um: np.ndarray  # (segments, 2): from the soma along the cell, to the near and the far end
