"""What every command owes its user: any file name, inputs left whole, and a quiet end."""

import os
import shutil
import signal
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.support.files import new_folder
from harness import MODELS, refusal, run, user_recipe

SODIUM = 'sodium = { targets = ["soma.hh.gnabar"], low = 0.06, high = 0.24 }'
BALL = "create soma\nsoma { L=20 diam=20 insert hh }\n"
TEMPLATE = """begintemplate Ball // "µm
public soma
create soma
proc init() { localobj file
    file = new File()
    file.ropen($s1)
    soma { L=file.scanvar() diam=20 insert hh }
}
endtemplate Ball
"""


def voltage(recipe, **overrides):
    return factory.simulate(recipe, overrides=overrides, engine="neuron")["voltage"].values


@pytest.mark.slow
def test_a_cell_with_accents_in_its_paths_is_the_same_cell(tmp_path):
    (home := tmp_path / "josé").mkdir()
    (tmp_path / "ball.hoc").write_text(BALL)
    (home / "célula.hoc").write_text('xopen("géométrie.hoc")\n', "utf-8")
    (home / "géométrie.hoc").write_text(TEMPLATE.replace(' // "µm', ""))
    (home / "plantilla.hoc").write_text(TEMPLATE, "utf-8")
    (home / "tamaño.txt").write_text("20\n")
    expected = voltage(user_recipe(tmp_path, "ball.hoc", SODIUM))
    assert expected.max() > 0
    keys = {"cell.template": "Ball", "cell.arguments": [str(home / "tamaño.txt")]}
    for entry in ("célula.hoc", "plantilla.hoc"):
        np.testing.assert_array_equal(voltage(user_recipe(home, entry, SODIUM), **keys), expected)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_home_folder_with_an_accent_holds_the_cache_the_model_and_the_data(tmp_path):
    (scratch := tmp_path / "josé" / "tmp").mkdir(parents=True)
    home = scratch.parent
    (model := home / "célula").mkdir()
    shutil.copy(MODELS / "kitchen/pool.mod", model / "réserve.mod")
    (model / "célula.hoc").write_text(BALL.replace("insert hh", "insert hh insert pool"))
    keep = {k: v for k, v in os.environ.items() if k not in ("FACTORY_CACHE", "XDG_CACHE_HOME")}
    options = {"env": keep | {"HOME": str(home), "TMPDIR": str(scratch)}, "cwd": home}
    recipe = user_recipe(home, "célula/célula.hoc", SODIUM)
    for arguments in (
        ["generate", recipe, "-n4", "-o", "données", "--engine=vector", "--workers=1"],
        ["release", "données", "-o", "publié"],
        ["verify", "publié", "--resimulate=2"],
    ):
        result = run(*arguments, **options)
        assert result.returncode == 0, result.stderr
    audit = factory.Dataset(home / "données").metadata["audit"]
    assert audit["rows"] and audit["passed"] and audit["loading"][0]["verdict"] == "equal"
    assert any((home / ".cache/neuro-factory/mechanisms").iterdir())


def test_no_output_replaces_an_input(tmp_path):
    text = "time_ms,current_nA\n0,0.1\n1,0.2\n2,0.1\n"
    (table := tmp_path / "cells.csv").write_text(text)
    (link := tmp_path / "link.csv").symlink_to(table)
    for arguments in (
        ["simulate", "hh-7", f"--set=stimulus.file={link}", "-o", table],
        ["connections", link, "--spikes", table, "-o", table],
    ):
        assert "is one of the inputs" in refusal(*arguments)
    with pytest.raises(FactoryError, match="is one of the inputs"):
        factory.fit_each([table], tmp_path)
    assert table.read_text() == text


def interrupted(preparation, *arguments):
    program = f"import os, signal, sys\n{preparation}\nimport factory.cli\nfactory.cli.main()"
    return subprocess.run(
        [sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True
    )


@pytest.mark.parametrize("module", ["typer", "numpy"])
@pytest.mark.parametrize("raised", ["", "ImportError"])
def test_ctrl_c_during_an_import_leaves_no_traceback(module, raised):
    """A compiled library turns the interruption into an ImportError."""
    finder = f"""signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(name, *_):
        try:
            if name == {module!r}:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise {raised}
sys.meta_path.insert(0, Finder)"""
    result = interrupted(finder, "inspect", "missing")
    assert (result.returncode, result.stderr.strip()) == (130, "")


@pytest.mark.slow
def test_a_stopped_release_leaves_nothing_and_a_killed_one_is_cleared(small_dataset, tmp_path):
    def release(number):
        stop = (
            "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
            "import factory.release.build as build\n"
            f"build.write_card = lambda *_: signal.raise_signal({int(number)})"
        )
        return interrupted(stop, "release", small_dataset, "-o", tmp_path / "out").returncode

    assert release(signal.SIGKILL) == -signal.SIGKILL and any(tmp_path.rglob("*.h5"))
    assert release(signal.SIGHUP) == 130 and not any(tmp_path.iterdir())


def test_two_jobs_do_not_make_one_folder(tmp_path):
    with new_folder(tmp_path / "out") as partial:
        (partial / "first").touch()
        with pytest.raises(FactoryError, match=r"writing to .*out\."), new_folder(tmp_path / "out"):
            pass
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["first", "out"]
