"""A recipe's own synapses, and lengths and diameters as parameters."""

import subprocess
import sys

import factory
import numpy as np
import pytest
from driven_cell import on_both_engines, rms, scaled
from factory.cells.synapses import Synapses
from factory.models import load_recipe
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

CELL = """
create soma, dend
soma { L = 20  diam = 20  insert hh }
dend { nseg = 9  insert pas  g_pas = 1e-4  e_pas = -65
       pt3dadd(10, 0, 0, 4)  pt3dadd(60, 30, 0, 1.5)  pt3dadd(300, 30, 9, 0.7) }
connect dend(0), soma(1)
"""
IN_PLAIN_NEURON = """
import sys, numpy as np
from neuron import h
h.load_file("stdrun.hoc")
h(sys.argv[1])
exec(sys.argv[2])
v = h.Vector().record(h.soma(0.5)._ref_v)
h.finitialize(-65)
for t in times: connection.event(t)
while len(v) < 2400: h.fadvance()
np.save(sys.argv[3], v)
"""
AT_THE_TIP = {"sites": "dend(0.9)", "weight": 0.004, "tau_decay": 3, "reversal": -10}
TIP_IN_NEURON = """
synapse = h.Exp2Syn(h.dend(0.9))
synapse.tau1, synapse.tau2, synapse.e = 0.2, 4.5, -10
connection = h.NetCon(None, synapse)
connection.weight[0], times = 0.006, (0, 10.01, 33)
"""


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "cell.hoc").write_text(CELL)
    return {"duration": 60, "cell": {"path": str(tmp_path / "cell.hoc")}}


def plain_neuron(tmp_path, cell, script):
    command = [sys.executable, "-c", IN_PLAIN_NEURON, cell, script, tmp_path / "v.npy"]
    subprocess.run(command, check=True, capture_output=True, cwd=tmp_path)
    return np.load(tmp_path / "v.npy")


@pytest.mark.slow
def test_synapses_and_shape_give_plain_neurons_voltage(keys, tmp_path):
    targets = ["synapses.tip.weight", "synapses.tip.tau_decay", "dend.diam", "soma.diam", "soma.L"]
    keys["synapses"] = {"tip": AT_THE_TIP | {"times": [0, 10.01, 33]}}
    keys["parameters"] = {name: rule for target in targets for name, rule in scaled(target).items()}
    larger = CELL.replace("= 20", "= 30")
    for old, new in (("4)", "6)"), ("1.5)", "2.25)"), ("0.7)", "1.05)")):
        larger = larger.replace(old, new)
    expected_mv = plain_neuron(tmp_path, larger, TIP_IN_NEURON)
    assert np.ptp(expected_mv) > 2
    for engine in ("neuron", "vector"):
        trace = factory.simulate(keys, dict.fromkeys(keys["parameters"], 1.5), engine=engine)
        np.testing.assert_allclose(trace["voltage"].values[0], expected_mv, atol=0.002)


@pytest.mark.parametrize("trains", ["same", pytest.param("each-row", marks=pytest.mark.slow)])
def test_poisson_input_is_the_same_on_both_engines(keys, trains):
    group = {"region": "dend", "count": 30, "weight": 0.001, "rate": 40, "trains": trains}
    keys["synapses"] = {
        "ampa": group | {"seed": 0},
        "gaba": group | {"reversal": -80, "seed": 1, "count": 5},
    }
    keys |= {"settle": 7, "parameters": scaled("synapses.gaba.tau_rise")}
    ours, neuron = on_both_engines(keys)
    assert rms(ours - neuron).max() < 0.02 and ours.max() > 0
    assert (rms(ours[0] - ours[1]).max() > 5) == (trains == "each-row")


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["own", "ball-and-stick"])
def test_lengths_and_diameters_are_the_same_on_both_engines(keys, cell):
    keys["cell"] = keys["cell"] if cell == "own" else {"kind": cell}
    keys["stimulus"] = {"kind": "step", "start": 5, "amplitude": 0.3}
    keys["parameters"] = scaled("dend.L") | scaled("all.diam") | scaled("all.Ra")
    ours, neuron = on_both_engines(keys)
    assert rms(ours - neuron).max() < 0.02 and rms(ours[0] - ours[1]).max() > 1


