"""A run's folder: its formats, its architectures, and giving it more epochs."""

import json
import shutil
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.learn.architectures import REGISTRY
from stored_runs import as_version_1, shares_of_guessing

QUICK = {"epochs": 2, "width": 8, "batch": 16, "for_recordings": False}

LINEAR = """
import keras
import tensorflow as tf
from factory.learn.architectures.base import Architecture, Schedule
from factory.learn.encoders.spikes import SpikeEncoder


def layers(inputs, targets, encoder, width):
    trace = inputs[:, : encoder.trace_size]
    dense = keras.layers.Dense(len(targets.priors), kernel_initializer="zeros", name="linear")
    return {"estimate": dense(trace)}


class LeastSquares(Schedule):
    default_rate = 0.003

    def default_epochs(self, rows):
        return 6

    def optimiser(self):
        return keras.optimizers.Adam(self.peak_rate)

    def loss(self, labels, outputs):
        return tf.reduce_mean((outputs["estimate"] - labels) ** 2)


ARCHITECTURE = Architecture({"spiking": [SpikeEncoder]}, layers, LeastSquares)
"""


@pytest.fixture(scope="module")
def finished(coarse_dataset, tmp_path_factory):
    return factory.train(coarse_dataset, tmp_path_factory.mktemp("finished"), **QUICK)


@pytest.mark.slow
def test_a_new_architecture_is_one_file_and_one_entry(coarse_dataset, tmp_path, monkeypatch):
    (tmp_path / "linear_architecture.py").write_text(LINEAR)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(REGISTRY, "linear", "linear_architecture")
    run = factory.train(
        coarse_dataset, tmp_path / "run", network="linear", batch=16, for_recordings=False
    )
    assert list(np.load(run / "network-0.npz")) == ["linear.kernel", "linear.bias"]
    assert min(shares_of_guessing(factory.evaluate(run, resimulate=False))) < 0.5


@pytest.mark.slow
def test_arrays_go_by_name_and_not_by_place(finished, coarse_dataset, tmp_path):
    run = shutil.copytree(finished, tmp_path / "run")
    for path in run.glob("*.npz"):
        np.savez(path, **dict(reversed(list(np.load(path).items()))))
    np.testing.assert_array_equal(
        *(factory.predict(each, coarse_dataset).estimate for each in (run, finished))
    )
    weights = dict(np.load(run / "network-0.npz"))
    del weights["estimate.bias"]
    np.savez(run / "network-0.npz", **weights)
    with pytest.raises(FactoryError, match=r"network-0\.npz does not belong.*estimate\.bias"):
        factory.load_run(run)


def interrupt_after_one_epoch(monkeypatch, *arguments, **options):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("factory.learn.training.members._report_epoch", interrupt)
        factory.train(*arguments, **options)


@pytest.mark.slow
def test_a_version_1_run_resumes_and_answers(finished, coarse_dataset, tmp_path, monkeypatch):
    interrupt_after_one_epoch(monkeypatch, coarse_dataset, tmp_path, **QUICK)
    first_epoch = json.loads(str(np.load(tmp_path / "checkpoint-0.npz")["position"]))["history"]
    as_version_1(tmp_path)
    factory.train(coarse_dataset, tmp_path, **QUICK)
    keys = json.loads((tmp_path / "run.json").read_text())
    assert keys["format_version"] == 3 and keys["histories"][0][:1] == first_epoch  # with its speed

    as_version_1(tmp_path)
    old, traces = factory.load_run(tmp_path), factory.Dataset(coarse_dataset).signal("voltage")[:50]
    found, expected = old.predict(traces), factory.predict(finished, traces)
    for key in ("estimate", "low", "high"):
        np.testing.assert_allclose(getattr(found, key), getattr(expected, key), rtol=1e-4)
    samples = old.sample(traces, 400)
    inside = (found.low[:, None] <= samples) & (samples <= found.high[:, None])
    assert 0.89 < inside.mean() < 0.97  # the prior cuts some of the tails


@pytest.mark.slow
def test_a_finished_run_takes_more_epochs(finished, coarse_dataset, tmp_path, monkeypatch):
    run, longer = shutil.copytree(finished, tmp_path / "run"), QUICK | {"epochs": np.int64(5)}
    (before,) = json.loads((run / "run.json").read_text())["histories"]
    interrupt_after_one_epoch(monkeypatch, coarse_dataset, run, **longer)
    factory.train([coarse_dataset], str(run), **longer)
    keys = json.loads((run / "run.json").read_text())
    (after,) = keys["histories"]
    assert len(after) == 5 and after[:2] == before
    assert after[2]["loss"] < before[1]["loss"]  # so it went on from the weights that it had
    assert after[4]["validation_rms"] < 0.8 * before[1]["validation_rms"]
    calibrated_rms = np.sqrt(np.mean(np.square(keys["calibration"]["validation_rms"])))
    assert calibrated_rms == pytest.approx(after[4]["validation_rms"], rel=1e-4)
    with pytest.raises(FactoryError, match="epochs: 5 in the folder, 3 now"):
        factory.train(coarse_dataset, run, **QUICK | {"epochs": 3})


@pytest.mark.slow
def test_wrong_paths_and_shapes_are_refused_before_tensorflow_loads(finished, coarse_dataset):
    script = f"""
import sys, factory
run, data = {str(finished)!r}, {str(coarse_dataset)!r}
for call, message in [
    (lambda: factory.train("nowhere", "run"), "not a dataset"),
    (lambda: factory.train(data, run + "/run.json/inside"), "is a file"),
    (lambda: factory.train(data, "run", network="papr"), "Did you mean"),
    (lambda: factory.tune("nowhere", "search"), "not a dataset"),
    (lambda: factory.evaluate("nowhere"), "not a run"),
    (lambda: factory.evaluate(run, data="nowhere"), "not a dataset"),
    (lambda: factory.load_run("nowhere"), "not a run"),
    (lambda: factory.predict(run, "nowhere.csv"), "does not exist"),
    (lambda: factory.predict(run, [1.0, 2.0]), "has 2 samples"),
]:
    try:
        call()
    except factory.FactoryError as error:
        assert message in str(error), error
    else:
        raise AssertionError(message)
assert "tensorflow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=finished)
