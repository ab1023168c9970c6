import csv
import json
import shutil

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cli.application import _COMMANDS, _application
from typer.testing import CliRunner

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def training_set(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    factory.generate_dataset("hh-4e", 9000, folder, audit=0)
    return folder


@pytest.fixture(scope="module")
def trained(training_set, tmp_path_factory):
    return factory.train(
        training_set, tmp_path_factory.mktemp("run"), epochs=8, width=64, for_recordings=False
    )


@pytest.fixture(scope="module")
def loaded(trained):
    return factory.load_run(trained)


@pytest.fixture(scope="module")
def metrics(trained):
    return factory.evaluate(trained)


@pytest.fixture(scope="module")
def unseen(tmp_path_factory):
    return factory.generate_dataset("hh-4e", 8, tmp_path_factory.mktemp("unseen"), seed=1, audit=0)


def spans(dataset):
    return np.array([prior.high - prior.low for prior in dataset.priors])


def test_errors_are_small_and_intervals_hold(metrics, trained):
    assert all(found["rms"] < found["guess_rms"] / 4 for found in metrics["parameters"].values())
    assert 0.87 <= metrics["coverage"] <= 0.93
    assert metrics["unlike_training"] <= 0.02
    assert metrics["undetermined"] == []
    assert len(metrics["features"]) == 6
    assert all(f["error"] < f["random_pair_error"] for f in metrics["features"].values())
    assert json.loads((trained / "metrics.json").read_text())["rms"] == metrics["rms"]
    page = (trained / "report.html").read_text()
    assert page.index("<h2>") == page.index("<h2>Verdict") and "determines 4 of its 4" in page
    assert page.count("<img") == page.count('src="data:image/png') == 5


def test_prediction_gives_the_errors_that_evaluation_reports(metrics, trained, training_set):
    """From physical values, and with none of the evaluation's code."""
    prediction, dataset = factory.predict(trained, training_set), factory.Dataset(training_set)
    rows = dataset.accepted("test")
    true = dataset.parameters(rows)
    errors = 2 * (prediction.estimate[rows] - true) / spans(dataset)
    covered = (prediction.low[rows] <= true) & (true <= prediction.high[rows])
    for column, found in enumerate(metrics["parameters"].values()):
        assert np.sqrt(np.mean(errors[:, column] ** 2)) == pytest.approx(found["rms"], rel=1e-3)
        physical = np.abs(prediction.estimate[rows] - true)[:, column]
        sizes = [np.sqrt(np.mean(physical**2)), np.median(physical), physical.max()]
        keys = "physical_rms", "physical_median_error", "physical_worst_error"
        assert [found[key] for key in keys] == pytest.approx(sizes, rel=1e-3)
        assert found["worst_row"] == rows[physical.argmax()]
        assert errors[:, column].mean() == pytest.approx(found["bias"], abs=1e-5)
        assert covered[:, column].mean() == pytest.approx(found["coverage"], abs=0.003)
    np.testing.assert_allclose(metrics["residual_correlations"], np.corrcoef(errors.T), atol=1e-3)


@pytest.mark.parametrize(
    ("recipe", "overrides"),
    [
        ("izhikevich", {}),
        ("hh-10", {}),
        ("hh-4e", {"stimulus": {"kind": "step", "amplitude": 0.1}, "duration": 340}),
        ("hh-4e", {"stimulus.scale": 0.4}),
    ],
)
def test_another_model_or_stimulus_is_flagged(trained, tmp_path, recipe, overrides):
    factory.generate_dataset(recipe, 100, tmp_path, overrides=overrides, audit=0, workers=1)
    assert factory.predict(trained, tmp_path).unlike_training.mean() >= 0.95


def test_a_parameter_without_effect_is_named(tmp_path):
    nothing = {"targets": "dend.ca.gbar", "low": 0, "high": 1e-9}
    overrides = {"parameters.nothing": nothing, "record.downsample": 10}
    factory.generate_dataset("hh-4e", 1500, tmp_path / "data", overrides=overrides, audit=0)
    trained = factory.train(
        tmp_path / "data", tmp_path / "run", epochs=8, width=32, batch=32, for_recordings=False
    )
    prediction = factory.predict(trained, tmp_path / "data")
    assert prediction.undetermined[:, 4].all()
    assert prediction.undetermined[:, 3].mean() < 0.05


def test_refining_cuts_the_error_tenfold(trained, unseen):
    plain, refined = (factory.predict(trained, unseen.folder, refine=r) for r in (False, True))
    before, after = (
        np.median(np.abs(p.estimate - unseen.parameters()) / spans(unseen))
        for p in (plain, refined)
    )
    assert after < before / 10
    assert ((refined.low <= refined.estimate) & (refined.estimate <= refined.high)).all()


def test_refining_never_makes_the_fit_worse(trained, tmp_path):
    """On another model's traces, where no fit is good; checked by simulating both answers."""
    other = factory.generate_dataset("izhikevich", 3, tmp_path, audit=0)
    plain, refined = (factory.predict(trained, tmp_path, refine=r) for r in (False, True))
    for row, trace in enumerate(other.signal("voltage")):
        misfits = []
        for prediction in (plain, refined):
            values = dict(zip(prediction.names, prediction.estimate[row].tolist(), strict=True))
            whole = factory.simulate("hh-4e", values)["voltage"].values
            misfits.append(np.sqrt(np.mean((whole[:, 5500:14500] - trace) ** 2)))
        assert misfits[1] <= misfits[0]
        assert refined.misfits[row] == pytest.approx(misfits, rel=1e-3)


def save_recording(path, values, scale=0.3, shift_mv=0.0):
    """As an amplifier would: whole, at 25 kHz, in seconds, volts and picoamperes."""
    from factory.models import load_recipe

    trace = factory.simulate("hh-4e", values)["voltage"]
    stimulus = load_recipe("hh-4e", {"stimulus.scale": scale}).stimulus[0]
    current_na = stimulus.command(trace.signal.dt_ms, trace.signal.samples)
    columns = [trace.signal.time_ms / 1000, (trace.values[0] + shift_mv) / 1000, current_na * 1000]
    np.savetxt(
        path, np.transpose(columns), header="t (s),Vm (V),I (pA)", delimiter=",", comments=""
    )
    return path


def test_a_recording_gives_its_rows_estimate_from_a_moved_run(trained, unseen, tmp_path):
    expected = factory.predict(trained, unseen.folder)
    values = dict(zip(expected.names, unseen.parameters([0])[0].tolist(), strict=True))
    path = save_recording(tmp_path / "cell.csv", values, shift_mv=14)
    moved = shutil.copytree(trained, tmp_path / "moved")
    flags = "--json", "--junction-potential", 14, "-o", tmp_path / "fit.png"
    # In this process, which has TensorFlow loaded.
    words = map(str, ["predict", moved, path, *flags])
    found = json.loads(CliRunner().invoke(_application(*_COMMANDS), list(words)).stdout)
    assert found["names"] == expected.names
    (row,) = found["rows"]
    assert not row["unlike_training"]
    for key in ("estimate", "low", "high"):
        assert (np.abs(row[key] - getattr(expected, key)[0]) < 0.02 * spans(unseen)).all()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert factory.predict(trained, path).unlike_training.all()  # with the 14 mV left in


def test_of_several_files_or_a_folder_those_with_the_stimulus_are_answered(trained, tmp_path):
    paths = [save_recording(tmp_path / f"{name}.csv", {}) for name in "ab"]
    save_recording(tmp_path / "weaker.csv", {}, scale=0.2)
    whole = factory.predict(trained, tmp_path)
    assert whole.sources == ["a", "b"]
    words = list(map(str, ["predict", trained, *paths, "--json"]))
    rows = json.loads(CliRunner().invoke(_application(*_COMMANDS), words).stdout)["rows"]
    assert [row["estimate"] for row in rows] == whole.estimate.tolist()
    with pytest.raises(FactoryError, match=r"gone\.csv does not exist"):
        factory.predict(trained, [*paths, tmp_path / "gone.csv"])


def test_a_recording_that_does_not_suit_the_run_is_refused(trained, tmp_path):
    path = save_recording(tmp_path / "cell.csv", {}, scale=0.2)
    with pytest.raises(FactoryError, match="differs from the training set's stimulus"):
        factory.predict(trained, path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:9000]))
    with pytest.raises(FactoryError, match="too short"):
        factory.predict(trained, path)


