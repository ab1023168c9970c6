"""A column's study: its runs on several ranks, its resuming and its verdict."""

import json
import re
import subprocess
from contextlib import closing

import factory
import h5py
import numpy as np
import pytest
from factory.column_study.report import verdict
from factory.models import load_recipe
from factory.models.column import anatomy
from factory.models.column.preparation import prepare_column
from factory.models.column.simulation import Simulation
from harness import BIN, command
from tiny_column import TINY, relative_rms

FLAGS = [f"--set={key}={value}" for key, value in TINY.items()]


@pytest.fixture(scope="module")
def tiny():
    return prepare_column(load_recipe("column", TINY), "vector")


def on_ranks(count, folder, *flags):
    study = command("column", "-o", folder, "--rates=none", *flags, *FLAGS)
    launched = [BIN / "mpiexec", "-n", str(count), *study]
    subprocess.run(launched, check=True, capture_output=True, timeout=300)


@pytest.mark.slow
def test_threads_and_ranks_change_nothing(tiny, tmp_path):
    on_ranks(3, tmp_path)
    for threads in (1, 2):
        with (
            closing(Simulation(tiny, threads=threads)) as simulation,
            h5py.File(tmp_path / "thalamus-35Hz.h5") as file,
        ):
            alone = simulation.run(np.array([35, 0, 0, 0, 0, 0]), 0)
            assert np.array_equal(file["spike_step"], alone.firing.step)
            assert all(
                np.array_equal(file["potentials_mv"][k], v) for k, v in alone.potentials_mv.items()
            )
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert sum(metrics["by_layer"]["shares"].values()) == pytest.approx(1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == 6 and page.index("<h2>") == page.index("<h2>Verdict")


def test_the_verdict_names_the_largest_shares_only_of_a_clear_response():
    def said(peak_z, trials):
        return verdict({
            "thalamic_rate_hz": 35, "trials": trials,
            "series": [
                {"thalamic_rate_hz": 20, "peak_hz": 60, "peak_z": 9},
                {"thalamic_rate_hz": 35, "peak_hz": 94, "peak_z": peak_z},
            ],
            "by_layer": {"shares": {"L4": 0.1, "L5": 0.6, "L6": 0.3}},
            "by_depth": {"shares": {"0-200um": 0.2, "200-400um": 0.8}},
        })  # fmt: skip

    assert re.search(r"L5 .*60%.* L6 \(30%.* 200 to 400 µm \(80%.* 94 Hz, 6.0 ", said(6, 20))
    assert "rough" in said(6, 2) and "rough" not in said(6, 20)
    assert "no clear response" in said(1.5, 20) and "L5" not in said(1.5, 20)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_neuron_gives_the_same_on_two_ranks(tiny, tmp_path):
    on_ranks(2, tmp_path, "--engine=neuron")
    with (
        closing(Simulation(tiny)) as simulation,
        h5py.File(tmp_path / "thalamus-35Hz.h5") as file,
    ):
        alone = simulation.run(np.array([35, 0, 0, 0, 0, 0]), 0)
        assert np.array_equal(np.bincount(file["spike_cell"]), np.bincount(alone.firing.source))
        assert relative_rms(file["potentials_mv/ecog"][()], alone.potentials_mv["ecog"]) < 0.01


@pytest.mark.slow
def test_a_study_resumes_although_its_recipe_has_gained_keys(tmp_path):
    cells = {"grown": "by-layer", "copies": 0, "below_pia": False, "axon_down": False}
    factors = dict.fromkeys(anatomy.CLASSES, 1)
    released = {"cell": cells, "weights.on_packages": factors} | TINY
    first = factory.study_column("column", tmp_path, rates=[], overrides=released)
    with h5py.File(path := tmp_path / "thalamus-35Hz.h5", "a") as file:
        identity = json.loads(file.attrs["identity"])
        del identity["recipe"]["synapses"], identity["recipe"]["parameters"]["drive_L1"]["report"]
        identity["recipe"]["cell"] = {"path": None, "missing": "refuse"}
        del identity["recipe"]["weights"]["on_packages"]
        file.attrs["identity"] = json.dumps(identity)
    saved = path.read_bytes()
    with pytest.raises(factory.FactoryError, match=f"factory column {tmp_path}/ -o {tmp_path}$"):
        factory.study_column("column", tmp_path, rates=[], overrides=TINY)
    assert factory.study_column(tmp_path, tmp_path, rates=[]) == first
    assert path.read_bytes() == saved
    with pytest.raises(factory.FactoryError, match="another recipe"):
        changed = released | {"synapses.sites": "proximal"}
        factory.study_column("column", tmp_path, rates=[], overrides=changed)
