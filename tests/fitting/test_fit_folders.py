"""What fits leave in their folders: marks on fixed parameters, `cells.csv`, and others' files."""

import csv
import json
import shutil
import signal
import sys
from types import SimpleNamespace

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.fitting import start
from factory.fitting.exported import run as exported
from factory.fitting.report import parameter_table, verdict_text
from factory.fitting.tasks.cell.report import ranges_text
from factory.fitting.tasks.signals.task import SignalsTask
from factory.models import load_recipe
from factory.support.consent import NeedsConsent
from harness import user_recipe
from user_models import user_model

RAMP = np.arange(20) / 20
LINE = """
def simulate_batch(parameters, rngs):
    return {"x": parameters["a"][:, None] * np.arange(20) / 20 + parameters["b"][:, None]}
"""
FIXED = {"parameters.b.low": 0.25, "parameters.b.high": 0.25}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with three recordings, a model, and the fit of one recording in `fits`."""
    folder = tmp_path_factory.mktemp("cells")
    user_model(folder / "own", LINE, "ab")
    for name, slope in zip("abc", (0.2, 0.5, 0.8), strict=True):
        np.save(folder / f"{name}.npy", slope * RAMP + 0.25)
    fit_each(folder, "a", folder / "fits")
    return folder


@pytest.fixture
def fits(home, tmp_path):
    return shutil.copytree(home / "fits", tmp_path / "fits")


def options(home):
    return {
        "recipe": home / "own/recipe.toml",
        "overrides": FIXED,
        "evaluations": 100,
        "workers": 1,
    }


def fit_each(home, names, output, **others):
    cells = [home / f"{name}.npy" for name in names]
    return factory.fit_each(cells, output, **options(home) | others)


def rows_in(folder):
    with (folder / "cells.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_fixed_parameter_is_marked_everywhere(home):
    stored = json.loads((home / "fits/a/fit.json").read_text())["parameters"]
    marks = [(parameter["fixed"], parameter["undetermined"]) for parameter in stored.values()]
    assert marks == [(False, False), (True, None)]
    fit = factory.load_fit(home / "fits/a")
    assert "holds 1 of the 2 parameters fixed" in verdict_text(fit)
    assert "0 of the 1 free parameters undetermined" in ranges_text(fit)
    assert parameter_table(fit)[-1] == ["b", "", "0.25", "", "", "fixed"]
    assert ">fixed<" in (fit.folder / "report.html").read_text()
    (row,) = rows_in(home / "fits")
    assert (row["a_status"], row["b_status"]) == ("determined", "fixed")


@pytest.mark.parametrize("has_ranges", [True, False])
def test_a_fit_that_was_stored_without_the_mark_gets_it(fits, has_ranges):
    keys = json.loads((path := fits / "a/fit.json").read_text())
    for parameter in keys["parameters"].values():
        del parameter["fixed"]
        unknown = dict.fromkeys(["low", "high", "undetermined"])
        parameter |= {"undetermined": False} if has_ranges else unknown
    path.write_text(json.dumps(keys))
    free, fixed = factory.load_fit(fits / "a").parameters.values()
    assert (free["fixed"], fixed["fixed"], fixed["undetermined"]) == (False, True, None)


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({}, "signals"),
        ({"scores": {}, "recording": {"clamp": "voltage"}}, "voltage clamp"),
        ({"scores": {}, "recording": {"clamp": "current"}}, "current clamp"),
    ],
)
def test_a_fit_that_was_stored_without_a_kind_gets_one(fits, changes, kind):
    keys = json.loads((path := fits / "a/fit.json").read_text())
    assert keys.pop("kind") == "signals"
    path.write_text(json.dumps(keys | changes))
    assert factory.load_fit(fits / "a").kind == kind


def test_the_table_keeps_every_finished_fit_and_outlasts_a_refusal(home, fits):
    before = (fits / "cells.csv").read_bytes()
    (row,) = fit_each(home, "a", fits, seed=1)
    assert "other settings" in row["error"] and (fits / "cells.csv").read_bytes() == before
    assert [row["cell"] for row in fit_each(home, "c", fits)] == ["c"]
    assert [row["cell"] for row in rows_in(fits)] == ["a", "c"]
    assert [row["verdict"] for row in fit_each(home, "ab", fits, seed=1)] == ["failed", "good"]
    slopes = {row["cell"]: float(row["a"]) for row in rows_in(fits)}
    assert slopes == pytest.approx({"a": 0.2, "b": 0.5, "c": 0.8}, abs=0.02)


@pytest.mark.parametrize("is_extended", [False, True])
def test_a_table_of_the_users_is_replaced_only_by_force(home, fits, is_extended):
    ours = (table := fits / "cells.csv").read_text()
    theirs = ours.replace("\n", ",genotype\n") if is_extended else "cell,genotype\na,wt\n"
    table.write_text(theirs)
    with pytest.raises(FactoryError, match=r"cells\.csv exists, and is not a table of fits"):
        fit_each(home, "b", fits)
    assert table.read_text() == theirs and not (fits / "b").exists()
    fit_each(home, "a", fits, force=True)
    assert table.read_text() == ours


@pytest.fixture(scope="module")
def stopped(home):
    """The folder of a fit that was stopped while it wrote its results."""

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SignalsTask, "sections", stop)
        factory.fit(home / "a.npy", home / "stopped", **options(home))
    return home / "stopped"


@pytest.mark.parametrize(
    "name", ["report.html", "recipe.toml", "stimulus.csv", "fit.json", "model/a", "inputs/a"]
)
def test_a_resumed_fit_replaces_no_file_of_the_users(home, stopped, tmp_path, name):
    assert [path.name for path in stopped.glob("[!.]*")] == ["checkpoint.npz"]
    folder = shutil.copytree(stopped, tmp_path / "fit")
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("mine")
    with pytest.raises(FactoryError, match="The fit would replace"):
        factory.fit(home / "a.npy", folder, force="/" in name, **options(home))
    assert (folder / name).read_text() == "mine"


@pytest.mark.slow
def test_a_file_that_appears_during_the_search_is_kept(home, tmp_path, monkeypatch):
    monkeypatch.setattr(
        SignalsTask, "announce", lambda _: (tmp_path / "report.html").write_text("mine")
    )
    with pytest.raises(FactoryError, match="The fit would replace"):
        factory.fit(home / "a.npy", tmp_path, **options(home))
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.slow
def test_a_fit_that_was_stopped_after_its_search_resumes(home, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SignalsTask, "ranges", lambda *_: signal.raise_signal(signal.SIGTERM))
        factory.fit(home / "a.npy", tmp_path, **options(home))
    resumed = factory.fit(home / "a.npy", tmp_path, **options(home))
    assert resumed.parameters == factory.load_fit(home / "fits/a").parameters


@pytest.mark.slow
def test_force_replaces_the_results_namesakes_and_nothing_else(home, tmp_path):
    for name in ("report.html", "notes.txt"):
        (tmp_path / name).write_text("mine")
    factory.fit(home / "a.npy", tmp_path, force=True, **options(home))
    assert "Verdict" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "notes.txt").read_text() == "mine"
    with pytest.raises(FactoryError, match="other sweeps"):
        factory.fit(home / "b.npy", tmp_path, force=True, **options(home))


def test_the_exported_script_replaces_only_its_own_traces(tmp_path, monkeypatch):
    (tmp_path / "settings.json").write_text('{"dt_ms": 100}')
    (path := tmp_path / "cell.csv").write_text(mine := "time (ms),V (mV)\n0,-70\n")
    monkeypatch.setattr(exported, "HOME", tmp_path)
    monkeypatch.setattr(exported, "load_cell", lambda _: (None, None))
    monkeypatch.setattr(exported, "simulate", lambda *_: np.zeros((2, 14)))

    def run(*flags):
        monkeypatch.setattr(sys, "argv", ["run.py", "--step=1", "-o", str(path), *flags])
        exported.main()

    with pytest.raises(SystemExit):
        run()
    assert path.read_text() == mine
    run("--force")
    run()
    assert path.read_text().startswith("time (ms),electrode")


@pytest.fixture
def from_run(tmp_path, monkeypatch):
    """Fit from a stand-in for a run with this recipe, as a user who has run nothing yet."""
    monkeypatch.setattr("factory.support.consent.cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(start, "answer_for_signals", lambda *_: {})

    def fit(stored, output, **others):
        keys = load_recipe(stored).model_dump(mode="json", exclude_none=True)
        run = SimpleNamespace(sources=[SimpleNamespace(recipe=keys)])
        monkeypatch.setattr(start, "require", lambda *_: SimpleNamespace(read_run=lambda _: run))
        return factory.fit(RAMP, tmp_path / output, from_run=tmp_path, evaluations=16, **others)

    return fit


def test_a_runs_script_is_not_run_unasked(tmp_path, from_run):
    marking = f"open({str(tmp_path / 'mark')!r}, 'w').close()\n"
    (tmp_path / "cell.py").write_text(f"{marking}from neuron import h\nsoma = h.Section('soma')")
    parameter = 'cm = { targets = "soma.cm", low = 1, high = 2 }'
    cell = user_recipe(tmp_path, tmp_path / "cell.py", parameter)
    for recipe in (cell, user_model(tmp_path / "own", marking + LINE, "ab")):
        with pytest.raises(NeedsConsent, match="name its recipe"):
            from_run(recipe, "fit")
    assert not (tmp_path / "mark").exists() and not (tmp_path / "fit").exists()


@pytest.mark.slow
def test_a_runs_script_is_run_once_it_has_been_named(tmp_path, from_run):
    recipe = user_model(tmp_path / "own", LINE, "ab")
    assert from_run(recipe, "named", recipe=recipe).values == from_run(recipe, "known").values
