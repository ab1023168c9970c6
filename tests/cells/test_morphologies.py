import json
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory.cells.morphology.grow import grow_stellate
from factory.cells.morphology.reading import read_morphology
from harness import refusal, run
from hypothesis import given
from hypothesis import strategies as st

NEURONS_AREA = """
import sys
from neuron import h
h.load_file("stdlib.hoc")
h.load_file("import3d.hoc")
reader = h.Import3d_SWC_read() if sys.argv[1].endswith("swc") else h.Import3d_Neurolucida3()
reader.quiet = 1
reader.input(sys.argv[1])
h.Import3d_GUI(reader, 0).instantiate(None)
print(sum(segment.area() for section in h.allsec() for segment in section))
"""
SOUND = [
    "C010398B-P2.CNG.swc", "C010398B-P2.asc", "bio_neuron-000.asc", "jy170517_A_idA.asc",
    "morph_allen_485574832.swc",
]  # fmt: skip
DEFECTS = {
    "485184849_reconstruction.swc": "84 roots",
    "morph_flywire_t4_720575940626407426.swc": "nanometres",
    "morph_retina_20161028_1.swc": "zero or negative radius",
}
# A soma, a stem of 20 µm and two forks of 10 µm.
FORK = [
    (1, 1, 0, 0, 0, 5, -1), (2, 3, 5, 0, 0, 1, 1), (3, 3, 25, 0, 0, 1, 2), (4, 3, 25, 10, 0, 1, 3),
    (5, 3, 35, 0, 0, 1, 3),
]  # fmt: skip
FORK_AREA = np.pi * (100 + 2 * 40)


def swc(folder, rows):
    (folder / "cell.swc").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    return folder / "cell.swc"


@pytest.mark.parametrize("name", SOUND)
def test_area_is_neurons_own(shared, name):
    path = shared / "real/morphologies" / name
    theirs = subprocess.check_output([sys.executable, "-c", NEURONS_AREA, path], text=True)
    ours = json.loads(run("inspect", path, "--json").stdout)["area_um2"]
    assert ours == pytest.approx(float(theirs.split()[-1]), rel=0.01)


@pytest.mark.parametrize("name", DEFECTS)
def test_a_defect_is_named(shared, name):
    assert DEFECTS[name] in refusal("inspect", shared / "real/morphologies" / name)


def test_two_formats_of_one_cell_simulate_alike(shared):
    step = {"stimulus": {"kind": "step", "amplitude": -0.05}, "duration": 20}
    swc_mv, asc_mv = (
        factory.simulate("mainen-4", overrides=step | {"cell.morphology": path}, engine="neuron")[
            "voltage"
        ].values
        for path in (shared / "real/morphologies" / name for name in SOUND[:2])
    )
    assert swc_mv.min() < -80
    np.testing.assert_allclose(asc_mv + 70, swc_mv + 70, rtol=0.2, atol=0.1)


@given(st.permutations(FORK), st.integers(0, 1000))
def test_order_and_numbering_do_not_matter(tmp_path_factory, rows, first):
    renumbered = [(r[0] - 1 + first, *r[1:6], r[6] - 1 + first if r[6] > 0 else -1) for r in rows]
    morphology = read_morphology(swc(tmp_path_factory.getbasetemp(), renumbered))
    assert morphology.area_um2 == pytest.approx(FORK_AREA) and len(morphology.branches) == 3


