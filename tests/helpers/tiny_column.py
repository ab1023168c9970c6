"""A column of a few cells, on both engines."""

from contextlib import closing
from dataclasses import replace

import h5py
import numpy as np
from factory.models.column.simulation import Simulation

# One cell of most classes. The last contact is so far away that it sees only the net current.
TINY = {
    "column.fraction": 0.0003,
    "duration": 70,
    "stimulus.onset": 20,
    "record.contacts": [[30, 0, 1000], [0, 1e5, 0]],
}
DRIVEN, SILENCED = np.array([35, 0, 0.5, 0, -0.1, 0]), np.array([5, -1, -1, -1, -1, -1])


def relative_rms(ours, theirs):
    return np.sqrt(np.mean((ours - theirs) ** 2)) / theirs.std()


def on_both_engines(column, *runs):
    found = []
    for program in (column.templates.program, None):
        with closing(
            Simulation(replace(column, templates=replace(column.templates, program=program)))
        ) as simulation:
            found.append([simulation.run(values, 3) for values in runs])
    return list(zip(*found, strict=True))


def circuit_file(path, sizes, group="connectivity"):
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        for pre, count in sizes.items():
            file[f"populations/{pre}/locations"] = random.uniform(
                [200, 750, 300], [500, 1150, 600], (count, 3)
            )
            for post in sizes:
                file[f"{group}/{pre}/{post}/cMat"] = random.random((count, sizes[post])) < 0.5
    return path
