"""A format of cells is one class and one entry in the registry."""

import os
from pathlib import Path

import factory
import numpy as np
import pytest
from factory.cells.formats import registry
from factory.cells.recognition import names_a_model
from factory.cells.sources import CellFormat, CellSource
from factory.cells.spec import CellSpec
from factory.support.files import sha256
from harness import user_recipe


class BallFormat(CellFormat):
    """A file that holds the diameter of a passive ball, in µm."""

    builder = f"{__name__}:build_ball"

    def detect(self, path):
        return [path] if path.suffix == ".ball" else []

    def describes_cell(self, file, name):
        return bool(self.detect(file))

    def resolve(self, entry, spec):
        return CellSource(entry.stem, self, spec, [], entry, hashes={entry.name: sha256(entry)})


def build_ball(source):
    from factory.engines.neuron.cell.cell import Cell
    from neuron import h

    soma = h.Section(name="soma")
    soma.L = soma.diam = float(source.path.read_text())
    soma.insert("pas")
    h.v_init = soma.e_pas = -70
    return Cell(owner=soma)


@pytest.fixture
def ball(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "FORMATS", [BallFormat(), *registry.FORMATS])
    (path := tmp_path / "cells/round.ball").parent.mkdir()
    path.write_text("100")
    return path


def test_a_new_format_is_found_in_a_folder_and_lists_its_files(ball, tmp_path):
    spec = CellSpec(path=[tmp_path])
    (cell,) = registry.find_cells(spec)
    assert (cell.name, cell.path) == ("round", ball)
    assert registry.files_of_cells(tmp_path, spec).files == [ball]
    assert cell.format.code(cell).hashes == {sha256(ball)}
    assert names_a_model(ball) and names_a_model(tmp_path)


def test_the_first_format_that_detects_a_file_takes_it(tmp_path):
    (script := tmp_path / "rule.py").write_text("import netpyne\ncellParams = {}\n")
    detecting = [type(each).__name__ for each in registry.FORMATS if each.detect(script)]
    (cell,) = registry.cells_at(script, CellSpec(path=[script]))
    assert detecting == [type(cell.format).__name__, "ScriptFormat"]


def test_a_new_format_is_simulated(ball, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    recipe = user_recipe(tmp_path, ball, 'g = { targets = "soma.pas.g", low = 1e-4, high = 1e-2 }')
    voltage_mv = factory.simulate(recipe, {"g": 1e-3})["voltage"].values
    resistance_mohm = 1e2 / (1e-3 * np.pi * 100**2)
    assert voltage_mv.max() == pytest.approx(-70 + 0.3 * resistance_mohm, abs=1e-3)
