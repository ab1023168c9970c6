"""A network in a user's file: training it, storing it, and whose code may run."""

import json
import shutil
import sys
import types

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.support.consent import NeedsConsent
from harness import ROOT, refusal, run
from stored_runs import shares_of_guessing

QUICK = {"epochs": 2, "width": 8, "batch": 32, "for_recordings": False}

# Unnamed and nested layers, moving statistics, dropout, a regulariser, and every form of import.
NETWORK = """
import os
import keras
import parts.blocks

open(os.environ["NETWORK_MARK"], "a").close()


def network(inputs, parameters, width):
    from sizes import DROPOUT

    x = parts.blocks.block(width)(keras.layers.Dropout(DROPOUT)(inputs))
    return {"estimate": parts.blocks.Gain()(keras.layers.Dense(parameters)(x))}
"""
BLOCKS = """
from keras import Sequential, layers
from . import names


class Gain(layers.Layer):
    def build(self, shape):
        self.gain, self.idle = (self.add_weight(shape[1:], "ones") for _ in range(2))

    def call(self, x):
        return self.gain * x


def block(width):
    dense = [layers.Dense(width, names.ACTIVATION, kernel_regularizer="l2") for _ in range(2)]
    return Sequential([*dense, layers.BatchNormalization(momentum=0.5), layers.Dropout(0.1)])
"""


def write_network(folder):
    (folder / "parts").mkdir(parents=True)
    texts = {"my.net.py": NETWORK, "sizes.py": "DROPOUT = 0.1", "parts/blocks.py": BLOCKS}
    for name, text in (texts | {"parts/names.py": "ACTIVATION = 'silu'"}).items():
        (folder / name).write_text(text)
    return folder / "my.net.py"


@pytest.fixture(scope="module", autouse=True)
def mark(tmp_path_factory):
    """A file that the network makes whenever its code runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NETWORK_MARK", str(path := tmp_path_factory.mktemp("mark") / "ran"))
        yield path


@pytest.fixture(scope="module")
def trained(coarse_dataset, tmp_path_factory, mark):
    """A run whose network's original files are gone."""
    folder = tmp_path_factory.mktemp("own")
    factory.train(coarse_dataset, folder / "run", network=write_network(folder / "code"), **QUICK)
    shutil.rmtree(folder / "code")
    return folder / "run"


@pytest.fixture(scope="module")
def voltage_mv(coarse_dataset):
    return factory.Dataset(coarse_dataset).signal("voltage", [0, 1, 2])


@pytest.mark.slow
def test_the_example_learns_and_its_intervals_hold(coarse_dataset, tmp_path):
    example = ROOT / "examples/own-network/network.py"
    factory.train(coarse_dataset, tmp_path, network=example, **QUICK | {"epochs": 12})
    metrics = factory.evaluate(tmp_path, resimulate=False)
    assert np.mean(shares_of_guessing(metrics)) < 0.6
    assert 0.8 < metrics["coverage"] < 0.98


@pytest.mark.slow
def test_a_moved_run_answers_as_it_did_in_training(trained, coarse_dataset, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sizes", types.ModuleType("sizes"))  # another of that name
    moved, data = shutil.copytree(trained, tmp_path / "moved"), factory.Dataset(coarse_dataset)
    rows, keys = data.accepted("validation"), json.loads((moved / "run.json").read_text())
    found = factory.predict(moved, data.signal("voltage", rows), resimulate=False)
    errors = [
        2 * (prior.to_unit(ours) - prior.to_unit(true))
        for prior, ours, true in zip(
            found.priors, found.estimate.T, data.parameters(rows).T, strict=True
        )
    ]
    in_training = keys["histories"][0][-1]["validation_rms"]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(in_training, rel=1e-4)
    assert keys["settings"]["network"] == "my.net.py" and len(keys["network_hashes"]) == 4


@pytest.mark.slow
def test_it_resumes_to_the_same_weights_unless_a_file_has_changed(
    trained, coarse_dataset, tmp_path, monkeypatch
):
    def interrupt(*_):
        raise KeyboardInterrupt

    cut, options = tmp_path / "run", QUICK | {"network": write_network(tmp_path)}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("factory.learn.training.members._report_epoch", interrupt)
        factory.train(coarse_dataset, cut, **options)
    (tmp_path / "sizes.py").write_text("DROPOUT = 0.2")
    with pytest.raises(FactoryError, match="differs in:\n  the network's code"):
        factory.train(coarse_dataset, cut, **options)
    factory.train(coarse_dataset, cut, **options | {"network": cut / "network-code/my.net.py"})
    whole, resumed = (np.load(folder / "network-0.npz") for folder in (trained, cut))
    assert list(whole) == list(resumed)
    for name in whole:
        np.testing.assert_allclose(resumed[name], whole[name], atol=1e-6)


@pytest.mark.slow
def test_a_strangers_network_runs_only_once_it_is_named(
    trained, coarse_dataset, voltage_mv, mark, tmp_path, monkeypatch
):
    theirs = shutil.copytree(trained, tmp_path / "theirs")
    step_na = np.repeat([0, 0.1, 0], voltage_mv.shape[2])[::3]
    sweeps = [{"voltage": voltage_mv[0, 0], "current": step_na, "dt": 0.2}]
    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path / "empty"))
    mark.unlink(missing_ok=True)
    for door in (
        lambda: factory.load_run(theirs),
        lambda: factory.predict(theirs, voltage_mv, resimulate=True),
        lambda: factory.evaluate(theirs, data=coarse_dataset),
        lambda: factory.fit(sweeps, tmp_path / "fit", from_run=theirs, workers=1),
    ):
        with pytest.raises(NeedsConsent, match=r"network=.*theirs/network-code/my\.net\.py"):
            door()
    with pytest.raises(FactoryError, match=r"network: my\.net\.py in the folder, default now"):
        factory.train(coarse_dataset, theirs, **QUICK)
    assert f"--network {theirs}/network-code/my.net.py" in refusal("evaluate", theirs)
    assert not mark.exists()

    named = "--network", theirs / "network-code/my.net.py"
    run("predict", theirs, coarse_dataset, *named, check=True)
    assert mark.exists()
    assert np.isfinite(factory.predict(theirs, voltage_mv, resimulate=False).estimate).all()


