"""What models rely on, for every registered engine and for a toy one that is defined here."""

import copy
import pickle
from contextlib import closing
from dataclasses import replace

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.engines import registry
from factory.engines.interface import CellEngine, Injection, Traces
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows, Status

# One compartment of 10,000 µm², and so of 0.1 nF. It starts at rest, unless that is above 0 mV.
HOC = """create soma
soma { L = 100  diam = 100 / PI  insert pas }
proc init() {
    if (soma.e_pas > 0) execerror("rest is too high", "")
    finitialize(soma.e_pas)
}
"""
CAPACITANCE_NF, US_PER_S_CM2, DT_MS = 0.1, 100, 0.025
ROW = [1e-3, -70, 0, 0]  # 10 MΩ and 1 ms; a perfect pipette
STEP = Injection(np.full(200, 0.5), 0.5, 200)
RAMP = Injection(np.linspace(0, -1, 121), 0.0, 49, steps_per_sample=2.5)


class ToyEngine(CellEngine):
    """Backward Euler for that compartment alone. NEURON says where each row starts."""

    name, lanes, leak_factor = "toy", 3, 1.0

    @classmethod
    def open(cls, cell, neuron):
        engine = cls()
        engine.neuron = neuron
        return engine

    def run(self, trials):
        starts = self.neuron().start_rows(trials.values.tolist(), trials.seeds.tolist(), [], None)
        traces = [
            np.array([[self.trace(trials, row, item)] for row in trials.rows_of(number)], "f4")
            for number, item in enumerate(trials.injections)
        ]
        return Traces(traces, {row: why for row, why in enumerate(starts) if isinstance(why, str)})

    def trace(self, trials, row, injection):
        leak, rest_mv = trials.values[row].tolist()
        leak_us, load_us = self.leak_factor * US_PER_S_CM2 * leak, CAPACITANCE_NF / DT_MS
        bridge_mohm, share = trials.pipette.bridge_mohm[row], trials.pipette.following(DT_MS)[row]
        v_mv, seen_mv = rest_mv, [rest_mv]
        for current_na in injection.command:
            v_mv += (current_na - leak_us * (v_mv - rest_mv)) / (load_us + leak_us)
            seen_mv.append(seen_mv[-1] + share * (v_mv + bridge_mohm * current_na - seen_mv[-1]))
        places = np.arange(injection.samples) * injection.steps_per_sample
        return np.interp(places, np.arange(len(seen_mv)), seen_mv).clip(-1e30, 1e30)

    def close(self):
        del self.neuron


class LeakyToyEngine(ToyEngine):
    name, leak_factor = "leaky-toy", 1.5


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """The cell's recipe, while the toys are registered."""
    (path := tmp_path_factory.mktemp("contract") / "cell.hoc").write_text(HOC)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "_engines", dict(registry._engines))
        registry.register(ToyEngine)
        registry.register(LeakyToyEngine)
        yield {
            "duration": 5,
            "cell": {"path": path},
            "stimulus": {"kind": "step", "amplitude": 0.5},
            "electrode": {"tau": 0},
            "parameters": {
                "leak": {"targets": "soma.pas.g", "low": 5e-4, "high": 2e-3, "base": 1e-3},
                "rest": {"targets": "soma.pas.e", "low": -80, "high": -60, "base": -70},
                "bridge": {"targets": "electrode.bridge", "low": -1, "high": 1},
                "tau": {"targets": "electrode.tau", "low": 0, "high": 0.1},
            },
        }


@pytest.fixture(scope="module", params=[*registry.engine_names(), ToyEngine.name])
def model(recipe, request):
    with closing(prepare_model(load_recipe(recipe), request.param)) as model:
        assert model.engine == request.param
        yield model


def rows_of(*values):
    return Rows.of(np.array(values, float))


def varied(count):
    return rows_of(*([5e-4 * (2 + n), -70 - n, n / 2, n / 50] for n in range(count)))


def charging_mv(time_ms, amplitude_mv, tau_ms):
    return amplitude_mv * -np.expm1(-time_ms / tau_ms)


def test_each_injection_gives_rows_channels_and_samples(model):
    traces = model.respond(varied(2), [STEP, RAMP])
    assert [(run.shape, run.dtype) for run in traces.values] == [
        ((2, 1, 200), np.float32),
        ((2, 1, 49), np.float32),
    ]
    assert traces.failures == {} and model.batch_rows >= 1


def test_a_passive_cell_charges_as_the_closed_form_says(model):
    ((first,), (second,)) = model.respond(rows_of(ROW, [2e-3, -65, 0, 0]), [STEP]).values[0]
    time_ms = DT_MS * np.arange(STEP.samples)
    # Backward Euler is off by up to dt / (2 e tau) of the amplitude.
    np.testing.assert_allclose(first, -70 + charging_mv(time_ms, 5, 1), atol=0.025, rtol=0)
    np.testing.assert_allclose(second, -65 + charging_mv(time_ms, 2.5, 0.5), atol=0.025, rtol=0)


def test_a_sample_between_two_steps_is_interpolated(model):
    every_step = replace(RAMP, samples=121, steps_per_sample=1)
    sparse, dense = (run[0, 0] for run in model.respond(rows_of(ROW), [RAMP, every_step]).values)
    expected_mv = np.interp(2.5 * np.arange(49), np.arange(121), dense)
    np.testing.assert_allclose(sparse, expected_mv, atol=1e-4, rtol=0)