@pytest.mark.slow
def test_a_file_gives_each_synapse_a_train(keys, tmp_path):
    (tmp_path / "spikes.csv").write_text("unit,time (ms)\na,3\nb,20\na,41\n")
    from_file = {"tip": AT_THE_TIP | {"file": str(tmp_path / "spikes.csv")}}
    listed = {"a": AT_THE_TIP | {"times": [3, 41]}, "b": AT_THE_TIP | {"times": 20}}
    one, other = (factory.simulate(keys | {"synapses": s})["voltage"] for s in (from_file, listed))
    np.testing.assert_allclose(one.values, other.values, atol=1e-3)

    keys |= {"synapses": from_file, "parameters": scaled("synapses.tip.weight")}
    factory.generate_dataset(keys, 8, tmp_path / "data", workers=1)
    (tmp_path / "spikes.csv").write_text("unit,time (ms)\na,4\n")
    with pytest.raises(factory.FactoryError, match=r"synapses\.tip\.file"):
        factory.generate_dataset(keys, 16, tmp_path / "data", workers=1)


@given(st.integers(0, 2**32 - 1), st.floats(0, 1500), st.floats(1, 2500))
def test_a_longer_run_begins_with_the_same_spikes(seed, start_ms, until_ms):
    group = Synapses(region="all", count=7, weight=1, rate=20, start=start_ms, seed=seed)
    short, long = (np.array(group.spikes(0, end_ms)) for end_ms in (until_ms, 3000))
    np.testing.assert_array_equal(short, long[:, long[1] < until_ms])


def test_two_groups_have_trains_of_their_own_unless_they_share_a_seed(keys):
    group = {"region": "dend", "weight": 1, "rate": 100}
    for seed, are_same in (({}, False), ({"seed": 3}, True)):
        recipe = load_recipe(keys | {"synapses": {"a": group | seed, "b": group | seed}})
        one, other = (each.spikes(0, 100)[1] for each in recipe.synapses.values())
        assert np.array_equal(one, other) == are_same


def test_a_file_without_spikes_is_refused(keys, tmp_path):
    (path := tmp_path / "spikes.csv").write_text("unit,time (ms)\n")
    recipe = load_recipe(keys | {"synapses": {"tip": AT_THE_TIP | {"file": str(path)}}})
    with pytest.raises(factory.FactoryError, match="holds no spike"):
        recipe.synapses["tip"].spikes(0, 100)


def test_each_synapses_train_is_poisson():
    synapse, time_ms = Synapses(region="all", count=5, weight=1, rate=50).spikes(0, 40_000)
    for number in range(5):
        intervals_ms = np.diff(np.sort(time_ms[synapse == number]))
        assert stats.kstest(intervals_ms, "expon", (0, 20)).pvalue > 1e-3


TIP = {"synapses": {"tip": AT_THE_TIP | {"rate": 5}}}
REFUSED = {
    "one of rate": {"synapses": {"tip": AT_THE_TIP}},
    "either sites": {"synapses": {"tip": {"weight": 1, "rate": 5}}},
    "must stay above 0 and under tau_decay": TIP
    | {"parameters": {"fast": {"targets": "synapses.tip.tau_decay", "low": 0.1, "high": 5}}},
    "synapses.tip: the cell has no region 'apic'": {
        "synapses": {"tip": {"region": "apic", "weight": 1, "rate": 5}}
    },
    "'tau' cannot be varied": TIP | {"parameters": scaled("synapses.tip.tau")},
    "over 10,000,000 spikes": {"synapses": {"tip": AT_THE_TIP | {"rate": 1e5, "count": 1000}}},
    "needs a range above 0": TIP
    | {"parameters": {"d": {"targets": "dend.diam", "low": 0, "high": 2}}},
    "record.contacts": TIP | {"parameters": scaled("dend.L"), "record": {"contacts": [[0, 50, 0]]}},
}


@pytest.mark.slow
@pytest.mark.parametrize("message", REFUSED)
def test_bad_synapses_and_shapes_are_refused(keys, message):
    with pytest.raises(factory.FactoryError, match=message):
        factory.simulate(keys | REFUSED[message])
