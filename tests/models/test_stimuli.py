"""A stimulus has the size, the length and the charge that it was given."""

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.fitting.exported.run import read_stimulus
from factory.models import load_recipe
from factory.models.cell.protocol import CellProtocol, injection_of
from factory.models.interface import Constant
from factory.models.replay import with_stored_stimuli
from factory.signals.stimuli import Waveform
from hypothesis import given
from hypothesis import strategies as st

STEPS_MS = st.sampled_from([0.005, 0.02, 0.025, 0.03, 0.1, 1 / 3, 1.0])
BRIEF = {"kind": "step", "amplitude": 4, "start": 10.02, "stop": 10.07}
BRIEF_NA = np.repeat([0.0, 4, 0], [1002, 5, 993])  # the same, every 0.01 ms


def save(path, values, dt_ms=0.01, heading="I (nA)"):
    table = np.column_stack([dt_ms * np.arange(len(values)), values])
    np.savetxt(path, table, "%.9g", ",", header=f"time (ms),{heading}", comments="")
    return path


def protocol(source, **overrides):
    return CellProtocol(
        load_recipe(source, {k.replace("__", "."): v for k, v in overrides.items()})
    )


@pytest.fixture
def step(tmp_path):
    return save(tmp_path / "step.csv", np.repeat([0, 300, 0], [100, 700, 100]), 1, "I (pA)")


@pytest.mark.parametrize("preset", ["hh-4e", "izhikevich", "passive"])
def test_a_file_inherits_no_scale_and_no_duration(step, preset):
    for overrides in ({"stimulus__file": step}, {"stimulus": {"file": step}}):
        (played,) = protocol(preset, dt=0.1, **overrides).commands
        assert (played.max(), len(played)) == (pytest.approx(0.3), 9000)
    doubled = protocol(preset, stimulus__scale=2, stimulus__file=step)
    assert doubled.commands.max() == pytest.approx(0.6)


def test_a_duration_that_is_set_with_a_file_counts(step):
    assert protocol("passive", duration=10, stimulus={"file": step}).commands.shape == (1, 400)


def test_another_kind_inherits_no_scale():
    keys = {"stimulus__amplitude": 0.2, "stimulus__kind": "step", "duration": 5}
    assert protocol("hh-4e", **keys).commands.max() == 0.2


def test_the_keys_of_a_file_pass_only_to_that_file(step, tmp_path):
    (own := tmp_path / "own.csv").write_text("0\n100\n100\n")
    keys = {"file": own, "dt": 5, "scale": 0.001, "offset": -0.05}
    stored = load_recipe("passive", {"stimulus": keys, "duration": 10}).model_dump(mode="json")
    other = protocol(stored, stimulus__0__file=step).commands
    assert (other.min(), other.max()) == pytest.approx((0, 0.3))

    expected = protocol(stored).commands
    (copy := tmp_path / "copy.csv").write_bytes(own.read_bytes())
    np.testing.assert_array_equal(protocol(stored, stimulus__0__file=copy).commands, expected)
    own.unlink()
    np.testing.assert_array_equal(protocol(stored, stimulus__0__file=copy).commands, expected)


def test_a_clamp_needs_its_holding_voltage(tmp_path):
    def holding_mv(values, **more):
        path = save(tmp_path / "command.csv", values, 1, "command (mV)")
        return protocol("voltage-clamp", stimulus__0__file=path, **more).injections(1)[0].holding

    assert holding_mv([-60, -20, -60]) == -60
    assert holding_mv([0, 40, 0], stimulus__0__offset=0) == 0
    with pytest.raises(FactoryError, match=r"at 0 mV.*stimulus\.offset"):
        holding_mv([0, 40, 0])
    with pytest.raises(FactoryError, match=r"at 0 mV.*stimulus\.offset"):
        protocol("passive", stimulus__clamp="voltage")


def test_a_file_without_times_needs_its_interval(tmp_path):
    np.savetxt(path := tmp_path / "i.csv", np.full(600, 300), header="I (pA)", comments="")
    np.save(array := tmp_path / "i.npy", np.full(600, 0.3))
    for file in (path, array):
        with pytest.raises(FactoryError, match=r"stimulus\.dt"):
            protocol("hh-4e", stimulus={"file": file})
    assert protocol("hh-4e", stimulus={"file": path, "dt": 0.1}).commands.shape == (1, 3000)


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=60), STEPS_MS, STEPS_MS)
def test_samples_keep_their_charge_up_to_every_step(values, sample_ms, dt_ms):
    steps = int(len(values) * sample_ms / dt_ms) + 2
    played = Waveform(np.array(values), sample_ms).at_steps(dt_ms, steps)
    edges_ms, charge_pc = sample_ms * np.arange(len(values) + 1), np.cumsum([0, *values])
    expected_pc = sample_ms * np.interp(dt_ms * np.arange(1, steps + 1), edges_ms, charge_pc)
    np.testing.assert_allclose(dt_ms * played.cumsum(), expected_pc, atol=1e-9)


