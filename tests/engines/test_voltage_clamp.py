"""Voltage clamp on both engines, against a closed form and against plain NEURON's SEClamp."""

import subprocess
import sys

import factory
import numpy as np
import pytest
from factory.models import load_recipe

ENGINES = ("vector", "neuron")
CELL = """
create soma, dend[2]
soma { pt3dadd(-10, 0, 0, 20)  pt3dadd(10, 0, 0, 20) }
dend[0] { pt3dadd(10, 0, 0, 3)  pt3dadd(200, 30, 0, 3)  nseg = 9 }
dend[1] { pt3dadd(200, 30, 0, 1)  pt3dadd(300, 90, 40, 1)  nseg = 5 }
connect dend[0](0), soma(1)
connect dend[1](0), dend[0](1)
forall { insert hh  Ra = 100 }
"""
CONTACT = [0, 25, 0]
# Held at -80 mV for 20 ms before time 0, and stepped to -10 mV from 5 to 20 ms.
SECLAMP = f"""
import sys, numpy
from neuron import h
from lfpykit import CellGeometry, LineSourcePotential
h.load_file("stdrun.hoc")
h.load_file(sys.argv[1])
h.CVode().use_fast_imem(1)
clamp = h.SEClamp(h.soma(0.5))
clamp.rs = float(sys.argv[2])
clamp.dur1, clamp.amp1, clamp.dur2, clamp.amp2, clamp.dur3, clamp.amp3 = 25, -80, 15, -10, 99, -80
segments, ends = [], []
for section in h.allsec():
    first, last = (numpy.array([section.x3d(i), section.y3d(i), section.z3d(i)]) for i in (0, 1))
    points = numpy.linspace(first, last, section.nseg + 1)
    segments += list(section)
    ends += zip(points, points[1:])
probes = [clamp._ref_i, h.dend[1](0.5)._ref_v, *(s._ref_i_membrane_ for s in segments)]
records = [h.Vector().record(probe) for probe in probes]
h.finitialize(-65)
h.continuerun(50)
traces = numpy.array(records)[:, 800:2000]
geometry = CellGeometry(*numpy.transpose(ends, (2, 0, 1)), numpy.array([s.diam for s in segments]))
contact = LineSourcePotential(geometry, *numpy.array([{CONTACT}], float).T, sigma=0.3)
numpy.save(sys.argv[3], [*traces[:2], *contact.get_transformation_matrix() @ traces[2:]])
"""
STEP = {"kind": "step", "clamp": "voltage", "offset": -80, "amplitude": 70, "start": 5, "stop": 20}


def clamped(folder, code, **keys):
    (folder / "cell.hoc").write_text(code)
    cell = {"path": str(folder / "cell.hoc")}
    return {"model": "cell", "duration": 30, "settle": 20, "cell": cell, "stimulus": STEP} | keys


@pytest.mark.parametrize("series_mohm", [
    pytest.param(None, marks=pytest.mark.slow), 0.001, pytest.param(15, marks=pytest.mark.slow)
])  # fmt: skip
def test_the_current_is_seclamps(tmp_path, series_mohm):
    record = {"sites": ["dend[1](0.5)"], "contacts": [CONTACT]}
    electrode = {"electrode": {"series_resistance": series_mohm}} if series_mohm else {}
    recipe = clamped(tmp_path, CELL, record=record, **electrode)
    files = tmp_path / "cell.hoc", str(series_mohm or 1), tmp_path / "plain.npy"
    subprocess.run([sys.executable, "-c", SECLAMP, *files], check=True)
    current_na, voltage_mv, outside_mv = np.load(files[-1])
    assert current_na[210:400].min() < -1  # sodium flows in
    for engine, share in (("neuron", 1e-6), ("vector", 2e-3)):
        ours = {n: t.values[0] for n, t in factory.simulate(recipe, engine=engine).items()}
        assert list(ours) == ["current", "voltage", "extracellular"]
        np.testing.assert_allclose(ours["current"], current_na, rtol=share, atol=share)
        np.testing.assert_allclose(ours["current"][:200], current_na[:200], atol=1e-4)
        np.testing.assert_allclose(ours["voltage"], voltage_mv, atol=100 * share)
        atol_mv = max(share, 1e-5) * np.ptp(outside_mv)
        np.testing.assert_allclose(ours["extracellular"], outside_mv, atol=atol_mv)


