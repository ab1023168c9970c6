"""What a notebook passes to the public functions, and does with their results."""

import copy
import csv
import inspect
import multiprocessing
import operator
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import factory
import h5py
import numpy as np
import pandas as pd
import pytest
from factory import FactoryError, signals
from factory.dataset import open_shards
from quick_fits import write_circuit

QUICK = {"record.downsample": 20}
TRACES, POINTS = np.arange(40.0).reshape(2, 20), np.eye(3)
JUNK = [None, "?", -1, 2.5, np.nan, 1e300, 1j, [], [[1], [2, 3]], {1: 2}, np.ones((2, 2)), object()]


def good_calls(data):
    """Each public function, with arguments that are right."""
    recording = write_circuit(data.parent / "cell.csv")
    spikes = {"a": np.arange(10.0, 1900, 37)}
    voltage_mv = np.random.default_rng(0).normal(-65, 1, 2000)
    return {
        factory.Dataset: [data],
        factory.load_fit: ["absent"],
        factory.read_recording: [recording],
        factory.verify_dataset: [data],
        factory.score_connections: [[1.0, 0.1], [1, 0]],
        factory.find_connections: [voltage_mv, spikes, {"dt": 1, "method": "height"}],
        # These go on to a missing input, once their arguments have passed.
        factory.simulate: ["absent"],
        factory.Simulator: ["absent"],
        factory.generate_dataset: ["absent", 8, "new"],
        factory.release_dataset: ["absent", "new"],
        factory.export_dataset: ["absent", "new.h5"],
        factory.import_dataset: ["absent.h5", "new"],
        factory.study_column: ["absent", "new"],
        factory.fit: ["absent.csv", "new"],
        factory.fit_each: [["absent"], "new"],
        signals.log_compress: [TRACES],
        signals.standardise: [TRACES],
        signals.downsample: [TRACES, 2],
        signals.find_spikes: [TRACES, 5],
        signals.count_spikes: [TRACES, 5],
        signals.quantise: [TRACES, 0.1],
        signals.welch: [TRACES, 1, 10],
        signals.band_amplitudes: [TRACES, 1],
        signals.baseline_z_scores: [TRACES[None], np.arange(20) < 5],
        signals.convolve_kernels: [TRACES, np.ones((2, 1, 3))],
        signals.disc_points: [POINTS, 5],
        signals.line_source_weights: [POINTS, POINTS + 1, 1, POINTS + 9],
        signals.point_source_weights: [POINTS, 1, POINTS + 9],
        signals.SegmentSum: [TRACES],
    }


def escapes(function, arguments):
    """What is raised but FactoryError, when each argument in turn is given each kind of junk."""
    keywords = arguments.pop() if arguments and isinstance(arguments[-1], dict) else {}
    signature = inspect.signature(function)
    good = signature.bind(*arguments, **keywords).arguments
    for name in signature.parameters.keys() - {"options"}:
        for junk in JUNK:
            try:
                function(**good | {name: copy.copy(junk)})
            except FactoryError:
                pass
            except Exception as error:
                yield f"{getattr(function, '__name__', function)}({name}={junk!r}): {error!r}"


def test_junk_raises_only_factory_errors(small_dataset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = good_calls(shutil.copytree(small_dataset, tmp_path / "data"))
    dataset = factory.Dataset("data")
    calls |= {getattr(dataset, name): [] for name in ("parameters", "status", "reasons", "index")}
    calls |= {getattr(dataset, name): [] for name in ("variants", "accepted", "subset", "blocks")}
    calls |= {dataset.signal: ["voltage", 0], dataset.summary: ["spike_count"], dataset.trains: [0]}
    calls |= {dataset.constant: ["stimulus"], dataset.array: ["x"], dataset.to_csv: ["a.csv"]}
    calls |= {dataset.__getitem__: [0], signals.SegmentSum(TRACES): [TRACES.T]}
    faults = [fault for call in calls.items() for fault in escapes(*call)]
    assert not faults, "\n".join(faults)


@pytest.fixture(scope="module")
def simulator():
    with factory.Simulator("hh-7", overrides=QUICK, workers=1) as made:
        yield made


def test_junk_for_a_simulator(simulator):
    row = simulator.sample(1)
    calls = {simulator: [row], simulator.sample: [1], simulator.respond: [row, [[0, 0, 0]], 0.1]}
    assert [fault for call in calls.items() for fault in escapes(*call)] == []


@pytest.mark.parametrize(
    "parameters", [{"gl": np.array([0.5, 0.6])}, np.ones((3, 7)), [{"gl": 0.5}], {"gl": None}, 3]
)
def test_one_run_takes_one_row(parameters):
    with pytest.raises(FactoryError, match="parameter"):
        factory.simulate("hh-7", parameters)


def test_numpy_values_make_the_same_dataset(tmp_path):
    plain = {"record.downsample": 20, "record.window": [110, 200], "stimulus.scale": 0.25}
    arrays = {key: np.array(value)[()] for key, value in plain.items()}
    first = factory.generate_dataset(
        "hh-7", 8, tmp_path / "a", overrides=plain, seed=3, workers=1, audit=0
    )
    second = factory.generate_dataset(
        np.str_("hh-7"), 8e0, str(tmp_path / "b"), overrides=arrays, seed=np.int64(3),
        workers=np.uint8(1), audit=np.array(0),
    )  # fmt: skip
    assert first.header.identity == second.header.identity
    np.testing.assert_array_equal(first.signal("voltage"), second.signal("voltage"))


def test_a_row_of_values_is_the_same_by_place_and_by_name(simulator):
    values = simulator.sample(3)
    frame = pd.DataFrame(values, columns=[prior.name for prior in simulator.priors])
    expected = simulator(values)["voltage"]
    for given in (values.tolist(), frame.iloc[:, ::-1], frame.to_dict("list")):
        np.testing.assert_array_equal(simulator(given)["voltage"], expected)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(simulator))(values)["voltage"], expected
    )
    with pytest.raises(FactoryError, match="lacks gl"):
        simulator(frame.drop(columns="gl"))
    by_place, by_name = (factory.simulate("hh-7", row) for row in (values[0], frame.iloc[0, ::-1]))
    np.testing.assert_array_equal(by_place["voltage"].values, by_name["voltage"].values)