def test_a_row_depends_on_neither_its_batch_nor_its_lane(model):
    rows = varied(model.batch_rows + 2)
    together = model.respond(rows, [STEP]).values[0]
    np.testing.assert_array_equal(model.respond(rows[::-1], [STEP]).values[0][::-1], together)
    np.testing.assert_array_equal(model.respond(rows[1:2], [STEP]).values[0], together[1:2])
    assert len(np.unique(together[:, 0, -1])) == len(rows)


def test_paired_injections_are_the_diagonal_of_unpaired_ones(model):
    paired, crossed = (model.respond(varied(2), [STEP, RAMP], each) for each in (True, False))
    for row in range(2):
        np.testing.assert_array_equal(paired.values[row], crossed.values[row][[row]])


def test_a_row_that_fails_or_diverges_spoils_no_other(model):
    rows = rows_of(ROW, [1e-3, 10, 0, 0], [-0.02, -70, 0, 0], ROW)
    assert list(model.respond(rows, [STEP]).failures) == [1]
    batch, (alone,) = model.simulate(rows), model.simulate(rows[:1]).signals["voltage"]
    assert batch.status.tolist() == [Status.ACCEPTED, Status.FAILED, Status.FAILED, Status.ACCEPTED]
    assert "rest is too high" in batch.reasons[1] and "diverged" in batch.reasons[2]
    np.testing.assert_array_equal(batch.signals["voltage"], [alone, 0 * alone, 0 * alone, alone])


def test_an_engine_nudges_if_it_says_so_and_only_towards_numbers(model):
    target_mv = np.where(np.arange(STEP.samples) < 100, np.nan, -40.0)
    injections = [STEP, replace(STEP, target_mv=target_mv)]
    free, nudged = (
        run[0, 0] for run in model.respond(rows_of(ROW), injections, False, 0.05).values
    )
    np.testing.assert_allclose(nudged[:99], free[:99], atol=1e-4, rtol=0)
    can_nudge = registry.find_engine(model.engine).can_nudge
    assert nudged[-1] == pytest.approx(-41 if can_nudge else free[-1], abs=0.5)
    assert bool(model.nudge_times_ms) == can_nudge


def test_the_pipette_adds_its_bridge_error_and_filters(model):
    rows = rows_of(ROW, [*ROW[:2], 4, 0], [*ROW[:2], 0, 0.2], [*ROW[:2], 4, 0.2])
    perfect, bridged, filtered, both = model.respond(rows, [STEP]).values[0][:, 0]
    np.testing.assert_allclose((bridged - perfect)[1:], 2, atol=1e-3)
    time_ms = DT_MS * np.arange(STEP.samples)
    np.testing.assert_allclose(both - filtered, charging_mv(time_ms, 2, 0.2), atol=1e-3)


def test_a_model_opens_its_engine_again_after_a_copy_or_a_close(model):
    expected_mv = model.respond(varied(2), [STEP]).values[0]
    with closing(copy.copy(model)) as other:
        np.testing.assert_array_equal(other.respond(varied(2), [STEP]).values[0], expected_mv)
    np.testing.assert_array_equal(model.respond(varied(2), [STEP]).values[0], expected_mv)
    model.close()
    assert pickle.loads(pickle.dumps(model)).engine == model.engine
    np.testing.assert_array_equal(model.respond(varied(2), [STEP]).values[0], expected_mv)


def test_the_toy_serves_single_runs_and_a_simulator(recipe):
    (trace_mv,) = factory.simulate(recipe, engine="toy")["voltage"].values
    assert trace_mv[-1] == pytest.approx(-65, abs=0.05)
    with factory.Simulator(recipe, engine="toy", workers=1) as simulator:
        assert simulator.engine == "toy"
        np.testing.assert_array_equal(simulator(ROW)["voltage"][0, 0], trace_mv)


def test_the_toy_makes_a_dataset_that_is_audited(recipe, tmp_path):
    with factory.generate_dataset(recipe, 4, tmp_path, engine="toy", workers=1, audit=3) as dataset:
        assert dataset.header.engine == "toy" and len(dataset.accepted()) == 4
        audit = dataset.metadata["audit"]
    assert audit["rows"] == 3 and audit["passed"] and not audit["disagreeing_rows"]


@pytest.mark.slow
def test_the_toys_dataset_goes_on_with_it(recipe, tmp_path):
    factory.generate_dataset(recipe, 2, tmp_path, engine="toy", workers=1, audit=0).close()
    with factory.generate_dataset(recipe, 4, tmp_path, workers=1, audit=0) as dataset:
        assert dataset.header.engine == "toy" and len(dataset.accepted()) == 4


def test_a_wrong_toy_is_stopped(recipe, tmp_path):
    with pytest.raises(FactoryError, match="The audit stopped the run"):
        factory.generate_dataset(recipe, 8, tmp_path, engine="leaky-toy", workers=1)
    assert not list(tmp_path.glob("*/*.h5"))
    with pytest.raises(FactoryError, match="the leaky-toy engine differs from NEURON"):
        factory.simulate(recipe, engine="leaky-toy")


@pytest.mark.parametrize(
    ("preset", "overrides", "message"),
    [
        ("brunel", {}, "has a kernel of its own"),
        ("column", {"column.fraction": 0.0003}, "Circuits cannot run on"),
        ("hh-7", {"cell.reduce": 1}, "cell.reduce needs the vector engine"),
    ],
)
def test_what_the_toy_cannot_run_is_refused(recipe, preset, overrides, message):
    with pytest.raises(FactoryError, match=message):
        factory.simulate(preset, overrides=overrides, engine="toy")
