"""`cell.reduce`: a smaller cell that stays close to the whole one."""

import json
from contextlib import closing
from dataclasses import replace

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.generate.sampling import Sampler
from factory.models import load_recipe, prepare_model
from factory.models.cell.model import CellModel
from factory.models.interface import Status

# A soma with a trunk, and twelve branches of the given lengths on that.
TREE = """
create soma, trunk, dend[12]
soma { L = 20  diam = 20  insert hh }
trunk { L = 200  diam = 3  nseg = 5  insert pas  g_pas = 1e-4  e_pas = -65 }
connect trunk(0), soma(1)
for i = 0, 11 dend[i] {
    L = %s  diam = 0.6  nseg = 7  insert pas  g_pas = 1e-4  e_pas = -65
    connect dend[i](0), trunk(1)
}
forall Ra = 150
celsius = 6.3
%s
"""
PARAMETERS = {
    "gna": {"targets": "soma.hh.gnabar", "low": 0.15, "high": 0.4},
    "leak": {"targets": "dend.pas.g", "low": 5e-5, "high": 4e-4},
    "ra": {"targets": "dend.Ra", "low": 70, "high": 300},
    "cm": {"targets": "dend.cm", "low": 0.5, "high": 1.5},
}
BALANCING = """
proc init() { finitialize(-65)  forsec "dend" for (x, 0) e_pas(x) = -65 + 2e4 * x * g_pas(x) }
"""


def recipe(folder, lengths="60 + 25 * i", more="", tolerance=0.3, **keys):
    (folder / "cell.hoc").write_text(TREE % (lengths, more))
    return {
        "duration": 50,
        "cell": {"path": folder / "cell.hoc", "reduce": tolerance},
        "stimulus": {"kind": "step", "start": 5, "stop": 40, "amplitude": 0.4},
        "parameters": PARAMETERS,
    } | keys


def both_engines(keys, rows=8):
    """The reduced cell's voltage, the whole cell's in NEURON, and the reduced cell's size."""
    loaded = load_recipe(keys)
    with closing(prepare_model(loaded, "vector")) as model:
        chosen = Sampler(loaded.sampling, model.design, 5).rows(range(rows))
        ours, neuron = model.simulate(chosen), model.simulate_reference(chosen)
        assert (neuron.status == Status.ACCEPTED).all()
        lumps = len(model.cells[0].program.lumping.parent)
    return ours.signals["voltage"], neuron.signals["voltage"], lumps


def median_below_threshold(ours_mv, neuron_mv):
    below = (ours_mv < -50) & (neuron_mv < -50)
    return np.median(np.sqrt(np.sum(below * (ours_mv - neuron_mv) ** 2, 2) / below.sum(2)), axis=0)


def test_equal_branches_become_one_without_any_error(tmp_path):
    """Rall's equivalent cylinder, for every value of the branches' parameters."""
    ours_mv, neuron_mv, lumps = both_engines(recipe(tmp_path, "200", tolerance=0.004))
    assert lumps <= 1 + 5 + 7 + 2 and neuron_mv.max() > 0
    assert median_below_threshold(ours_mv, neuron_mv) < 0.004