def stored(folder):
    with h5py.File(folder / "dataset.h5") as file:
        voltage = file["signals/voltage"]
        return file["parameters"][()], voltage[()] * voltage.attrs["scale"], file["status"][()]


def test_indexing_gives_what_h5py_reads(small_dataset):
    values, voltage_mv, status = stored(small_dataset)
    dataset = factory.Dataset(small_dataset)
    for rows in (3, np.int64(-1), slice(35, 45), [99, 3, 3], status == 0):
        np.testing.assert_array_equal(dataset[rows]["parameters"], values[rows], strict=True)
        np.testing.assert_allclose(dataset[rows]["voltage"], voltage_mv[rows], rtol=1e-6)
    subset = dataset.subset()
    assert 0 < len(subset) < len(dataset)
    np.testing.assert_array_equal([row["parameters"] for row in subset], values[status == 0])
    np.testing.assert_array_equal(subset[-1]["parameters"], values[status == 0][-1], strict=True)
    with pytest.raises(IndexError):
        subset[len(subset)]


def test_a_row_without_a_signal_is_never_handed_over(tmp_path):
    (tmp_path / "model.py").write_text(
        "def simulate(parameters, rng):\n"
        "    return {'x': [parameters['a'] if parameters['a'] < 0.5 else float('nan'), 0.0]}\n"
    )
    recipe = {
        "model": tmp_path / "model.py",
        "parameters": {"a": {"low": 0, "high": 1, "base": 0.1}},
        "signals": {"x": {"dt": 1, "units": "mV"}},
    }
    dataset = factory.generate_dataset(recipe, 12, tmp_path / "data", workers=1)
    failed = dataset.parameters()[:, 0] >= 0.5
    assert 0 < failed.sum() < 12
    for read in (lambda: dataset[failed.argmax()], lambda: dataset[:], lambda: list(dataset)):
        with pytest.raises(FactoryError, match=r"no signal in row.*subset"):
            read()
    np.testing.assert_allclose(dataset.subset()[:]["x"][:, 0, 0], dataset.parameters(~failed)[:, 0])


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_read_a_dataset_that_has_been_read_from(small_dataset, start, monkeypatch):
    monkeypatch.chdir(small_dataset.parent)
    subset = factory.Dataset(small_dataset.name).subset()
    expected = subset[:]["voltage"]
    monkeypatch.chdir("/")
    with multiprocessing.get_context(start).Pool(2) as pool:
        rows = pool.starmap(operator.getitem, [(subset, row) for row in range(len(subset))])
    np.testing.assert_array_equal([row["voltage"] for row in rows], expected)


def test_threads_and_forks_share_an_open_dataset(small_dataset, monkeypatch):
    monkeypatch.setattr(open_shards, "_MOST_OPEN", 1)  # so that each read closes the other shard
    dataset, rows = factory.Dataset(small_dataset), [0, 99] * 20
    expected = dataset.signal("voltage", rows)
    with ThreadPoolExecutor(4) as threads:
        found = [row["voltage"] for row in threads.map(dataset.__getitem__, rows)]
    np.testing.assert_array_equal(found, expected)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(dataset[rows]["voltage"], expected)
    )
    child.start()
    child.join()
    assert child.exitcode == 0


@pytest.mark.slow
def test_a_subset_feeds_tf_data(small_dataset):
    import tensorflow as tf

    rows = factory.Dataset(small_dataset).subset("train")
    signature = {name: tf.TensorSpec(value.shape, value.dtype) for name, value in rows[0].items()}
    batches = tf.data.Dataset.from_generator(rows.__iter__, output_signature=signature).batch(16)
    found = np.concatenate([batch["voltage"] for batch in batches])
    np.testing.assert_array_equal(found, rows[:]["voltage"])


def test_tables_read_back_in_pandas(small_dataset, tmp_path):
    values, _, status = stored(small_dataset)
    dataset = factory.Dataset(small_dataset)
    dataset.to_csv(tmp_path / "rows.csv")
    for frame in (
        dataset.to_frame(),
        pd.read_csv(tmp_path / "rows.csv"),
    ):
        np.testing.assert_allclose(frame[[p.name for p in dataset.priors]], values, rtol=1e-14)
        np.testing.assert_array_equal(frame["status"] == "accepted", status == 0)


def test_a_name_stays_text_in_a_table(tmp_path):
    voltage_mv = np.random.default_rng(0).normal(-65, 1, 2000)
    spikes = {"=1+1": np.arange(10.0, 1900, 37), "-3": [5.0]}
    factory.find_connections(voltage_mv, spikes, dt=1, method="height").to_csv(tmp_path / "t.csv")
    formula, untestable = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (formula["unit"], untestable["unit"], untestable["p_value"]) == ("'=1+1", "-3", "")


def test_a_plot_shows_the_values_and_displays_in_a_notebook():
    trace = factory.simulate("hh-7")["voltage"]
    figure = trace.plot()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), trace.values[0])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_reading_and_simulating_load_no_optional_library():
    script = (
        "import sys, factory; factory.Dataset, factory.Simulator, factory.simulate\n"
        "print(*{'torch', 'tensorflow', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
