"""A user's own simulator: what is stored, what goes wrong in a row, and what a release holds."""

import json
import shutil
import subprocess
from contextlib import closing

import factory
import h5py
import numpy as np
import pytest
from factory.models import load_recipe, prepare_model
from factory.models.user.files import model_files
from harness import BIN, MODELS, ROOT, command, need, run
from user_models import user_model

# Only a row with one of these exact values goes wrong, so none of the first trials does.
FAULTS = """
import ctypes, os, sys
def one(a):
    x = np.full(4, a)
    print("chatter " * 1000)
    if a == 0.1: raise ValueError("no such\\nthing")
    if a == 0.2: x[2:] = np.log(-x[2:])
    if a == 0.3: x = x[:3]
    if a == 0.4: ctypes.string_at(0)
    while a == 0.6: pass
    if a == 0.7: sys.exit(3)
    if a == 0.8: x *= 1e200
    if a == 0.9: x *= 1e-60
    return x
"""
FORMS = {
    "simulate": 'def simulate(p, rng): return {"x": one(p["a"])}',
    "simulate_batch": 'def simulate_batch(p, rngs): return {"x": [one(a) for a in p["a"]]}',
}
REASONS = {
    0.1: "model.py, line 6: ValueError: no such thing",
    0.2: "x is NaN at 2 ms",
    0.3: "model.py, line 15: x changed its shape: it is (1, 3), and all rows must be (1, 4)",
    0.4: "model.py, line 9: crashed: Python was killed by SIGSEGV",
    0.6: "model.py, line 10: timed out: over the time_limit of 0.5 s",
    0.7: "model.py, line 11: SystemExit: 3",
    0.8: "diverged",
    0.9: "too small to store",
}


def prepared(recipe):
    return closing(prepare_model(load_recipe(recipe), "auto"))


