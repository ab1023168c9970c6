"""A release holds what its model opened, no restricted package, and no path of the machine."""

import gzip
import io
import shutil
import tarfile
import zipfile
from pathlib import Path

import factory
import pytest
from factory import FactoryError
from factory.release.restricted import UNREADABLE, restriction_on
from factory.support.machine_paths import MachinePaths
from hypothesis import given
from hypothesis import strategies as st
from user_models import PYTHON_CELL, cell_recipe, user_model

PACKAGE = {"L1_X/template.hoc": b"// a template", "L1_X/morphology.hoc": b"// its shape"}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(files, compression=""):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name, data in files.items():
            (entry := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


WRAPPINGS = [
    zipped,
    tarred,
    lambda files: tarred(files, "bz2"),
    lambda files: tarred(files, "xz"),
    lambda files: gzip.compress(zipped(files)),
]


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def released(recipe, tmp_path, rows=4, **options):
    engine = "neuron" if isinstance(recipe, dict) else "auto"
    data = factory.generate_dataset(recipe, rows, tmp_path / "d", engine=engine, workers=1, audit=0)
    return factory.release_dataset(data, tmp_path / "r", workers=1, **options).folder


def carried(release):
    files = (path for path in release.glob("inputs/**/*") if path.is_file())
    return {path.relative_to(release / "inputs").as_posix() for path in files}


def holds(release, text):
    return [p for p in release.rglob("*") if p.is_file() and str(text).encode() in p.read_bytes()]


@given(st.lists(st.sampled_from(WRAPPINGS), min_size=1, max_size=3), st.booleans())
def test_a_package_is_found_in_any_wrapping(tmp_path_factory, wrappings, is_restricted):
    files = PACKAGE if is_restricted else {"mine/template.hoc": b"", "other/morphology.hoc": b""}
    for wrap in wrappings:
        files = {"notes.txt": b"text", "table.dat": wrap(files)}
    (path := tmp_path_factory.getbasetemp() / "table.dat").write_bytes(files["table.dat"])
    assert ("CC BY-NC-SA" in restriction_on(path)) if is_restricted else not restriction_on(path)


def test_a_packages_files_are_known_by_their_place_or_their_notice(tmp_path):
    notice = "// EPFL-BBP. Licence: by-nc-sa\ncreate soma"
    cut = zipped(PACKAGE)[:60]
    write(tmp_path, PACKAGE | {"L1_X/mechanisms/a.mod": "", "mine.hoc": notice, "cut.zip": cut})
    assert "CC BY-NC-SA" in restriction_on(tmp_path / "L1_X/mechanisms/a.mod")
    assert "CC BY-NC-SA" in restriction_on(tmp_path / "mine.hoc")
    assert restriction_on(tmp_path / "cut.zip") == UNREADABLE


def test_paths_are_cut_down_to_names_and_other_text_is_kept():
    machine = MachinePaths([Path("/gone/my models")])
    texts = ["No '/gone/my models/a/k.txt'", "in /usr/lib/x.py", "1 /ms/mV", "https://a.org/usr/b"]
    assert machine.removed_from(texts) == ["No 'k.txt'", "in x.py", *texts[2:]]


@pytest.mark.slow
def test_a_python_model_brings_what_it_opened_and_no_path(tmp_path):
    code = """
import os
TABLE = np.loadtxt("../tables/" + "k.txt")
def simulate(p, rng):
    if p["a"] > 0.6:
        open(os.path.abspath("absent.txt"))
    return {"x": TABLE * p["a"]}
def analysis():
    import private
"""
    write(tmp_path / "top", {"tables/k.txt": "1 2", "tables/other.txt": "", "own/private.py": ""})
    keys = f'description = "From {tmp_path}/notes.txt"'
    release = released(user_model(tmp_path / "top/own", code, keys=keys), tmp_path, rows=12)
    assert carried(release) == {"0/own/model.py", "0/tables/k.txt"}
    assert holds(release, "'absent.txt'") and not holds(release, tmp_path)
    shutil.rmtree(tmp_path / "top")
    assert factory.verify_dataset(release, resimulate=4, workers=1) == []


@pytest.mark.slow
@pytest.mark.parametrize("packed", [False, True])
def test_a_cell_brings_what_it_opened(tmp_path, packed):
    script = PYTHON_CELL + (
        "soma.L = float(open('../data/' + 'size' + '.txt').read())\n"
        "def analysis(): return open('../data/patients.csv')\n"
    )
    files = {
        "m/README.md": "private notes",
        "m/cell/cell.py": script,
        "m/data/size.txt": "20",
        "m/data/patients.csv": "private",
    }
    write(tmp_path / "own", {"m.zip": zipped(files)} if packed else files)
    release = released(cell_recipe(tmp_path / "own" / ("m.zip" if packed else "m")), tmp_path)
    assert carried(release) == {"0/README.md", "0/cell/cell.py", "0/data/size.txt"}
    assert not holds(release, "private") and not holds(release, tmp_path)
    shutil.rmtree(tmp_path / "own")
    assert factory.verify_dataset(release, resimulate=2, workers=1) == []


@pytest.mark.slow
def test_a_models_archive_of_a_package_is_withheld_and_named(tmp_path):
    write(tmp_path / "own", {"table.bin": tarred({"inner": zipped(PACKAGE)}, "gz")})
    code = "open('table.bin')\ndef simulate(p, rng): return {'x': [p['a'], 1]}"
    release = released(user_model(tmp_path / "own", code), tmp_path)
    assert carried(release) == {"0/model.py"}
    assert "| inputs/0/table.bin | CC BY-NC-SA" in (release / "README.md").read_text()


@pytest.mark.slow
def test_a_zipped_blue_brain_package_is_withheld(bbp, tmp_path):
    archive = shutil.make_archive(tmp_path / "cell", "zip", bbp, "L5_NGC_bNAC219_1")
    release = released(cell_recipe(archive), tmp_path, rows=1)
    assert not carried(release) and not holds(release, tmp_path)
    assert "| inputs/0/cell.zip | CC BY-NC-SA" in (release / "README.md").read_text()


@pytest.mark.slow
def test_a_script_that_names_the_machines_folders_is_not_published(tmp_path):
    write(tmp_path / "own", {"k.txt": "1 2"})
    code = f"K = np.loadtxt('{tmp_path}/own/k.txt')\ndef simulate(p, r): return {{'x': K * p['a']}}"
    with pytest.raises(FactoryError, match=r"model\.py holds the path"):
        released(user_model(tmp_path / "own", code), tmp_path)
    assert not (tmp_path / "r").exists()
    release = factory.release_dataset(tmp_path / "d", tmp_path / "r", inputs="none", workers=1)
    assert not holds(release.folder, tmp_path)


@pytest.mark.slow
def test_copies_that_do_not_reproduce_the_rows_are_not_released(tmp_path):
    write(tmp_path / "own", {"flag": ""})
    code = "import os\ndef simulate(p, r): return {'x': [p['a'], os.path.exists('flag')]}"
    with pytest.raises(FactoryError, match="do not reproduce the rows"):
        released(user_model(tmp_path / "own", code), tmp_path)
    assert not (tmp_path / "r").exists()


def test_a_file_that_the_rows_were_not_made_from_is_not_copied(tmp_path):
    (table := tmp_path / "rows.csv").write_text("a\n0.5\n")
    keys = 'sampling = { method = "table", file = "rows.csv" }'
    recipe = user_model(tmp_path, "def simulate(p, rng): return {'x': [p['a'], 1]}", keys=keys)
    factory.generate_dataset(recipe, 1, tmp_path / "d", workers=1)
    table.write_text("private")
    with pytest.raises(FactoryError, match=r"rows\.csv changed"):
        factory.release_dataset(tmp_path / "d", tmp_path / "r", workers=1)


@pytest.mark.slow
def test_each_key_of_a_cell_brings_only_what_was_used(tmp_path):
    leak = 'NEURON { SUFFIX %s NONSPECIFIC_CURRENT i }\nINCLUDE "%s.inc"\nBREAKPOINT { i = 0 }\n'
    files = {
        "m/cell.py": "from neuron import h\ndef build(folder):\n    s = h.Section(name='soma')\n"
        "    s.insert('used')\n    s.L = h.scale * float(open(folder + '/deep/L').read())\n"
        "    return s",
        "lib/first.hoc": 'xopen("second.hoc")',
        "lib/second.hoc": "scale = 2",
        "lib/private.hoc": "",
        "tables/deep/L": "10",
        "tables/private.csv": "",
        "mod/used.mod": leak % ("used", "used"),
        "mod/used.inc": "ASSIGNED { i }",
        "mod/private.mod": leak % ("private", "used"),
    }
    write(own := tmp_path / "own", files)
    keys = {"load": own / "lib/first.hoc", "mechanisms": own / "mod", "arguments": own / "tables"}
    release = released(cell_recipe(own / "m/cell.py", **keys), tmp_path, rows=1)
    used = {Path(name).name for name in files if "private" not in name}
    assert {Path(name).name for name in carried(release)} == used
    shutil.rmtree(own)
    assert factory.verify_dataset(release, resimulate=1, workers=1) == []
