"""What the contacts see of each segment, and the parts that the surface potential is split into."""

from functools import partial

import numpy as np

from factory.cells.blueprint import Blueprint
from factory.models.column.anatomy import HEIGHT_UM, LAYER_OF_CLASS, LAYERS, SLICE_UM, SLICES
from factory.models.column.census import Census
from factory.models.column.recipe import RecordedFields
from factory.signals import disc_points, line_source_weights

PARTS = ("soma", "dendrites")  # the axon counts with the soma
SPLITS = {
    "ecog_by_layer": LAYERS,
    "ecog_by_depth": tuple(f"{n * SLICE_UM}-{(n + 1) * SLICE_UM}um" for n in range(SLICES)),
    "ecog_by_part": PARTS,
}
# A segment's class is a flat index into this: its cell's layer, its own slice and its part.
CLASS_SHAPE = len(LAYERS), SLICES, len(PARTS)


def channel_names(record: RecordedFields) -> dict[str, tuple[str, ...]]:
    """Name the potentials' channels, in the order of `split`'s rows."""
    names = {"ecog": ("disc",), **SPLITS}
    probes = [f"r{row + 1}c{column + 1}" for row, column in np.ndindex(record.grid)]
    probes += [f"ch{number + 1}" for number in range(len(record.contacts))]
    probes += [f"{depth_um:.0f}um" for depth_um in _laminar_depths_um(record)]
    return names | ({"probe": tuple(probes)} if probes else {})


def _laminar_depths_um(record: RecordedFields) -> list[float]:
    return [(number + 0.5) * HEIGHT_UM / record.laminar for number in range(record.laminar)]


def split(sums_mv: np.ndarray) -> np.ndarray:
    """Turn (classes + probes, steps) into the total, each of its splits, and the probes."""
    classes = np.prod(CLASS_SHAPE)
    cube = sums_mv[:classes].reshape(*CLASS_SHAPE, -1)
    parts = [cube.sum(axis=others) for others in ((0, 1, 2), (1, 2), (0, 2), (0, 1))]
    return np.vstack([*parts, sums_mv[classes:]])


def depths_um(census: Census, cells: range, blueprint: Blueprint) -> np.ndarray:
    """Return each segment's depth, as (cells, segments)."""
    return census.place_um[cells, 2:] - blueprint.segments.middle_um[:, 2]


def slices(depth_um: np.ndarray) -> np.ndarray:
    """Return each depth's slice. The first and last also take what lies beyond them."""
    return np.clip(depth_um // SLICE_UM, 0, SLICES - 1).astype(np.int8)


def classes(census: Census, cells: range, blueprint: Blueprint) -> np.ndarray:
    layer = LAYER_OF_CLASS[census.kind[cells], None]
    depth = slices(depths_um(census, cells, blueprint))
    dendritic = ~(blueprint.in_soma | blueprint.in_axon)
    return np.ravel_multi_index((layer, depth, dendritic), CLASS_SHAPE)


def contact_weights(
    record: RecordedFields, census: Census, cells: range, blueprint: Blueprint
) -> np.ndarray:
    """Return (1 + probes, cells, segments) in mV per nA."""
    segments, turn = blueprint.segments, census.turn[cells, None]
    cos, sin = np.cos(turn), np.sin(turn)

    def placed(points_um: np.ndarray) -> np.ndarray:
        """Turn and move points to each cell's place, with z upwards from the pia."""
        x, y, z = points_um.T
        turned = x * cos - y * sin, x * sin + y * cos, np.tile(z, (len(turn), 1))
        return (np.stack(turned, -1) + census.place_um[cells, None] * [1, 1, -1]).reshape(-1, 3)

    grid = np.array(list(np.ndindex(record.grid))).reshape(-1, 2) - np.subtract(record.grid, 1) / 2
    centres_um = [(x, y, record.height) for x, y in [(0, 0), *(grid * record.pitch)]]
    laminar = [(record.laminar_offset, 0, depth_um) for depth_um in _laminar_depths_um(record)]
    inside_um = np.reshape([*record.contacts, *laminar], (-1, 3)) * [1, 1, -1]
    diameter_um = np.tile(segments.diameter_um, len(cells))
    lines = placed(segments.start_um), placed(segments.end_um), diameter_um
    weigh = partial(line_source_weights, *lines, conductivity=record.conductivity, threads=1)
    contacts = disc_points(centres_um, record.radius), inside_um
    weights = [weigh(own).astype(np.float32) for own in contacts if len(own)]
    by_cell = np.concatenate(weights).reshape(-1, len(cells), len(segments.area_um2))
    if not record.axons:
        by_cell[..., blueprint.in_axon] = 0
    return by_cell