def rows_of(values):
    return factory.Rows.of(np.array(values, float)[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_fault_costs_one_row_and_gives_its_reason(tmp_path, capfd, form):
    values = [value for fault in REASONS for value in (fault, fault + 0.01)]
    recipe = user_model(tmp_path / "é", FAULTS + FORMS[form], keys="time_limit = 0.5")
    with prepared(recipe) as model:
        batch = model.simulate(rows_of(values))
    assert batch.status.tolist() == [factory.Status.FAILED, factory.Status.ACCEPTED] * len(REASONS)
    for expected, reason in zip(REASONS.values(), batch.reasons[::2], strict=True):
        assert expected in reason
    np.testing.assert_array_equal(batch.signals["x"][1::2, 0, 0], np.float32(values[1::2]))
    assert not batch.signals["x"][::2].any() and "chatter" not in capfd.readouterr().out


def returning(value, before=""):
    return f"{before}\ndef simulate(p, rng):\n    return {value}\n"


AT_THE_DOOR = {
    "def simulate(p, rng)\n": "model.py, line 2: SyntaxError",
    returning(
        '{"x": np.sqrt([1, -p["a"]])}'
    ): "NaN at 1 ms, after invalid value at model.py, line 3",
    returning('{"x": [p["b"]]}'): "model.py, line 3: the recipe has no parameter 'b'",
    returning('{"x": R.random(3)}', "R = np.random.default_rng(0)"): "line 2: the same parameters",
}
ALSO_AT_THE_DOOR = {
    "import not_installed": "model.py, line 2: ModuleNotFoundError",
    "x = 1": "defines no model",
    returning("np.ones(3)"): "model.py, line 2: the model returned ndarray",
    returning('{"y": [1]}'): "returns y, but the recipe describes x",
    returning('{"x": np.ones((9, 2))}'): "transpose it",
    returning('{"x": [1j]}'): "real numbers",
    returning('{"x": np.ma.masked_less([1, 2], 2)}'): "NaN at 0 ms",
    returning('{"x": W}', "W = np.random.default_rng().random(3)"): "line 2: the same parameters",
    'def simulate_batch(p, r): return {"x": p["a"][:, None] * len(r)}': "the same parameters",
}


@pytest.mark.parametrize(
    ("code", "message"),
    [
        *AT_THE_DOOR.items(),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in ALSO_AT_THE_DOOR.items()),
    ],
)
def test_what_the_first_rows_show_stops_the_job_with_its_place(tmp_path, code, message):
    with pytest.raises(factory.FactoryError, match=message):
        factory.generate_dataset(user_model(tmp_path, code), 4, tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_global_generators_follow_the_rows_seed(tmp_path):
    code = returning('{"x": [np.random.rand(), random.random(), rng.random()]}', "import random")
    with prepared(user_model(tmp_path, code)) as model:
        rows = factory.Rows(np.arange(3), np.zeros((3, 1)), np.array([2**63, 5, 2**63], np.uint64))
        one, other, again = model.simulate(rows).signals["x"][:, 0]
    assert (one == again).all() and (one != other).all()
    assert other[2] == np.float32(np.random.default_rng(5).random())


@pytest.mark.slow
def test_rows_of_any_size_are_stored_to_the_precision_of_float32(tmp_path):
    code = returning('{"x": 10 ** (60 * p["a"] - 30) * np.sin(np.arange(9)) * (p["a"] > 0.1)}')
    with factory.generate_dataset(
        user_model(tmp_path, code), 60, tmp_path / "d", workers=1
    ) as data:
        a, stored = data.parameters(), data.signal("x")[:, 0]
        assert (data.status() == factory.Status.ACCEPTED).all() and a.min() < 0.1 < 0.9 < a.max()
    expected = 10 ** (60 * a - 30) * np.sin(np.arange(9)) * (a > 0.1)
    np.testing.assert_allclose(stored, expected, rtol=1e-7)
    with h5py.File(tmp_path / "d/dataset.h5") as file:
        np.testing.assert_array_equal(
            file["signals/x"][:, 0] * file["signals/x"].attrs["scale"], stored
        )
    assert factory.verify_dataset(tmp_path / "d", resimulate=60) == []


def test_a_signal_whose_digits_would_be_lost_starts_no_dataset(tmp_path, caplog):
    recipe = user_model(tmp_path, returning('{"x": 1e6 + p["a"] * np.arange(3)}'))
    with pytest.raises(factory.FactoryError, match="Subtract its baseline"):
        factory.generate_dataset(recipe, 4, tmp_path / "data", workers=1)
    assert not (tmp_path / "data").exists()
    prepare_model(load_recipe(recipe).with_rows(), "auto").close()  # as a stored dataset's is
    assert "Subtract its baseline" in caplog.text


@pytest.mark.slow
def test_workers_take_turns_at_a_scratch_file_that_they_share(tmp_path):
    steps = 'np.savetxt("out.txt", [p["a"]]) or time.sleep(0.02) or {"x": np.loadtxt("out.txt")}'
    recipe = user_model(tmp_path, returning(steps, "import time"))
    with factory.generate_dataset(recipe, 100, tmp_path / "data", workers=2) as data:
        np.testing.assert_array_equal(data.signal("x")[:, 0], np.float32(data.parameters()))


def test_imports_are_followed_without_running_them(tmp_path):
    files = {
        "model.py": "raise SystemExit\nimport numpy, near\ndef f():\n from pack.deep import leaf",
        "near.py": "from pack import name",
        "pack/__init__.py": "from . import side",
        "pack/side.py": "",
        "pack/deep/leaf.py": "from ..far import x",
        "pack/far.py": "",
        "tables/a.csv": "",
    }
    for name, text in (files | {"unused.py": "", "pack/unused.py": ""}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(model_files(tmp_path / "model.py", ["tables"])) == {tmp_path / n for n in files}


@pytest.mark.slow
def test_a_release_carries_the_code_and_runs_it_only_when_asked(tmp_path):
    own, data, release, mark = (tmp_path / name for name in ("own", "data", "release", "ran"))
    before = f"import helper\nopen({str(mark)!r}, 'w').close()"
    code = returning('{"x": helper.SHAPE * p["a"] + rng.random(3)}', before)
    recipe = user_model(own, code, keys='files = ["inputs/shape.txt"]')
    (own / "inputs").mkdir()
    (own / "inputs/shape.txt").write_text("1 2 3")
    helper = "import numpy\nSHAPE = numpy.loadtxt('inputs/shape.txt')"
    (own / "helper.py").write_text(helper)
    factory.generate_dataset(recipe, 12, data, workers=1).close()

    (own / "helper.py").write_text(helper + " * 2")
    with pytest.raises(factory.FactoryError, match=r"helper\.py, which has changed"):
        factory.generate_dataset(recipe, 20, data, workers=1)
    with pytest.raises(factory.FactoryError, match=r"helper\.py changed"):
        factory.release_dataset(data, release)
    (own / "helper.py").write_text(helper)
    factory.release_dataset(data, release).close()

    shutil.rmtree(own)
    mark.unlink()
    assert factory.verify_dataset(release) == [] and run("inspect", release).returncode == 0
    assert not mark.exists()
    assert factory.verify_dataset(release, resimulate=12) == [] and mark.exists()
    assert not list(release.rglob("__pycache__"))


def test_a_file_that_changes_during_a_job_stops_it(tmp_path):
    with prepared(user_model(tmp_path, returning('{"x": [p["a"]]}'))) as model:
        model.close()
        user_model(tmp_path, returning('{"x": [0]}'))
        with pytest.raises(factory.FactoryError, match="changed while it was in use"):
            model.simulate(rows_of([0.5]))


@pytest.mark.slow
def test_a_class_rejects_rows_and_keeps_summaries(tmp_path):
    with factory.generate_dataset(MODELS / "own/class.toml", 30, tmp_path, workers=1) as data:
        assert data.reasons() == ["too slow" if tau > 15 else "" for (tau,) in data.parameters()]
        np.testing.assert_array_equal(data.summary("total"), data.signal("rate").sum(axis=2))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_example_goes_from_two_ranks_to_a_prediction(tmp_path):
    need((BIN / "mpiexec").exists(), "the extra `mpich` is not installed")
    shutil.copytree(ROOT / "examples/own-model", tmp_path / "own")

    def do(line):
        result = run(*line.split(), cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout

    generate = command("generate", "own/recipe.toml", "-n", 1500, "-o", "data")
    subprocess.run(
        [BIN / "mpiexec", "-n", "2", *generate],
        cwd=tmp_path, stdin=subprocess.DEVNULL, check=True, timeout=120,
    )  # fmt: skip
    with (
        factory.Simulator(tmp_path / "own/recipe.toml", workers=1) as simulator,
        factory.Dataset(tmp_path / "data") as data,
    ):
        in_memory = simulator(simulator.sample(1500))["voltage"]
        np.testing.assert_array_equal(data.signal("voltage"), in_memory)
    truth = {"amplitude": 7, "tau_rise": 3, "tau_decay": 15}
    flags = " ".join(f"--param {name}={value}" for name, value in truth.items())
    do(f"simulate own/recipe.toml {flags} -o trace.csv")
    do("release data -o release")
    shutil.rmtree(tmp_path / "own")
    do("verify release --resimulate 20")
    do("train release -o run --epochs 20")
    (answer,) = json.loads(do("predict run trace.csv --refine --json"))["rows"]
    # The middles of the priors are 21, 47 and 60 % away.
    np.testing.assert_allclose(answer["estimate"], list(truth.values()), rtol=0.1)
