"""A column's packages, its synapses' rules, reduced cells and the audit."""

import json
import re
import shutil
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import factory
import numpy as np
import pytest
from factory.engines.circuit import vector
from factory.engines.circuit.interface import Firing
from factory.models import load_recipe
from factory.models.column import anatomy
from factory.models.column.audit import audit_run
from factory.models.column.packages import deal_packages
from factory.models.column.preparation import prepare_column
from factory.models.column.simulation import Simulation
from factory.models.column.synapses import draw_synapses
from harness import MODELS, run
from hypothesis import given
from hypothesis import strategies as st
from tiny_column import DRIVEN, TINY, circuit_file, on_both_engines, relative_rms

MARTINOTTI = [Path(f"L5_MC_{e}_{n}") for e in ("bAC217", "cACint209", "cSTUT189") for n in (1, 2)]


def column_of(**keys):
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return prepare_column(load_recipe("column", TINY | overrides), "vector")


def simulate(column, values=DRIVEN, seed=3):
    with closing(Simulation(column)) as simulation:
        return simulation.run(values, seed)


@pytest.fixture(scope="module")
def tiny():
    return column_of()


def plant(monkeypatch, on_inhibitory, receptor, **factors):
    """A fault in the vector engine alone."""
    on_compartments = vector.on_compartments

    def faulty(group, *rest):
        receptors = list(group.receptors)
        if (receptors[0].rise_ms < 1) == on_inhibitory:
            own = receptors[receptor]
            receptors[receptor] = own._replace(
                **{name: factor * getattr(own, name) for name, factor in factors.items()}
            )
        return on_compartments(replace(group, receptors=tuple(receptors)), *rest)

    monkeypatch.setattr(vector, "on_compartments", faulty)


@given(cells=st.integers(1, 2000), copies=st.integers(1, 40), seed=st.integers(0, 99))
def test_packages_are_dealt_in_batches_and_by_the_e_types_frequency(cells, copies, seed):
    dealt = deal_packages(MARTINOTTI, cells, copies, np.random.RandomState(seed))
    assert len(dealt) == cells
    assert sum(count % copies > 0 for count in Counter(dealt).values()) <= 1
    for e_type, published in (("bAC", 171), ("cAC", 370), ("cSTUT", 77)):
        count = sum(f"_{e_type}" in folder.name for folder in dealt)
        assert abs(count - cells * published / 618) <= 2 * copies


def test_the_e_types_are_the_portals(shared):
    published = json.loads((shared / "cells/layer_download.json").read_text())
    for layer, counts in anatomy.E_TYPE_COUNTS.items():
        theirs = published[layer]["No. of neurons per electrical types"]
        assert counts == {name: count for name, count in theirs.items() if name != "cADpyr"}


def test_the_rules_of_the_published_code_for_synapses(tiny):
    census, cell = tiny.census, int(np.argmax(tiny.census.kind == anatomy.CLASSES.index("L5E")))
    keys = {"synapses.sites": "proximal", "synapses.thalamic_layers": False}
    blueprint = tiny.blueprint(cell)
    drawn = draw_synapses(load_recipe("column", TINY | keys), census, cell, blueprint)
    near_um, far_um = blueprint.path_um[drawn.segment].T
    assert near_um.max() < 150 < blueprint.path_um.max() / 5 and far_um.min() > 30
    assert not (blueprint.in_soma | blueprint.in_axon)[drawn.segment].any()
    is_thalamic = (drawn.source >= len(census)) & (drawn.source < len(census) + 5000)
    assert is_thalamic.sum() == pytest.approx(567, rel=0.4)  # and not 3,404


def test_leaving_out_the_axons_leaves_a_net_current(tiny):
    whole, without = (simulate(own) for own in (tiny, column_of(record__axons=False)))
    assert np.array_equal(whole.firing.step, without.firing.step)
    soma, dendrites = (
        relative_rms(
            without.potentials_mv["ecog_by_part"][n], whole.potentials_mv["ecog_by_part"][n]
        )
        for n in (0, 1)
    )
    assert dendrites == 0 and soma > 0.3
    # The contact is 10 cm away, where a dipole's field has gone.
    far_mv, net_mv = (np.abs(own.potentials_mv["probe"][1]).max() for own in (whole, without))
    assert net_mv > 30 * far_mv


