"""Every public name has a docstring with an example, and every example runs."""

import doctest
import importlib.util
import inspect
import shutil
from functools import cache

import factory
import numpy as np
import pytest
from quick_fits import QUICK, write_circuit

pytestmark = pytest.mark.slow

SMALL_WIRING = {"duration": 10_000, "inputs.count": 20, "imaging.frame_rate": 1000}

# An example runs in a folder of its own, and finds there each of these that it names.
MAKERS = {
    "data": lambda path, _: factory.generate_dataset(
        "hh-7", 300, path, overrides={"record.downsample": 10}, workers=1, audit=0
    ),
    "run": lambda path, made: factory.train(made("data"), path, epochs=1, width=8),
    "joint": lambda path, made: factory.train(
        made("data"), path, network="posterior", epochs=1, width=8, for_recordings=False
    ),
    "wiring": lambda path, _: factory.generate_dataset(
        "wiring", 1, path, overrides=SMALL_WIRING, workers=1
    ),
    "cell.csv": lambda path, _: write_circuit(path),
    "fit": lambda path, made: factory.fit(made("cell.csv"), path, workers=1, **QUICK),
}
# Their methods are for a model to call or override, and each class's own example shows how.
MODEL_INTERFACE = {"Model", "Batch", "Rows", "Parameter"}
SIGNALS = [name for name in factory.signals.__all__ if callable(getattr(factory.signals, name))]
NAMES = [*factory.__all__, *(f"signals.{name}" for name in SIGNALS)]


def lookup(name):
    return getattr(factory.signals if "." in name else factory, name.removeprefix("signals."))


def methods(public):
    """Those of a class, or of the class that a function returns."""
    if inspect.isfunction(public):
        public = public.__annotations__.get("return")
        if getattr(public, "__name__", "") in factory.__all__:
            return {}
    members = inspect.getmembers(public, inspect.isroutine) if inspect.isclass(public) else []
    return {
        name: member
        for name, member in members
        if (name == "__call__" or not name.startswith("_"))
        and (getattr(member, "__module__", None) or "").startswith("factory.")
    }


def examples(documented):
    return doctest.DocTestParser().get_examples(inspect.getdoc(documented) or "")


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")

    @cache
    def make(name):
        MAKERS[name](folder / name, make)
        return folder / name

    return make


def run_examples(name, documented, folder, made, monkeypatch):
    found = examples(documented)
    assert not any(example.options.get(doctest.SKIP) for example in found), name
    folder.mkdir()
    for given in MAKERS:
        signs = [f'"{given}"', *(["evaluate("] if given == "data" else [])]  # a run's dataset
        if any(sign in example.source for example in found for sign in signs):
            (shutil.copytree if made(given).is_dir() else shutil.copy)(made(given), folder / given)
    monkeypatch.chdir(folder)
    test = doctest.DocTest(found, {"factory": factory, "np": np}, name, None, None, None)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_examples_that_run(name, made, tmp_path, monkeypatch):
    public = lookup(name)
    assert examples(public), f"{name} has no example"
    run_examples(name, public, tmp_path / "own", made, monkeypatch)
    for method, member in methods(public).items():
        if method != "for_sbi":
            run_examples(f"{name}.{method}", member, tmp_path / method, made, monkeypatch)
        if inspect.isclass(public) and name not in MODEL_INTERFACE and method != "__call__":
            assert examples(member), f"{name}.{method} has no example"


@pytest.mark.exhaustive
@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="it needs the extra `sbi`")
def test_the_example_that_needs_pytorch(made, tmp_path, monkeypatch):
    run_examples("for_sbi", factory.Simulator.for_sbi, tmp_path / "own", made, monkeypatch)
