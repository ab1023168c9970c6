"""`factory fit`, from a recording to the model in plain NEURON."""

import csv
import json
import shutil
import signal
import subprocess

import factory
import fit_scores
import numpy as np
import pytest
from factory import FactoryError
from factory.fitting.example import record_example
from factory.fitting.search import checkpoint
from factory.fitting.search.budget import Budget
from factory.fitting.tasks.cell import export
from factory.fitting.tasks.cell.task import CellTask
from factory.models.cell.protocol import AUDIT_RMS_MV
from harness import BIN, command, need, refusal, run, user_recipe
from quick_fits import (
    QUICK,
    QUICK_FLAGS,
    RESISTANCE_MOHM,
    REST_MV,
    TAU_MS,
    run_exported,
    write_circuit,
)


@pytest.fixture(scope="module")
def circuit(tmp_path_factory):
    return write_circuit(tmp_path_factory.mktemp("circuit") / "rc.csv")


@pytest.fixture(scope="module")
def circuit_fit(circuit):
    return factory.fit(circuit, circuit.with_name("fit"), workers=1, **QUICK)


@pytest.fixture(scope="module")
def spiking(tmp_path_factory):
    record_example(path := tmp_path_factory.mktemp("spiking") / "<b>cell.csv")
    return path


@pytest.fixture(scope="module")
def spiking_fit(spiking):
    return factory.fit(
        spiking, spiking.with_name("fit"), evaluations=3000, overrides={"settle": 500}
    )


def stored(folder):
    return json.loads((folder / "fit.json").read_text())


def test_a_circuit_is_recovered(circuit_fit):
    values, area_cm2 = circuit_fit.values, 1e-4
    assert values["cm"] / values["g_leak"] == pytest.approx(TAU_MS, rel=0.03)
    assert 1e-3 / (values["g_leak"] * area_cm2) == pytest.approx(RESISTANCE_MOHM, rel=0.03)
    rest = circuit_fit.parameters["e_leak"]
    assert REST_MV - 0.2 < rest["low"] < REST_MV < rest["high"] < REST_MV + 0.2
    assert circuit_fit.parameters["electrode_tau"]["undetermined"] and not rest["undetermined"]
    assert circuit_fit.verdict["grade"] == "good"
    assert circuit_fit.scores["held_out"]["voltage_mv"] < 0.12  # the noise is 0.1
    assert factory.load_fit(circuit_fit.folder) == circuit_fit
    assert next(iter(stored(circuit_fit.folder))) == "verdict"


@pytest.mark.slow
def test_a_spiking_cell_is_predicted_and_reported(spiking_fit):
    scores = spiking_fit.scores["held_out"]
    assert spiking_fit.verdict["grade"] == "good" and scores["cell_spikes"] > 10
    assert scores["spike_count_error"] < 0.15 and scores["spike_shape_mv"] < 4
    assert spiking_fit.search["evaluations"] <= 3000
    inward = spiking_fit.currents["inward"]
    assert max(inward, key=inward.get) == "nat" and sum(inward.values()) == pytest.approx(1)
    page = (spiking_fit.folder / "report.html").read_text()
    assert page.index("Verdict") < page.index("f-I and I-V") < page.index("AP_amplitude")
    assert "&lt;b&gt;cell" in page and "<b>" not in page and page.count("<img") >= 5


@pytest.mark.slow
def test_the_exported_model_follows_simulate_in_plain_neuron(spiking_fit, tmp_path):
    current_na = np.repeat([-0.05, 0.45, -0.05], [200, 1200, 400])
    path = tmp_path / "step.csv"
    table = np.column_stack([0.25 * np.arange(1800), current_na])
    np.savetxt(path, table, "%g", ",", header="time (ms),I (nA)", comments="")
    moved = shutil.copytree(spiking_fit.folder, tmp_path / "moved")
    run("simulate", moved, f"--set=stimulus.file={path}", "-o", tmp_path / "ours.csv", check=True)
    ours_mv = np.loadtxt(tmp_path / "ours.csv", delimiter=",", skiprows=1, usecols=1)
    theirs_mv = run_exported(spiking_fit, tmp_path, "--current", path)
    found = fit_scores.score([factory.Sweep(0, 0.025, theirs_mv)], [ours_mv])
    assert found["count"] == 0 and found["voltage_mv"] < 0.1
    assert np.ptp(ours_mv[:1900]) < 0.02  # settled at the holding current
    assert spiking_fit.export["agrees"] and 0 < spiking_fit.export["vector_rms_mv"] < AUDIT_RMS_MV