def test_every_form_of_a_signal_gives_its_rows_estimate(loaded, unseen, tmp_path):
    expected, traces = loaded.predict(unseen).estimate, unseen.signal("voltage")

    def check(source, rows, **options):
        found = factory.predict(loaded, source, **options)
        assert not found.unlike_training.any()
        assert (np.abs(found.estimate - expected[rows]) < 0.005 * spans(unseen)).all()
        assert len(found.sources) == len(rows)

    check(traces, range(8))
    check({"voltage": traces[:2].astype(float)}, [0, 1])
    check(traces[:3, 0], [0, 1, 2])
    check(traces[1], [1])
    check(traces[2, 0].tolist(), [2])
    values = dict(zip((p.name for p in loaded.priors), unseen.parameters([0])[0], strict=True))
    whole = factory.simulate("hh-4e", values)
    check(whole, [0])
    voltage_mv = whole["voltage"].values[0]
    check(voltage_mv, [0], dt=np.float32(0.02))
    check(np.pad(voltage_mv, (500, 0), "edge"), [0], dt=0.02, start=np.int64(10))
    path = save_recording(tmp_path / "cell.csv", values)
    check(np.array([str(path)]), [0], sweeps=np.array([0]))
    check(factory.read_recording(path), [0])
    flags = [f"--param={name}={value}" for name, value in values.items()]
    sites = '--set=record.sites=["dend", "soma"]'
    words = ["simulate", "hh-4e", *flags, sites, "-o", str(tmp_path / "simulated.csv")]
    assert CliRunner().invoke(_application(*_COMMANDS), words).exit_code == 0
    check(tmp_path / "simulated.csv", [0])

    traces[1] = np.nan  # as a failed row has
    assert np.isnan(loaded.predict(traces[:2]).estimate).tolist() == [[False] * 4, [True] * 4]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((2, 3, 9000)), {}, r"`source=` has the shape \(2, 3, 9000\)"),
        (np.zeros((9000, 1)), {}, "with time last"),
        (np.zeros(500), {}, "500 samples.*`dt=`"),
        (np.zeros(500), {"dt": 0.02}, "too short"),
        (np.r_[np.nan, np.zeros(8999)], {}, "NaN or infinity in row 0"),
        ([[1, 2], [3]], {}, "`source=`"),
        (None, {}, "`source=`"),
        ([], {}, "`source=`"),
        ({"current": np.zeros(9000)}, {}, "reads 'voltage'"),
        (np.zeros(9000), {"units": "V"}, "Leave out `units=`"),
        (np.zeros(9000), {"dt": "fast"}, "`dt=`"),
        (np.zeros(9000), {"sweeps": 1.5}, "`sweeps=`"),
        (np.zeros(9000), {"refine": np.ones(2)}, "`refine=`"),
        (np.zeros(9000), {"refined": True}, "Did you mean 'refine'"),
    ],
)
def test_bad_input_names_its_argument(loaded, source, options, message):
    with pytest.raises(FactoryError, match=message):
        loaded.predict(source, **options)