@pytest.mark.slow
def test_a_dataset_is_audited_by_replay(tmp_path):
    with factory.generate_dataset("column", 2, tmp_path, overrides=TINY, workers=1) as data:
        audit = data.metadata["audit"]
    cells = audit["findings"][0]["replayed"]
    assert audit["passed"] and {cell["class"][-1] for cell in cells} == {"E", "I"}
    assert 0 < audit["replay"]["voltage_rms_mv"]["worst"] < 0.005
    assert 0 < audit["replay"]["potential_error"]["worst"] < 0.002
    assert "given their recorded input" in run("inspect", tmp_path, check=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on_inhibitory", "receptor", "constant"),
    [(False, 0, "decay_ms"), (False, 1, "rise_ms"), (True, 0, "rise_ms"), (True, 1, "decay_ms")],
)
def test_the_audit_catches_a_wrong_time_constant(
    tiny, monkeypatch, on_inhibitory, receptor, constant
):
    plant(monkeypatch, on_inhibitory, receptor, **{constant: 1.1})
    finding = audit_run(tiny, simulate(tiny).firing, DRIVEN, 3)
    assert finding["conclusive"] and not finding["agrees"]
    for cell in finding["replayed"]:
        assert cell["agrees"] == (cell["class"].endswith("I") != on_inhibitory)


@pytest.mark.slow
def test_a_failed_audit_stops_a_dataset_and_a_study(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import factory.engines.circuit.vector as vector\nvector.DT_MS = 0.105\n"
    )  # which only the synapses' decay reads
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    flags = [f"--set={key}={value}" for key, value in TINY.items()]
    for command in (["generate", "column", "-n3", "--workers=1"], ["column"]):
        result = run(*command, "-o", tmp_path / command[0], *flags)
        assert result.returncode == 1 and "recorded input in NEURON" in result.stderr
    assert not list(tmp_path.glob("generate/shards/*.h5")) and not list(tmp_path.glob("column/*"))


@pytest.mark.slow
def test_the_audit_notices_spikes_that_the_cells_did_not_make(tiny):
    firing = simulate(tiny).firing
    late = Firing(firing.source, firing.step + 1)
    assert audit_run(tiny, firing, DRIVEN, 3)["agrees"]
    assert not audit_run(tiny, late, DRIVEN, 3)["agrees"]


@pytest.mark.slow
def test_reduced_cells_stay_near_the_whole_ones_in_neuron(tiny):
    reduced = column_of(cell__reduce=1.0)
    assert reduced.compartments < tiny.segments / 3 and "approximate" in reduced.notes()[1]
    assert reduced.hashes() != tiny.hashes()
    silent = np.array([5, -1, -1, -1, -1, -1])
    ((ours, theirs),) = on_both_engines(reduced, silent)
    assert relative_rms(ours.potentials_mv["ecog"], theirs.potentials_mv["ecog"]) < 0.5
    assert np.abs(ours.potentials_mv["probe"][1]).max() < 3e-7  # no net current
    finding = audit_run(reduced, simulate(reduced).firing, DRIVEN, 3)
    assert finding["agrees"] and finding["within_tolerance"]
    with pytest.raises(factory.FactoryError, match="needs the vector engine"):
        prepare_column(reduced.recipe, "neuron")


@pytest.mark.slow
def test_random_channels_have_neurons_statistics_and_a_stream_for_each_cell(bbp, tmp_path):
    package = shutil.copytree(bbp / "L5_NGC_bNAC219_1", tmp_path / "L5_NGC_bNAC219_1")
    shutil.copy(MODELS / "column/StochKv.mod", package / "mechanisms")
    script = package / "biophysics.hoc"
    script.write_text(re.sub(r"(forsec \$o1.somatic {)", r"\1\ninsert StochKv", script.read_text()))
    column = column_of(
        cell__path=package, column__file=circuit_file(tmp_path / "circuit.h5", {"L5_NGC": 11}),
        column__fraction=1, duration=300, stimulus__background_rate=0, stimulus__baseline_rate=0,
    )  # fmt: skip
    quiet = np.zeros(6)
    ((ours, theirs),) = on_both_engines(column, quiet)
    noise_mv = [np.diff(own.potentials_mv["ecog"][0, 200:]).std() for own in (ours, theirs)]
    # The fields of cells that shared a stream would add up, or cancel.
    assert noise_mv[0] == pytest.approx(noise_mv[1], rel=0.1) and noise_mv[0] > 0
    again, other = (simulate(column, quiet, seed).potentials_mv["ecog"] for seed in (3, 4))
    assert np.array_equal(again, ours.potentials_mv["ecog"]) and not np.array_equal(again, other)
    assert audit_run(column, ours.firing, quiet, 3)["replayed"] == []