@pytest.mark.slow
def test_a_passive_model_of_a_spiking_cell_is_condemned(spiking, tmp_path):
    result = run("fit", spiking, "-o", tmp_path, "--recipe=passive", "--evaluations=300")
    assert result.stdout.startswith("This model does not describe this cell.")
    assert stored(tmp_path)["verdict"]["grade"] == "bad"
    assert "DISPLAY" not in result.stdout + result.stderr  # NEURON stays in its own processes


@pytest.mark.slow
def test_a_model_that_neuron_runs_otherwise_is_scored_there(circuit, tmp_path, monkeypatch):
    respond = CellTask._respond

    def off_in_neuron(task, model, values):
        offset_mv = 20 * (model.engine == "neuron")
        return {target: mv + offset_mv for target, mv in respond(task, model, values).items()}

    monkeypatch.setattr(export, "_ENGINE_TOLERANCE_MV", -1)
    monkeypatch.setattr(CellTask, "_respond", off_in_neuron)
    result = factory.fit(circuit, tmp_path, recipe="passive", evaluations=300, workers=1)
    assert result.scores["held_out"]["voltage_mv"] == pytest.approx(20, abs=0.3)
    assert result.verdict["grade"] == "bad" and (tmp_path / "model").is_dir()


@pytest.mark.slow
def test_an_export_that_is_another_cell_is_not_called_the_model(circuit, tmp_path):
    (cell := tmp_path / "cell.hoc").write_text(
        "create soma\nsoma { L = 50  diam = 50  insert pas }\n"
        'objref shift\nshift = new FInitializeHandler("soma.v = -40")\n'
    )
    parameters = {"g": {"targets": "soma.pas.g", "low": 1e-5, "high": 1e-3}}
    recipe = {"cell": {"path": str(cell)}, "settle": 0, "parameters": parameters}
    result = factory.fit(circuit, tmp_path / "fit", recipe=recipe, evaluations=16, workers=1)
    assert [path.name for path in result.folder.glob("model*")] == ["model-incomplete"]
    assert not result.export["agrees"] and result.export["left_out"]


@pytest.mark.slow
def test_a_fit_stores_only_the_files_that_its_cell_opened(circuit, tmp_path):
    (own := tmp_path / "own").mkdir()
    for name in ("size.txt", "patients.txt", "notes.txt"):
        (own / name).write_text("50")
    (own / "cell.py").write_text(
        "from neuron import h\nsoma = h.Section(name='soma')\nsoma.insert('pas')\n"
        "soma.L = soma.diam = float(open('size.txt').read())\n"
        "def analyse(): return open('patients.txt').read()\n"
    )
    parameters = {"g": {"targets": "soma.pas.g", "low": 1e-5, "high": 1e-3}}
    recipe = {"cell": {"path": str(own / "cell.py")}, "settle": 0, "parameters": parameters}
    result = factory.fit(circuit, tmp_path / "fit", recipe=recipe, evaluations=16, workers=1)
    assert {path.name for path in result.folder.glob("inputs/**/*.*")} == {"cell.py", "size.txt"}
    assert result.export["agrees"]


def test_arrays_and_more_workers_give_the_same_fit(circuit, circuit_fit, tmp_path):
    sweeps = factory.read_recording(circuit)
    arrays = {"voltage": [s.voltage_mv for s in sweeps], "current": [s.current_na for s in sweeps]}
    again = factory.fit(arrays | {"dt": sweeps[0].dt_ms}, tmp_path, workers=3, **QUICK)
    assert again.ensemble == circuit_fit.ensemble


@pytest.mark.slow
def test_mpi_ranks_give_the_same_fit(circuit, circuit_fit, tmp_path):
    need((BIN / "mpiexec").exists(), "the extra `mpich` is not installed")
    launch = [BIN / "mpiexec", "-n", "3", *command("fit", circuit, "-o", tmp_path, *QUICK_FLAGS)]
    result = subprocess.run(
        launch, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0 and result.stdout.count("Done in") == 1, result.stderr
    assert stored(tmp_path) == stored(circuit_fit.folder)


@pytest.mark.slow
def test_a_stopped_fit_resumes_to_the_same_result(circuit, circuit_fit, tmp_path, monkeypatch):
    spend, spent = Budget.spend, []

    def spend_and_stop(budget, evaluations):
        spend(budget, evaluations)
        spent.append(evaluations)
        if len(spent) % 25 == 0:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Budget, "spend", spend_and_stop)
    monkeypatch.setattr(checkpoint, "_INTERVAL_S", 0)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            factory.fit(circuit, tmp_path, **QUICK)
    with pytest.raises(FactoryError, match="no finished fit"):
        factory.simulate(tmp_path)
    with pytest.raises(FactoryError, match="other settings"):
        factory.fit(circuit, tmp_path, seed=1, **QUICK)
    monkeypatch.setattr(Budget, "spend", lambda b, n: (spend(b, n), spent.append(n)))
    factory.fit(circuit, tmp_path, **QUICK)
    assert stored(tmp_path) == stored(circuit_fit.folder)
    assert sum(spent) < 1.15 * QUICK["evaluations"]
    assert not (tmp_path / "checkpoint.npz").exists()


