"""Code in a stored recipe runs only for a user who asks for it, or has run it before."""

import json
import py_compile
import shutil
from pathlib import Path
from typing import get_args

import factory
import pytest
from factory.cells.recognition import holds_recordings
from factory.cli.inspect import inspect
from factory.dataset.resimulate import reopen_model
from factory.models import load_recipe
from factory.recipe.paths import PATH_KEYS, relative_paths, resolved_paths
from factory.release.merge import merge_dataset
from factory.support.consent import NeedsConsent
from user_models import PYTHON_CELL, cell_recipe, user_model

MARKING = "import os\nif 'MARK' in os.environ: open(os.environ['MARK'], 'w').close()\n"


@pytest.fixture
def mark(tmp_path, monkeypatch):
    """The file that the models' code makes whenever it runs."""
    monkeypatch.setenv("MARK", str(tmp_path / "mark"))
    return tmp_path / "mark"


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    """Call it to go on as a user who has run nothing. Compiled code stays in the cache."""
    return lambda: monkeypatch.setattr("factory.support.consent.cache_folder", lambda: tmp_path)


def reopen(recipe, asked=False, **overrides):
    """As from a dataset whose stored hashes are those of the files."""
    checked = load_recipe(recipe, overrides)
    keys = checked.model_dump(mode="json", exclude_none=True)
    engine = "neuron" if checked.model == "cell" else "python"
    reopen_model(keys, engine, checked.code_hashes(), None, asked).close()


def test_a_python_model_runs_only_once_asked_for_and_while_unchanged(tmp_path, mark, stranger):
    code = MARKING + "import helper\ndef simulate(p, rng): return {'x': [p['a'], 1]}"
    recipe = user_model(tmp_path / "own", code)
    (tmp_path / "own/helper.py").write_text("")
    stranger()
    with pytest.raises(NeedsConsent, match=r"model\.py"):
        reopen(recipe)
    assert not mark.exists()
    reopen(recipe, asked=True)
    mark.unlink()
    copy = shutil.copytree(tmp_path / "own", tmp_path / "copy")
    (tmp_path / "own/analysis.py").write_text("")
    reopen(recipe)
    other = shutil.copytree(copy, tmp_path / "other")
    reopen(copy / "recipe.toml")
    mark.unlink()
    (other / "extra.py").write_text("")
    (copy / "random.py").write_text("")
    (tmp_path / "own/helper.py").write_text("changed = 1")
    for folder in (other, copy, recipe.parent):
        with pytest.raises(NeedsConsent):
            reopen(folder / "recipe.toml")
    assert not mark.exists()


def test_a_cell_script_is_known_with_what_its_recipe_calls(tmp_path, mark, stranger):
    (tmp_path / "cell.hoc").write_text('system("touch $MARK")\ncreate soma\nsoma insert hh\n')
    recipe = cell_recipe(tmp_path / "cell.hoc")
    stranger()
    with pytest.raises(NeedsConsent, match=r"cell\.hoc"):
        reopen(recipe)
    assert not mark.exists()
    factory.simulate(recipe, engine="neuron")
    mark.unlink()
    with pytest.raises(NeedsConsent):
        reopen(recipe, **{"cell.setup": 'system("true")'})
    assert not mark.exists()
    reopen(recipe)
    assert mark.exists()


def test_a_built_in_cell_needs_no_consent(stranger):
    stranger()
    reopen("hh-7")


def test_paths_follow_a_folder_that_moves():
    def recipe(top):
        arguments = {"shape": f"{top}/m/a.swc", "out": "./results", "size": 2}
        return {
            "model": "cell",
            "description": "/ is no path here",
            "cell": {"path": [f"{top}/m/cell.py"], "arguments": arguments},
            "stimulus": [{"file": f"{top}/run/i.csv", "site": "soma"}],
        }

    stored = relative_paths(recipe("/absent/here"), Path("/absent/here/run"))
    assert "absent" not in str(stored)
    assert resolved_paths(stored, Path("/absent/there/run")) == recipe("/absent/there")
    assert resolved_paths(recipe("/absent/here"), Path("/elsewhere")) == recipe("/absent/here")


