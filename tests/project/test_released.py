"""What released versions stored and offered still opens, and gives the same values."""

import inspect
import json
import shlex
import shutil
from functools import reduce

import factory
import numpy as np
import pytest
import typer
from factory.cli import application
from harness import need, run


@pytest.fixture(params=["a4d13d9", "8c6ec7b"])
def released(request, shared, tmp_path):
    """A copy of what one commit wrote, since commands may write beside a dataset."""
    source = shared.parent / "released" / request.param
    need(source.is_dir(), f"{source} is missing")
    copy = shutil.copytree(source, tmp_path / "released", copy_function=shutil.copyfile)
    for folder in (copy, *filter(lambda path: path.is_dir(), copy.rglob("*"))):
        folder.chmod(0o755)
    return copy


def expected(released, key):
    return json.loads((released / "expected.json").read_text()).get(key)


def test_datasets_are_sound_and_have_their_values(released):
    facts = expected(released, "datasets")
    assert set(facts) == {index.parent.name for index in released.glob("*/dataset.h5")}
    for name, known in facts.items():
        assert factory.verify_dataset(released / name) == []
        with factory.Dataset(released / name) as dataset:
            assert len(dataset) == known["rows"]
            assert dataset.parameters().sum() == pytest.approx(known["parameters"], rel=1e-12)
            sums = {s: np.nansum(np.abs(dataset.signal(s)), dtype=float) for s in dataset.signals}
            assert sums == pytest.approx(known["signals"], rel=1e-6)


@pytest.mark.slow  # it loads TensorFlow
def test_functions_keep_their_arguments_in_order(released):
    for name, arguments in expected(released, "functions").items():
        found = inspect.signature(reduce(getattr, name.split("."), factory)).parameters
        if arguments[-1] == "options":  # these may since have been spelt out
            arguments = arguments[:-1]
        assert [argument for argument in found if argument in arguments] == arguments, name
        added = [found[argument] for argument in found if argument not in arguments]
        for new in added:
            assert new.default is not new.empty or new.kind is new.VAR_KEYWORD, (name, new)
        by_place = [a for a in found if found[a].kind is found[a].POSITIONAL_OR_KEYWORD]
        shared_places = min(len(by_place), len(arguments))
        assert by_place[:shared_places] == arguments[:shared_places], name


def test_commands_keep_their_flags(released):
    commands = typer.main.get_command(application._application(*application._COMMANDS)).commands
    for name, flags in expected(released, "flags").items():
        offered = {flag for option in commands[name].params for flag in option.opts}
        assert set(flags) <= offered, name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cell", "brunel", "wiring", "column"])
def test_a_dataset_extends_and_its_rows_come_out_again(released, name):
    if name not in expected(released, "datasets"):
        pytest.skip(f"that release's samples have no dataset of {name}")
    with factory.Dataset(released / name) as old:
        rows, made, values = len(old), old.metadata, old.parameters()
        signals = {signal: old.signal(signal) for signal in old.signals}
    with factory.generate_dataset(
        made["recipe"], rows + 1, released / name, seed=made["seed"], workers=1, audit=0
    ) as new:
        assert len(new) == rows + 1 and new.status([rows])[0] < factory.Status.FAILED
        np.testing.assert_array_equal(new.parameters(slice(rows)), values)
        for signal, before in signals.items():
            np.testing.assert_array_equal(new.signal(signal, slice(rows)), before)
    assert factory.verify_dataset(released / name, resimulate=2) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"),
    [("brunel", ["duration=450"]), ("column", ["duration=60", "column.fraction=0.001"])],
)
def test_the_command_that_began_a_dataset_extends_it_or_gives_the_one_that_does(
    released, name, keys
):
    with factory.Dataset(released / name) as old:
        rows, seed = len(old), old.metadata["seed"]
    flags = ["-o", released / name, f"--seed={seed}", *(f"--set={key}" for key in keys)]
    result = run("generate", name, "-n", rows + 1, *flags)
    if result.returncode:  # its preset has changed
        run(*shlex.split(result.stderr.splitlines()[-1])[2:], check=True)
    assert len(factory.Dataset(released / name)) == rows + 1
    assert factory.verify_dataset(released / name, resimulate=rows + 1) == []
    assert "made differently" in run("generate", name, *flags, "--set=duration=500").stderr


@pytest.mark.slow
def test_runs_predict_as_before(released):
    facts = expected(released, "runs") or {"cell-run": expected(released, "estimates")}
    assert set(facts) == {path.parent.name for path in released.glob("*/run.json")}
    for name, known in facts.items():
        result = run("predict", released / name, released / "cell", "--json", check=True)
        estimates = [row["estimate"] for row in json.loads(result.stdout)["rows"][:5]]
        np.testing.assert_allclose(estimates, known, rtol=1e-5)
        assert factory.evaluate(released / name)["resimulation"]["rows"]


@pytest.mark.slow
@pytest.mark.parametrize("released", ["8c6ec7b"], indirect=True)
def test_a_fit_has_its_values_and_simulates_as_before(released):
    known = expected(released, "fits")["fit"]
    assert factory.load_fit(released / "fit").values["g_hcn"] == known["g_hcn"]
    voltage_mv = factory.simulate(released / "fit")["voltage"].values[0]
    assert factory.signals.count_spikes(voltage_mv, -20) == known["spikes"]
    assert voltage_mv.mean() == pytest.approx(known["mean_mv"], abs=1e-3)
