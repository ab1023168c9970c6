"""A dataset hashes every file that its model reads, and states what its audit found."""

import json
import shutil
from dataclasses import replace

import factory
import h5py
import numpy as np
import pytest
from factory import FactoryError
from factory.cli.generate import generate
from factory.cli.verify import verify
from factory.dataset.index import read_index, write_index
from factory.support.file_watch import AS_READ, hashes_as_read
from user_models import PYTHON_CELL, cell_recipe, user_model

QUICKLY = {"workers": 1, "audit": 0}
SCALED = "\ndef simulate(p, rng): return {'x': [K * p['a'], 1]}"


def names_read(dataset):
    return {name.removesuffix(AS_READ) for name in hashes_as_read(dataset.metadata["input_hashes"])}


def test_a_changed_file_that_the_recipe_does_not_list_stops_an_extension(tmp_path):
    recipe, data = user_model(tmp_path, "K = float(open('k.txt').read())" + SCALED), tmp_path / "d"
    (tmp_path / "k.txt").write_text("1")
    assert names_read(factory.generate_dataset(recipe, 5, data, **QUICKLY)) == {"model.py", "k.txt"}
    (tmp_path / "k.txt").write_text("10")
    with pytest.raises(FactoryError, match=r"k\.txt changed"):
        factory.verify_dataset(data, resimulate=1, workers=1)
    for _ in range(2):
        with pytest.raises(FactoryError, match=r"read k\.txt, which has changed"):
            factory.generate_dataset(recipe, 10, data, **QUICKLY)
        (data / "dataset.h5").unlink(missing_ok=True)  # the shards know it too


@pytest.mark.slow
def test_files_count_however_and_whenever_they_are_read(tmp_path):
    """By compiled code, by another program, from another folder, and only for a rare row."""
    code = """
import h5py, subprocess, tempfile
K = h5py.File("k.h5")["k"][()] + float(subprocess.check_output(["cat", "../beside.txt"]))
def simulate(p, rng):
    with tempfile.NamedTemporaryFile() as scratch:
        open(scratch.name).close()
    return {"x": [K * p["a"], float(open("rare.txt").read()) if p["a"] == 0.25 else 1]}
"""
    own = tmp_path / "own"
    recipe = user_model(own, code, keys='sampling = { method = "grid", points = 5 }')
    with h5py.File(own / "k.h5", "w") as file:
        file["k"] = 2.0
    for path in (tmp_path / "beside.txt", own / "rare.txt", own / "unread.txt"):
        path.write_text("3")
    data = factory.generate_dataset(recipe, 4, tmp_path / "d", **QUICKLY)
    assert names_read(data) == {"model.py", "k.h5", "../beside.txt", "rare.txt"}
    assert names_read(factory.generate_dataset(recipe, 5, data, **QUICKLY)) == names_read(data)


@pytest.mark.slow
def test_without_a_compiler_what_python_reads_is_hashed(tmp_path, monkeypatch):
    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CXX", "false")
    recipe = user_model(tmp_path / "own", "K = float(open('k.txt').read())" + SCALED)
    (tmp_path / "own/k.txt").write_text("1")
    data = factory.generate_dataset(recipe, 2, tmp_path / "d", **QUICKLY)
    assert names_read(data) == {"model.py", "k.txt"}


# The value is a reversal potential, which the hash of the cell as built does not cover.
SCRIPTS = {
    "cell.py": PYTHON_CELL + "soma.ek = float(open('e' + 'k.txt').read())",
    "cell.hoc": 'create soma\nsoma insert hh\nstrdef s\nsprint(s, "e%s.txt", "k")\nropen(s)\n'
    "soma ek = fscan()\nropen()\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_file_that_a_cells_script_reads_is_hashed(tmp_path, script):
    (tmp_path / script).write_text(SCRIPTS[script])
    (tmp_path / "ek.txt").write_text("-77\n")
    recipe, options = cell_recipe(tmp_path / script), QUICKLY | {"engine": "neuron"}
    data = factory.generate_dataset(recipe, 2, tmp_path / "d", **options)
    assert names_read(data) == {f"cell/{script}", "cell/ek.txt"}
    (tmp_path / "ek.txt").write_text("-90\n")
    with pytest.raises(FactoryError, match=r"ek\.txt"):
        factory.generate_dataset(recipe, 4, data, **options)


@pytest.mark.slow
def test_a_dataset_without_those_hashes_is_extended_and_gains_them(tmp_path, monkeypatch):
    (tmp_path / "cell.py").write_text(SCRIPTS["cell.py"])
    (tmp_path / "ek.txt").write_text("-77")
    recipe, options = cell_recipe(tmp_path / "cell.py"), QUICKLY | {"engine": "neuron"}
    with monkeypatch.context() as earlier:
        earlier.setattr("factory.models.cell.preparation.hashes_of_reading", lambda *_: {})
        data = factory.generate_dataset(recipe, 2, tmp_path / "d", **options)
    assert not names_read(data) and AS_READ not in data.header.identity
    assert factory.verify_dataset(data, resimulate=1, workers=1) == []
    release = factory.release_dataset(data, tmp_path / "r", workers=1).folder
    assert {path.name for path in release.glob("inputs/*/*")} == {"cell.py", "ek.txt"}
    with monkeypatch.context() as stranger:
        stranger.setattr("factory.support.consent.cache_folder", lambda: tmp_path)
        with pytest.raises(FactoryError, match="Only a run can show"):
            factory.release_dataset(data, tmp_path / "other", workers=1)
    assert "cell/ek.txt" in names_read(factory.generate_dataset(recipe, 4, data, **options))
    (tmp_path / "ek.txt").write_text("-90")
    with pytest.raises(FactoryError, match=r"ek\.txt"):
        factory.generate_dataset(recipe, 6, data, **options)


def test_an_audited_row_that_disagrees_is_stated(small_dataset, tmp_path, capsys, caplog):
    data = shutil.copytree(small_dataset, tmp_path / "data")
    header, shards = read_index(data)
    row = next(row for row in range(100) if row not in {f["row"] for f in header.audit["findings"]})
    odd = json.loads(json.dumps(header.audit["findings"][0])) | {"row": row, "agrees": False}
    audit = header.audit | {"findings": [*header.audit["findings"], odd]}
    write_index(data, replace(header, audit=audit), shards)
    for command in (
        lambda: generate("hh-7", 100, data, workers=1),
        lambda: verify(data, workers=1),
    ):
        caplog.clear()
        command()
        printed = capsys.readouterr().out
        assert f"audited rows: row {row}." in printed and "sound" not in printed
        assert f"row {row}: " in caplog.text and "mV RMS" in caplog.text


def test_a_users_file_in_the_place_of_the_index_is_kept(small_dataset, tmp_path):
    data = shutil.copytree(small_dataset, tmp_path / "data")
    with h5py.File(data / "dataset.h5", "w") as file:
        file["mine"] = np.arange(3)
    with pytest.raises(FactoryError, match="not made by neuro-factory"):
        factory.generate_dataset("hh-7", 100, data, **QUICKLY)