def test_a_soma_that_is_not_the_root_and_a_long_number(tmp_path):
    rows = [(1, 3, "-15.0000000000000000001", 0, 0, 1, -1), (2, 3, -5, 0, 0, 1, 1)]
    rows += [(3, 1, 0, 0, 0, 5, 2), (4, 3, 5, 0, 0, 1, 3), (5, 3, 35, 0, 0, 1, 4)]
    assert read_morphology(swc(tmp_path, rows)).area_um2 == pytest.approx(FORK_AREA)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*FORK, (6, 3, 1, 1, 1, 1, 9)], "line 6: its parent 9 is missing"),
        ([*FORK, (5, 3, 1, 1, 1, 1, 3)], "line 6: the id 5 is used twice"),
        ([*FORK, (6, 3, 1, 1, 1, 1, 7), (7, 3, 2, 1, 1, 1, 6)], "line 6: .*loop"),
        ([*FORK, (6, 1, 50, 0, 0, 5, 5)], "2 separate somata"),
        ([(1, 3, 0, 0, 0, 5, -1), *FORK[1:]], "no soma"),
        ([row[:6] for row in FORK], "6 columns"),
    ],
)
def test_a_broken_swc_is_refused(tmp_path, rows, message):
    with pytest.raises(factory.FactoryError, match=message):
        read_morphology(swc(tmp_path, rows))


def test_a_dendrite_of_one_point_is_neurons_cable(tmp_path):
    path = swc(tmp_path, [(1, 1, 0, 0, 0, 5, -1), (2, 3, 0, 200, 0, 1.75, 1)])
    summary = json.loads(run("inspect", path, "--json").stdout)
    assert (summary["branches"], summary["length_um"]) == (1, 200)
    assert summary["area_um2"] == pytest.approx(2513.3, abs=0.1)


def test_a_lone_point_on_the_soma_adds_nothing(tmp_path):
    morphology = read_morphology(swc(tmp_path, [*FORK, (6, 2, 0, 5.5, 0, 1, 1)]))
    assert morphology.area_um2 == pytest.approx(FORK_AREA)


def test_a_soma_drawn_as_an_outline_is_a_sphere_and_says_so(tmp_path):
    corners = 10 * np.exp(2j * np.pi * np.arange(11) / 11)
    rows = [(n + 1, 1, z.real, z.imag, 0, 0.3, n or -1) for n, z in enumerate(corners)]
    rows += [(12, 3, 0, 11, 0, 0.8, 4), (13, 3, 0, 70, 0, 0.8, 12)]
    result = run("inspect", swc(tmp_path, rows), "--json")
    assert json.loads(result.stdout)["soma_area_um2"] == pytest.approx(400 * np.pi, rel=1e-3)
    assert "outline" in result.stderr


@pytest.mark.parametrize(
    ("radius", "places"),
    [(1, [(0, 0), (10, 0), (20, 0), (20, 10)]), (8, [(0, 0), (10, 0), (10, 10), (0, 10)])],
)
def test_a_soma_of_cylinders_is_no_outline(tmp_path, radius, places):
    rows = [(n + 1, 1, x, y, 0, radius, n or -1) for n, (x, y) in enumerate(places)]
    assert read_morphology(swc(tmp_path, rows)).area_um2 == pytest.approx(2 * np.pi * radius * 30)


def test_a_soma_of_stacked_contours_is_refused(tmp_path):
    ring = "((CellBody) (5 0 {0} 0) (0 5 {0} 0) (-5 0 {0} 0) (0 -5 {0} 0))\n"
    (tmp_path / "cell.asc").write_text("".join(map(ring.format, range(3))))
    with pytest.raises(factory.FactoryError, match=r"one \(CellBody\) contour"):
        read_morphology(tmp_path / "cell.asc")


@pytest.mark.parametrize("seed", range(3))
def test_the_grown_cell_has_the_size_of_the_published_one(shared, seed):
    real, grown = read_morphology(shared / "cells/mainen_j7.swc"), grow_stellate(seed)

    def size(cell):
        points = np.vstack([branch.points_um[:, :3] for branch in cell.branches])
        reach = np.linalg.norm(points - cell.soma_centre_um, axis=1).max()
        return cell.length_um, cell.area_um2, reach, len(cell.branches)

    assert size(grown) == pytest.approx(size(real), rel=0.01)


@pytest.mark.slow
def test_a_synthetic_morphology_is_marked(tmp_path):
    dataset = factory.generate_dataset("mainen-10", 1, tmp_path, audit=0)
    assert "synthetic" in dataset.variants()[0] and "synthetic" in dataset.metadata["notes"][0]