@pytest.mark.slow
def test_a_finished_fit_is_kept(circuit, circuit_fit):
    before = (circuit_fit.folder / "report.html").stat().st_mtime_ns
    assert factory.fit(circuit, circuit_fit.folder, **QUICK) == circuit_fit
    with pytest.raises(FactoryError, match="other settings"):
        factory.fit(circuit, circuit_fit.folder, junction_potential=10, **QUICK)
    assert (circuit_fit.folder / "report.html").stat().st_mtime_ns == before


def test_a_later_format_is_refused(circuit_fit, tmp_path):
    (tmp_path / "fit.json").write_text(
        json.dumps(stored(circuit_fit.folder) | {"format_version": 2})
    )
    assert "later release" in refusal("simulate", tmp_path, "-o", tmp_path / "trace.csv")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_each_cell_gets_a_row_even_if_one_fails(tmp_path, ranks):
    cells = [write_circuit(tmp_path / "=low.csv", 90), tmp_path / "empty", tmp_path / "high"]
    for folder in cells[1:]:
        folder.mkdir()
    write_circuit(cells[2] / "steps.csv", 130)
    launch = [BIN / "mpiexec", "-n", "2"] * (ranks > 1)
    launch += command("fit", "--each", *cells, "-o", tmp_path / "fits", *QUICK_FLAGS)
    result = subprocess.run(
        launch, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 1 and "1 of the 3 cells could not be fitted" in result.stderr
    with (tmp_path / "fits/cells.csv").open() as file:
        low, empty, high = csv.DictReader(file)
    assert (low["cell"], empty["verdict"], high["verdict"]) == ("'=low", "failed", "good")
    resistances_mohm = [1e5 / float(row["g_leak"]) / float(row["area_um2"]) for row in (low, high)]
    assert resistances_mohm == pytest.approx([90, 130], rel=0.05)


def test_what_cannot_be_fitted_is_refused_and_writes_nothing(circuit, tmp_path):
    table = np.loadtxt(circuit, delimiter=",", skiprows=1)

    def saved(name, columns, heading):
        np.savetxt(tmp_path / name, columns, "%.6g", ",", header=heading, comments="")
        return tmp_path / name

    both = "time (ms),V (mV),I (nA)"
    for recording, options, words in [
        (tmp_path / "missing.abf", {}, "missing.abf"),
        (saved("v.csv", table[:, :2], "time (ms),V (mV)"), {}, "no injected current"),
        (saved("rest.csv", table[:, [0, 1, 6]] * [1, 1, 0], both), {}, "current"),
        (circuit, {"recipe": "brunel"}, "only a recipe of a cell"),
        (circuit, {"overrides": {"stimulus.amplitude": 1}}, "stimuli from the recording"),
        (circuit, {"minutes": 1, "evaluations": 100}, "Give one"),
        (circuit, {"minutes": float("nan")}, "positive number"),
        (circuit, {"hold_out": "ramp"}, "matches no sweep"),
        (circuit, {"workers": 0}, "`workers=` must be"),
    ]:
        with pytest.raises(FactoryError, match=words):
            factory.fit(recording, tmp_path / "fit", **options)
        assert not (tmp_path / "fit").exists()
    assert "is not a fit or an empty folder" in refusal("fit", circuit, "-o", tmp_path)


def recorded(recipe, values, steps_na, overrides):
    shape = np.repeat([0.0, 1.0, 0.0], [400, 4000, 800])
    currents_na = [amplitude * shape for amplitude in steps_na]
    with factory.Simulator(recipe, overrides={"settle": 1000} | overrides) as simulator:
        row = [values.get(prior.name, prior.base) for prior in simulator.priors]
        voltages_mv = np.vstack(simulator.respond(row, currents_na, 0.025))
    return {"voltage": voltages_mv, "current": currents_na, "dt": 0.025}


@pytest.mark.slow
def test_a_users_model_is_fitted_and_travels_with_its_fit(tmp_path):
    (tmp_path / "source").mkdir()
    (cell := tmp_path / "source/cell.py").write_text(
        "from neuron import h\n"
        "soma, area = h.Section(name='soma'), h.Section(name='area') \n"
        "odd = h.Section(name='}\\nquit() 2')\n"
        "soma.L = soma.diam = 30\n"
        "for dendrite in (area, odd):\n"
        "    dendrite.L, dendrite.diam, dendrite.nseg = 200, 1, 3\n"
        "    dendrite.connect(soma(1))\n"
        "    dendrite.insert('pas')\n"
        "    for segment in dendrite: segment.g_pas, segment.e_pas = 1e-4 * (1 + segment.x), -65\n"
        "soma.insert('hh')\n"
    )
    parameters = "\n".join(
        f'{name} = {{ targets = "soma.hh.{name}bar", low = {low}, high = {4 * low} }}'
        for name, low in (("gna", 0.06), ("gk", 0.015))
    )
    recipe, truth = user_recipe(tmp_path, cell, parameters), {"gna": 0.17, "gk": 0.028}
    sweeps = recorded(recipe, truth, [-0.1, 0.05, 0.2, 0.35, 0.5], {"electrode.bridge": 6})
    for seed in range(3):  # about one search in three ends in a local minimum, with a loss of 0.05
        folder = tmp_path / f"fit-{seed}"
        result = factory.fit(sweeps, folder, recipe=recipe, evaluations=4000, seed=seed)
        if result.ensemble["losses"][0] < 0.01:
            break
    assert {name: result.values[name] for name in truth} == pytest.approx(truth, rel=0.02)
    assert result.values["bridge"] == pytest.approx(6, abs=0.5)
    assert result.export["agrees"] and result.export["spikes"] > 3
    shutil.rmtree(tmp_path / "source")
    assert factory.simulate(result.folder)["voltage"].values.max() > 0


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_blue_brain_cell_is_exported_whole(bbp, tmp_path):
    overrides = {"cell.path": str(bbp / "L5_NGC_bNAC219_1"), "settle": 100}
    sweeps = recorded("bbp", {}, [-0.05, 0.15], overrides)
    result = factory.fit(sweeps, tmp_path, recipe="bbp", overrides=overrides, evaluations=40)
    assert result.export["agrees"] and result.export["spikes"] > 0
    assert result.verdict["grade"] == "untested"
    assert all(parameter["low"] is None for parameter in result.parameters.values())
    assert result.currents["inward"]["NaTs2_t"] > 0.05


@pytest.mark.slow
def test_a_networks_answer_is_a_start(tmp_path):
    step = {"stimulus.kind": "step", "stimulus.amplitude": 0.1, "stimulus.start": 10}
    step |= {"stimulus.stop": 110, "duration": 130, "record.window": [0, 130], "accept.spikes": []}
    step |= {"stimulus.scale": 1, "stimulus.offset": 0, "settle": 1000}
    factory.generate_dataset("hh-4e", 1500, tmp_path / "data", overrides=step, audit=0)
    factory.train(tmp_path / "data", tmp_path / "run", epochs=8, for_recordings=False)
    with factory.Simulator("hh-4e", overrides=step) as simulator:
        truth = {p.name: float(p.from_unit(np.array(0.85))) for p in simulator.priors}
    sweeps = recorded("hh-4e", truth, [0.1], step)
    short = {"evaluations": 16, "overrides": {"electrode.tau": 0}}
    started = factory.fit(sweeps, tmp_path / "a", from_run=tmp_path / "run", **short)
    alone = factory.fit(sweeps, tmp_path / "b", recipe="hh-4e", **short)
    assert started.ensemble["losses"][0] < 0.5 * alone.ensemble["losses"][0]


@pytest.mark.slow
def test_a_human_cell_gives_its_published_capacitance(shared, tmp_path):
    data = shared / "neurons/eyal-human-passive"
    morphology = data / "morphologies/2013_03_13_cell05_675_H42_04.ASC"
    overrides = {
        "cell.morphology": morphology,
        "cell.spine_factor": 1.9,
        "settle": 50,
        "cell.v_init": -86,
    }
    result = factory.fit(data / "1303_cell05_+200pA.csv", tmp_path, overrides=overrides, **QUICK)
    assert result.values["cm"] == pytest.approx(0.49675, rel=0.15)
    assert result.export["agrees"]