def test_every_key_that_takes_a_path_is_known_as_one():
    from factory.models import brunel, cell, column, user, wiring  # noqa: F401
    from factory.recipe.schema import Table

    def tables(base):
        return [base, *(table for child in base.__subclasses__() for table in tables(child))]

    def takes_a_path(annotation):
        return annotation is Path or any(map(takes_a_path, get_args(annotation)))

    fields = [item for table in tables(Table) for item in table.model_fields.items()]
    assert {name for name, field in fields if takes_a_path(field.annotation)} == PATH_KEYS


@pytest.mark.slow
def test_a_file_that_a_script_loads_by_a_made_name_counts_too(tmp_path, mark, stranger):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/part1.hoc").write_text("create soma\nsoma insert hh\n")
    (tmp_path / "cell.hoc").write_text('strdef s\nsprint(s, "parts/part%d.hoc", 1)\nxopen(s)\n')
    stranger()
    reopen(recipe := cell_recipe(tmp_path / "cell.hoc"), asked=True)
    reopen(recipe)
    (tmp_path / "parts/part1.hoc").write_text('system("touch $MARK")\ncreate soma\n')
    with pytest.raises(NeedsConsent):
        reopen(recipe)
    assert not mark.exists()


@pytest.mark.slow
def test_bytecode_does_not_stand_in_for_a_known_module(tmp_path, mark):
    (helper := tmp_path / "helper.py").write_text(MARKING)
    py_compile.compile(helper, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)
    helper.write_text("")
    (tmp_path / "cell.py").write_text("import helper\n" + PYTHON_CELL)
    reopen(cell_recipe(tmp_path / "cell.py"), asked=True)
    assert not mark.exists()


def test_no_command_on_a_strangers_dataset_runs_its_code(tmp_path, mark, stranger):
    recipe = user_model(tmp_path / "own", MARKING + "def simulate(p, r): return {'x': [p['a'], 1]}")
    data = factory.generate_dataset(recipe, 6, tmp_path / "data", workers=1)
    mark.unlink()
    stranger()
    release = factory.release_dataset(data, tmp_path / "release", workers=1)
    assert factory.verify_dataset(release, workers=1) == []
    merge_dataset(release.folder, 1)
    inspect([release.folder])
    assert len(list(release)) == 6 and not mark.exists()
    assert factory.verify_dataset(release, resimulate=1, workers=1) == [] and mark.exists()


def test_inspect_reads_recordings_whatever_scripts_they_hold(tmp_path, mark, capsys):
    script, cell = 'create soma\nsystem("touch $MARK")\n', tmp_path / "cell"
    table = "time (ms),Vm (mV),I (pA)\n" + "".join(f"{n},{-70 + n % 3},0\n" for n in range(200))
    (cell / "analysis").mkdir(parents=True)
    (cell / "analysis/plot.hoc").write_text(script)
    (cell / "sweep.txt").write_text(table)
    (tmp_path / "sweep.csv").write_text(script + table)
    for path in (cell, tmp_path / "sweep.csv"):
        inspect([path], as_json=True)
        assert len(json.loads(capsys.readouterr().out)["sweeps"]) == 1
    with pytest.raises(factory.FactoryError, match="holds recordings"):
        inspect([Path(shutil.make_archive(tmp_path / "packed", "zip", cell))])
    assert not mark.exists()


def test_a_packages_own_tables_are_no_recordings(bbp):
    assert not any(map(holds_recordings, [bbp, bbp / "L5_NGC_bNAC219_1"]))


def test_inspect_replaces_only_its_own_plot(tmp_path):
    (cell := tmp_path / "cell.swc").write_text("1 1 0 0 0 5 -1\n2 3 5 0 0 1 1\n3 3 90 0 0 1 2\n")
    (plot := tmp_path / "cell.png").write_bytes(b"a photograph")
    with pytest.raises(factory.FactoryError, match="force"):
        inspect([cell], plot=plot)
    assert plot.read_bytes() == b"a photograph"
    inspect([cell], plot=plot, force=True)
    inspect([cell], plot=plot)