def test_the_truth_ranks_evenly_among_the_samples(loaded, training_set):
    """Simulation-based calibration, of each parameter by itself."""
    dataset = factory.Dataset(training_set)
    rows = dataset.accepted("test")
    traces = dataset.signal("voltage", rows)
    samples = loaded.sample(traces, 200)
    ranks = (samples < dataset.parameters(rows)[:, None]).mean(axis=1)
    for share in (0.2, 0.5, 0.8):
        assert (np.abs(ranks - 0.5) < share / 2).mean(axis=0) == pytest.approx(
            [share] * 4, abs=0.08
        )
    assert (samples.std(axis=1).mean(axis=0) < spans(dataset) / 15).all()  # the prior's is 1 / 3.5
    assert (samples.min(axis=(0, 1)) >= [prior.low for prior in dataset.priors]).all()
    np.testing.assert_array_equal(loaded.sample(traces[0], 5), loaded.sample(traces[:1], 5)[0])


def test_a_silent_trace_is_flagged_where_every_training_row_spikes(loaded):
    silent = factory.simulate("hh-4e", {"gna_soma": 250, "gk_dend": 20, "gl_dend": 30})
    assert silent["voltage"].values.max() < -20
    assert loaded.predict(silent).unlike_training.all()


def test_results_are_tables_and_figures(loaded, unseen, metrics, tmp_path):
    prediction = loaded.predict(unseen)
    prediction.to_csv(tmp_path / "estimates.csv")
    with (tmp_path / "estimates.csv").open() as file:
        line = list(csv.DictReader(file))[4 * 2 + 1]
    assert (line["source"], line["parameter"], line["units"]) == ("row 2", "gk_dend", "pS/um2")
    assert float(line["high"]) == prediction.high[2, 1]
    drawn = prediction.plot().axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, prediction.estimate[~prediction.unlike_training, 1])
    errors = metrics.to_frame().set_index("parameter")
    assert errors.loc["gk_dend", "physical_rms"] == metrics["parameters"]["gk_dend"]["physical_rms"]
    assert len(metrics.plot().axes) == 4


def test_the_verdict_names_what_is_guessed_and_intervals_that_fail(metrics):
    from factory.learn.evaluation.report import verdict

    guessed = metrics["parameters"] | {"gk_dend": {"rms": 0.55, "guess_rms": 0.58, "coverage": 0.9}}
    text = verdict(metrics | {"parameters": guessed, "coverage": 0.8})
    assert "3 of its 4" in text and "For gk_dend it does little" in text and "too narrow" in text
    assert "too narrow" not in metrics["verdict"]


def test_the_verdict_names_one_parameter_whose_misses_the_mean_hides(metrics):
    from factory.learn.evaluation.report import verdict

    own = metrics["parameters"] | {"gk_dend": metrics["parameters"]["gk_dend"] | {"coverage": 0.29}}
    unseen = metrics | {"parameters": own, "coverage": 0.9}
    text = verdict(metrics | {"left_out": {"L4": unseen}})
    assert text.endswith("90.0% of cases, but are too narrow to rely on for gk_dend (29%).")


def test_the_verdict_of_several_cells_warns_of_a_new_one(metrics):
    from factory.learn.evaluation.report import verdict

    several = metrics | {"rms_by_variant": {"L4": 0.1, "L6": 0.1}}
    assert "on a new cell" in verdict(several) and "on a new cell" not in metrics["verdict"]


def test_the_offset_of_a_real_recording_is_flagged(trained, shared, tmp_path):
    from factory.recordings import read_recording

    sweep = read_recording(shared / "real/recordings/99111002.nwb", sweeps=[8]).sweeps[0]
    np.save(tmp_path / "sweep.npy", sweep.voltage_mv)
    prediction = factory.predict(trained, tmp_path / "sweep.npy", dt=sweep.dt_ms, units="mV")
    assert prediction.unlike_training.all()