@given(st.floats(0.001, 5), st.floats(0.001, 5), STEPS_MS)
def test_pulses_from_keys_keep_their_charge(start, length, dt):
    for keys, mean_na, error in (
        ({"kind": "step", "amplitude": 4}, 4, 1e-5),
        ({"kind": "ramp", "amplitude": 4}, 2, 0.0101),
        ({"kind": "noise", "mean": 4, "std": 0}, 4, 1e-5),
    ):
        keys |= {"start": start, "stop": start + length}
        (injection,) = protocol("passive", dt=dt, duration=12, stimulus=keys).injections(10**6)
        assert dt * injection.command.sum() == pytest.approx(mean_na * length, error, 1e-5)
        assert injection.holding == 0


def test_stimuli_on_the_grid_keep_their_exact_samples(tmp_path):
    values = np.random.default_rng(0).normal(size=5000)
    np.testing.assert_array_equal(injection_of(values, 0.1, 0.02).command, values.repeat(5)[:-4])
    fine = protocol("passive", dt=0.1, stimulus__file=save(tmp_path / "i.csv", [0.3] * 70))
    ramp = protocol("passive", dt=0.1, stimulus={"kind": "ramp", "amplitude": 3})
    assert fine.commands.tolist() == [[0.3] * 7] and not fine.treatments + ramp.treatments
    np.testing.assert_allclose(ramp.commands[0], np.arange(3000) / 1000)


def test_a_pulse_within_the_first_step_is_no_holding_current(tmp_path):
    path = save(tmp_path / "i.csv", np.repeat([0, 4, 0], [2, 5, 93]))
    (injection,) = protocol("passive", dt=0.1, stimulus__file=path).injections(5)
    assert (injection.holding, injection.command[0]) == pytest.approx((0, 2))


@pytest.mark.parametrize("engine", ["neuron", pytest.param("vector", marks=pytest.mark.slow)])
def test_a_brief_pulse_charges_a_membrane_of_100_pf_by_2_mv(tmp_path, engine):
    (hoc := tmp_path / "cell.hoc").write_text(
        "create soma\nsoma { L=100 diam=100/PI insert pas g_pas=1e-8 }\n"
    )
    recipe = {"cell": {"path": hoc}, "stimulus": BRIEF, "duration": 20}
    recipe["parameters"] = {"g": {"targets": "all.pas.g", "low": 1e-8, "high": 2e-8}}
    path = save(tmp_path / "i.csv", BRIEF_NA)
    for overrides in ({"dt": 0.1}, {"dt": 0.1, "stimulus.file": path}):
        trace = factory.simulate(recipe, overrides=overrides, engine=engine)["voltage"].values[0]
        assert trace[-1] - trace[0] == pytest.approx(2, rel=0.01)
    with factory.Simulator(recipe, overrides={"dt": 0.1}, engine=engine, workers=1) as simulator:
        ((trace,),) = simulator.respond([[1e-8]], [BRIEF_NA], dt=0.01)
    assert trace[-1] - trace[0] == pytest.approx(2, rel=0.01)


def test_rows_whose_stimulus_was_not_averaged_are_not_extended(tmp_path, monkeypatch):
    def generate(rows):
        overrides = {"stimulus": BRIEF, "dt": 0.1, "duration": 20}
        options = {"overrides": overrides, "engine": "neuron", "workers": 1, "audit": 0}
        return factory.generate_dataset("passive", rows, tmp_path, **options)

    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(CellProtocol, "treatments", [])
        generate(1)
    (tmp_path / "dataset.h5").unlink()  # and with it the stored samples
    with pytest.raises(FactoryError, match=r"stimulus\.0 averaged over each step"):
        generate(2)


def test_a_dataset_is_simulated_again_under_the_samples_that_it_stored(tmp_path):
    (path := tmp_path / "no-times.csv").write_text("0\n1\n0\n")
    recipe = load_recipe("passive", {"stimulus": [{"file": path}, BRIEF], "duration": None})
    stored = {"stimulus": Constant(np.array([[0.0, 1, 0], [0, 0, 3]]), {})}
    again = CellProtocol(with_stored_stimuli(recipe, stored, {}, {"stimulus.0.file": path}))
    assert again.commands.tolist() == [[0, 1, 0], [0, 0, 3]] and not again.treatments

    averaged = {"stimulus.1 averaged over each step": ""}
    own = CellProtocol(with_stored_stimuli(recipe, stored, averaged, None))
    assert own.commands.tolist() == [[0, 1, 0], [0, 0, 0]]
    assert with_stored_stimuli(recipe, stored, {}, {"stimulus.0.scale": 2}) is recipe


@pytest.mark.parametrize("dt_ms", [0.005, 0.03, 0.1])
def test_an_exported_model_plays_a_file_as_its_fit_does(tmp_path, dt_ms):
    path = save(tmp_path / "i.csv", np.append(BRIEF_NA, np.zeros(100)))
    theirs_na, holding_na = read_stimulus(path, dt_ms, "time (ms),I (nA)")
    (ours_na,) = protocol("passive", dt=dt_ms, stimulus__file=path).commands
    np.testing.assert_allclose(theirs_na, ours_na, atol=1e-9)
    assert (dt_ms * theirs_na.sum(), holding_na) == pytest.approx((0.2, 0))