@pytest.mark.slow
def test_an_edited_copy_is_not_loaded(trained, tmp_path):
    edited = shutil.copytree(trained, tmp_path / "run")
    (edited / "network-code/parts/names.py").write_text("ACTIVATION = 'tanh'")
    with pytest.raises(FactoryError, match=r"is not the network that .* was trained with"):
        factory.load_run(edited)
    assert factory.load_run(edited, network=write_network(tmp_path / "original")).priors


@pytest.mark.slow
def test_a_search_varies_its_width_and_knows_its_code(coarse_dataset, tmp_path):
    options = {"network": write_network(tmp_path), "epochs": 1}
    best = factory.tune(coarse_dataset, tmp_path / "search", 1, **options)
    assert best["network"] == str(options["network"]) and "width" in best
    (tmp_path / "sizes.py").write_text("DROPOUT = 0.2")
    with pytest.raises(FactoryError, match="holds a search on other"):
        factory.tune(coarse_dataset, tmp_path / "search", 2, **options)


HEAD = "import numpy as np; from keras import layers\ndef network(x, count):\n    "
FAILS_IN_TRAINING = """return Odd()(layers.Dense(4)(x))
class Odd(layers.Layer):
    def call(self, x, training=False):
        return x / len(None) if training else x
"""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, r"net\.py does not exist"),
        ("def network(:", r"net\.py, line 1: SyntaxError"),
        ("\nimport absent", r"net\.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(3)", r"net\.py, line 1: SystemExit: 3"),
        ("network = 3", r"net\.py: It defines no function `network\(inputs, parameters\)`"),
        ("def network(x): return x", "line 1: TypeError.*takes 1 positional argument"),
        (HEAD + "return layers.Conv1D(2, 3)(x)", "line 3: ValueError.*ndim"),
        (HEAD + "pass", "line 2: `network` returned None"),
        (HEAD + "return x[:, None]", r"line 2: `network` returned \(None, 1, \d+\)"),
        (
            HEAD + "return {'estimate': x[:, :2]}",
            r"returned {'estimate': \(None, 2\)}.*\(None, 7\)",
        ),
        (HEAD + "return {'estimate': x[:, :count]}", "new layers with weights"),
        (HEAD + "return shared(x)\nshared = layers.Dense(4)", "new layers with weights"),
        (HEAD + "return layers.Dense(4, name='a')(layers.Dense(4, name='a')(x))", "2 times"),
        (HEAD + "return x * np.random.default_rng().random(x.shape[1])", "answer differently"),
        (HEAD + FAILS_IN_TRAINING, "line 6: TypeError"),
    ],
)
def test_a_fault_in_the_file_is_named_before_training(small_dataset, tmp_path, text, message):
    if text:
        (tmp_path / "net.py").write_text(text)
    with pytest.raises(FactoryError, match=message) as refused:
        factory.train(small_dataset, tmp_path / "run", network=tmp_path / "net.py", **QUICK)
    assert str(refused.value).isprintable()
    assert not list(tmp_path.glob("run/[!.]*"))