@pytest.mark.parametrize(
    "keys",
    [
        {"record": {"sites": ["soma", "dend[7](0.9)"]}},
        pytest.param({"more": BALANCING}, marks=pytest.mark.slow),
        pytest.param(
            {"synapses": {"in": {"sites": ["dend[3](0.8)"], "weight": 0.004, "times": [10, 30]}}},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"parameters": {"d": {"targets": "dend.diam", "low": 0.4, "high": 1.0}}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_unlike_branches_stay_within_the_tolerance_at_every_site(tmp_path, keys):
    """Without spikes, whose times would decide the size whatever the sites and parameters."""
    quiet = {"kind": "step", "start": 5, "stop": 40, "amplitude": -0.2}
    ours_mv, neuron_mv, lumps = both_engines(recipe(tmp_path, stimulus=quiet, **keys))
    assert lumps < 40
    errors_mv = median_below_threshold(ours_mv, neuron_mv)
    assert (errors_mv < 0.3).all() and (errors_mv > 1e-4).all()


@pytest.mark.slow
def test_the_dataset_says_so_and_is_not_mixed_with_exact_rows(tmp_path):
    keys = recipe(tmp_path)
    dataset = factory.generate_dataset(keys, 16, tmp_path / "data", workers=1, audit=6)
    audit, notes = dataset.metadata["audit"], " ".join(dataset.metadata["notes"])
    assert "is reduced from 91 to" in notes and audit["reduced"] and audit["passed"]
    assert 1e-3 < audit["signals"]["voltage"]["median_rms"] < 0.3
    assert audit["signals"]["voltage"]["tolerance"] == 0.3
    assert json.loads(dataset.header.identity)["recipe"]["cell"]["reduce"] == 0.3
    assert factory.verify_dataset(dataset.folder, resimulate=3) == []
    del keys["cell"]["reduce"]
    with pytest.raises(FactoryError, match=r"cell\.reduce: 0\.3 in the folder"):
        factory.generate_dataset(keys, 32, dataset.folder)


@pytest.mark.slow
def test_the_audit_stops_a_reduction_that_is_off(tmp_path, monkeypatch):
    find = CellModel.reduction

    def weakened(*arguments):
        found = find(*arguments)
        return replace(found, lumping=replace(found.lumping, coupling=0.3 * found.lumping.coupling))

    monkeypatch.setattr(CellModel, "reduction", weakened)
    quiet = {"kind": "step", "amplitude": -0.2}  # so that the spike counts cannot tell
    with pytest.raises(FactoryError, match=r"further from the whole one in NEURON"):
        factory.generate_dataset(recipe(tmp_path, stimulus=quiet), 64, tmp_path / "data")
    assert not list(tmp_path.glob("data/shards/*.h5"))


@pytest.mark.slow
def test_a_tolerance_that_no_smaller_cell_meets_is_refused(tmp_path):
    (path := tmp_path / "axon.hoc").write_text(
        "create soma\nsoma { L = 3000  diam = 1  nseg = 31  insert hh }\ncelsius = 6.3\n"
    )
    keys = recipe(tmp_path, parameters={"gna": PARAMETERS["gna"]})
    keys |= {"cell": {"path": path, "reduce": 0.002}, "record": {"sites": ["soma(0.99)"]}}
    keys["stimulus"]["site"] = "soma(0.01)"  # so that a spike must travel through all of it
    with pytest.raises(FactoryError, match=r"cannot be reduced: no cell .* within 0\.002 mV"):
        factory.simulate(keys)


@pytest.mark.parametrize(
    ("overrides", "engine", "message"),
    [
        ({"cell.reduce": 1e-9}, "auto", "cannot be met"),
        ({"cell.reduce": 0.3}, "neuron", "needs the vector engine"),
        ({"cell.reduce": 0.3, "stimulus.clamp": "voltage"}, "auto", "voltage clamp holds"),
        ({"cell.reduce": 0.3, "record.contacts": [[50, 0, 0]]}, "auto", "record.contacts needs"),
    ],
)
def test_what_cannot_be_reduced_says_why(overrides, engine, message):
    with pytest.raises(FactoryError, match=message):
        factory.simulate("hh-7", overrides=overrides, engine=engine)


@pytest.mark.slow
def test_a_fit_searches_on_the_reduced_cell_and_ends_on_the_whole(tmp_path, caplog):
    keys = recipe(tmp_path, parameters={name: PARAMETERS[name] for name in ("leak", "cm")})
    keys |= {"settle": 50, "stimulus": {"kind": "step", "amplitude": 0}}
    whole = keys | {"cell": {"path": keys["cell"]["path"]}}
    time_ms = np.arange(0, 120, 0.1)
    currents_na = [
        np.where((time_ms > 20) & (time_ms < 80), size, 0) for size in (-0.2, -0.1, 0.02)
    ]
    with factory.Simulator(whole, engine="neuron", workers=1) as simulator:
        voltages_mv = simulator.respond([2e-4, 0.8], currents_na, 0.1)
    pairs = zip(voltages_mv, currents_na, strict=True)
    sweeps = [factory.Sweep("step", 0.1, voltage[0], current) for voltage, current in pairs]
    with caplog.at_level("INFO", "factory"):
        fit = factory.fit(sweeps, tmp_path / "fit", recipe=keys, evaluations=1500, workers=1)
    assert "and ending on all 91" in caplog.text
    assert [fit.values["leak"], fit.values["cm"]] == pytest.approx([2e-4, 0.8], rel=0.03)
    assert load_recipe(fit.folder).cell.reduce is None