@pytest.mark.parametrize("engine", [pytest.param("vector", marks=pytest.mark.slow), "neuron"])
def test_a_passive_cell_follows_the_closed_form(tmp_path, engine):
    """100 pF and 100 MΩ, with the series resistance as a parameter, from a step at time 0."""
    code = "create soma\nsoma { L = 100  diam = 100 / PI  insert pas  g_pas = 1e-4  e_pas = -70 }"
    resistance = {"targets": "electrode.series_resistance", "low": 0.001, "high": 50}
    recipe = clamped(
        tmp_path, code, dt=0.002, duration=10, settle=60, parameters={"rs": resistance},
        stimulus=STEP | {"start": 0},
    )  # fmt: skip
    series_mohm = np.array([[0.001], [10], [50]])
    with factory.Simulator(recipe, engine=engine, workers=1) as simulator:
        signals = simulator(series_mohm)
        (response,) = simulator.respond([10], [np.r_[-80, np.full(99, -10)]], 0.1)
    assert list(signals) == ["current"]
    before_na, after_na = -10 / (100 + series_mohm), 60 / (100 + series_mohm)
    tau_ms = 0.1 * 100 * series_mohm / (100 + series_mohm)
    time_ms = 0.002 * np.arange(5000)
    expected_na = after_na + (before_na + 70 / series_mohm - after_na) * np.exp(-time_ms / tau_ms)
    current_na = signals["current"][:, 0]
    np.testing.assert_allclose(current_na[:, :1], before_na, atol=5e-4)
    np.testing.assert_allclose(current_na[:, 10:], expected_na[:, 10:], rtol=2e-3)
    np.testing.assert_allclose(response[0, 2:], expected_na[1, 50:-50:50], rtol=2e-3)


@pytest.mark.slow
def test_the_engines_agree_after_a_models_own_init_and_through_a_filter(tmp_path):
    code = CELL + "proc init() { finitialize(-72)  t = -5  while (t < -dt / 2) fadvance() }"
    recipe = clamped(tmp_path, code, settle=0, electrode={"series_resistance": 4})
    raw_na, neurons_na = (factory.simulate(recipe, engine=e)["current"].values[0] for e in ENGINES)
    assert raw_na[0] < -2
    np.testing.assert_allclose(raw_na, neurons_na, atol=0.01)
    share, expected_na = 1 - np.exp(-0.025 / 0.2), [raw_na[0]]
    for value_na in raw_na[1:]:
        expected_na.append(expected_na[-1] + share * (value_na - expected_na[-1]))
    for engine in ENGINES:
        filtered = factory.simulate(recipe, overrides={"electrode.tau": 0.2}, engine=engine)
        np.testing.assert_allclose(filtered["current"].values[0], expected_na, atol=0.01)


@pytest.mark.parametrize(
    ("preset", "overrides", "words"),
    [
        ("izhikevich", {}, "no membrane"),
        ("passive", {"electrode.series_resistance": 0}, "series_resistance"),
        ("passive", {"parameters.bridge.targets": "electrode.series_resistance"}, "-25 MΩ"),
        ("passive", {"stimulus": [STEP, STEP | {"clamp": "current"}]}, "same clamp"),
    ],
)
def test_what_cannot_be_clamped_is_refused(preset, overrides, words):
    with pytest.raises(factory.FactoryError, match=words):
        factory.simulate(preset, overrides={"stimulus.clamp": "voltage"} | overrides)


def test_another_kind_of_stimulus_stays_in_voltage_clamp():
    overrides = {"stimulus.0.kind": "ramp", "stimulus.0.amplitude": 50}
    ramp = load_recipe("voltage-clamp", overrides).stimulus[0]
    assert (ramp.kind, ramp.clamp, ramp.offset) == ("ramp", "voltage", -80)
