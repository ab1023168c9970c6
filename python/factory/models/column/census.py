"""Which cells are simulated, where they lie, and what each is a copy of."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby

import numpy as np

from factory.cells.morphology.cortical_shapes import BY_LAYER, BY_M_TYPE
from factory.engines.circuit.interface import Origin
from factory.models.column import anatomy, circuit_file
from factory.models.column.anatomy import CLASS_OF_M_TYPE, CLASSES
from factory.models.column.packages import deal_packages, packages_by_m_type, read_package
from factory.models.column.recipe import ColumnRecipe
from factory.support.randomness import stream

_GROWN = {
    "L23_PC": ["L23 pyramid 150", "L23 pyramid 315", "L23 pyramid 485"],
    "L4_PC": ["L4 pyramid"],
    "L4_SP": ["L4 pyramid"],
    "L4_SS": ["L4 stellate"],
    **{f"L5_TTPC{n}": ["L5 tufted 840", "L5 tufted 1015", "L5 tufted 1190"] for n in (1, 2)},
    "L5_STPC": ["L5 slender"],
    "L5_UTPC": ["L5 slender"],
    "L6_TPC_L1": ["L6 tufted to L1"],
    "L6_TPC_L4": ["L6 tufted to L4"],
    "L6_UTPC": ["L6 untufted"],
    "L6_IPC": ["L6 inverted"],
    "L6_BPC": ["L6 bipolar"],
}


class Purpose(IntEnum):
    """These numbers are part of every dataset: never change one."""

    PLACES = 0
    CHOICES = 1
    SYNAPSES = 2
    SPIKES = 3
    AUDIT = 4
    PILOT = 5


@dataclass(frozen=True)
class Census:
    """The simulated cells, in the order of their templates and then of their depths."""

    origins: list[Origin]
    template: np.ndarray  # (cells): an index into `origins`
    kind: np.ndarray  # (cells): an index into CLASSES
    place_um: np.ndarray  # (cells, 3): x, y and depth of the soma
    turn: np.ndarray  # (cells): radians about the vertical
    # The whole column's cells, by class: each one's class, and the simulated cell that plays it.
    whole_kind: np.ndarray
    stand_in: np.ndarray
    file_inputs: list[np.ndarray] | None  # for each simulated cell, its sources among those

    def __len__(self) -> int:
        return len(self.kind)


def take_census(recipe: ColumnRecipe) -> Census:
    circuit, random = recipe.column, stream(recipe.column.seed, Purpose.CHOICES, 0)
    places = circuit_file.read_locations(circuit.file) if circuit.file else _scatter(circuit.seed)
    sizes = {name: len(own) for name, own in places.items()}
    m_types = np.repeat(list(sizes), list(sizes.values()))
    whole_kind = np.repeat([CLASS_OF_M_TYPE[name] for name in sizes], list(sizes.values()))
    whole_um = np.concatenate(list(places.values()))

    # Evenly spaced among a class's cells, so that its m-types keep their proportions.
    shuffled = np.concatenate(
        [random.permutation(np.flatnonzero(m_types == name)) for name in sizes]
    )
    by_class = [shuffled[whole_kind == kind] for kind in np.unique(whole_kind)]
    chosen = [_evenly(own, max(1, round(circuit.fraction * len(own)))) for own in by_class]
    kept = np.concatenate(chosen)

    packages = packages_by_m_type(recipe.cell, [name for name in sizes if sizes[name]])
    names: list[str] = []
    for m_type, group in groupby(kept, key=lambda cell: m_types[cell]):
        depths_um = whole_um[list(group), 2]
        if folders := packages.get(m_type):
            dealt = deal_packages(folders, len(depths_um), recipe.cell.copies, random)
            names += [folder.name for folder in dealt]
        elif recipe.cell.grown == "by-m-type":
            names += [_shape_of_m_type(m_type)] * len(depths_um)
        else:
            names += [_shape_by_layer(m_type, depth_um) for depth_um in depths_um]
    # Every grown shape, so that one compiled kernel serves all sizes.
    used, shapes = set(names), BY_M_TYPE if recipe.cell.grown == "by-m-type" else BY_LAYER
    origins: dict[str, Origin] = {name: name for name in shapes if not used.isdisjoint(shapes)}
    for folder in (folder for own in packages.values() for folder in own if folder.name in used):
        origins[folder.name] = read_package(folder, recipe.cell)
    numbers = {name: number for number, name in enumerate(origins)}
    template = np.array([numbers[name] for name in names])
    order = np.lexsort((whole_um[kept, 2], template))
    kept, stand_in = kept[order], np.zeros(len(whole_kind), np.int32)
    stand_in[kept] = np.arange(len(kept))
    for members, own in zip(by_class, chosen, strict=True):
        others = members[~np.isin(members, own)]
        stand_in[others] = stand_in[_evenly(own, len(others))]
    return Census(
        list(origins.values()),
        template[order],
        whole_kind[kept],
        whole_um[kept],
        random.uniform(0, 2 * np.pi, len(kept)),
        whole_kind,
        stand_in,
        circuit_file.read_inputs(circuit.file, sizes, kept) if circuit.file else None,
    )


def _evenly(items: np.ndarray, count: int) -> np.ndarray:
    return items[((np.arange(count) + 0.5) * len(items) / max(count, 1)).astype(int)]


def _scatter(seed: int) -> dict[str, np.ndarray]:
    """Place each m-type's cells uniformly through their layer of the cylinder."""
    random, places = stream(seed, Purpose.PLACES, 0), {}
    for name, kind in CLASS_OF_M_TYPE.items():
        count = anatomy.COUNTS[CLASSES[kind]][name.partition("_")[2]]
        layer = anatomy.LAYER_OF_CLASS[kind]
        radius_um = anatomy.RADIUS_UM * np.sqrt(random.uniform(size=count))
        angle = random.uniform(0, 2 * np.pi, count)
        top_um, bottom_um = anatomy.LAYER_EDGES_UM[layer : layer + 2]
        depth_um = random.uniform(top_um, bottom_um, count)
        places[name] = np.column_stack(
            [radius_um * np.cos(angle), radius_um * np.sin(angle), depth_um]
        )
    return places


def _shape_of_m_type(m_type: str) -> str:
    if m_type in BY_M_TYPE:
        return m_type
    if m_type.startswith("L1_"):
        return "L1 cell"
    return "upper interneuron" if m_type.startswith(("L23_", "L4_")) else "deep interneuron"


def _shape_by_layer(m_type: str, depth_um: float) -> str:
    names = _GROWN.get(m_type) or ["L1 interneuron" if m_type.startswith("L1_") else "interneuron"]
    fitting = [name for name in names[1:] if BY_LAYER[name].trunks[0].height_um + 15 <= depth_um]
    return [names[0], *fitting][-1]
