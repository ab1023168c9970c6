"""A model's own synapses, sources and POINTERs, on the vector engine and in NEURON."""

import factory
import pytest
from driven_cell import on_both_engines, recipe, rms, scaled


@pytest.fixture(scope="module")
def without_input():
    return factory.simulate(recipe("keep(soma)"), engine="neuron")["voltage"].values


DRIVEN = {
    "netstims()": scaled("dend.Exp2Syn.tau2") | scaled("all.Exp2Syn.weight"),
    "netstims(1)": scaled("soma.ExpSyn.weight"),
    "pulses()": scaled("all.Pulse.length"),
    "depression()": scaled("all.Depressing.recovery") | scaled("all.Depressing.weight"),
    "pacemaker()": scaled("all.Pacer.period"),
    "autapse()": scaled("all.ExpSyn.tau"),
    "played()": scaled("all.Exp2Syn.weight"),
    "settled()": scaled("dend.Exp2Syn.tau2"),
    "pointers()": scaled("dend.Bridge.g"),
}
IN_EVERY_RUN = ("pulses()",)


@pytest.mark.parametrize(
    "setup", [pytest.param(s, marks=[] if s in IN_EVERY_RUN else pytest.mark.slow) for s in DRIVEN]
)
def test_the_models_own_input_gives_neurons_voltage(setup, without_input):
    ours, neuron = on_both_engines(recipe(setup, DRIVEN[setup]))
    assert rms(ours - neuron).max() < 0.02
    at_base = factory.simulate(recipe(setup), engine="neuron")["voltage"].values
    assert rms(at_base - without_input).max() > 2


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_check_against_plain_neuron_sets_synapses_and_shapes(tmp_path):
    varied = scaled("dend.Exp2Syn.tau2") | scaled("all.Exp2Syn.weight") | scaled("dend.diam")
    dataset = factory.generate_dataset(recipe("netstims()", varied), 4, tmp_path / "d", workers=1)
    assert [finding["verdict"] for finding in dataset.header.audit["loading"]] == ["equal"]


@pytest.mark.slow
def test_noisy_netstims_differ_from_row_to_row():
    ours, _ = on_both_engines(recipe("netstims(1)") | {"parameters": {}}, rows=2)
    assert rms(ours[0] - ours[1]).min() > 2


@pytest.mark.slow
def test_events_go_on_through_the_settling_and_for_each_stimulus():
    steps = [{"kind": "step", "start": 5, "amplitude": amplitude} for amplitude in (0.1, 0.3)]
    ours, neuron = on_both_engines(recipe("pulses()", settle=12, stimulus=steps), rows=17)
    assert rms(ours - neuron).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "reason"),
    [("far_pointer()", "POINTER gate, which leads neither"), ("closed_loop()", r"IntFire1\[0\]")],
)
def test_what_remains_falls_back_with_its_reason(setup, reason):
    with pytest.raises(factory.FactoryError, match=reason):
        factory.simulate(recipe(setup), engine="vector")
