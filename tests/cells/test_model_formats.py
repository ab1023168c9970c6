"""Cells in NeuroML, NetPyNE and BluePyOpt's hoc, each beside its own tool."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cells.formats.registry import find_cells
from factory.cells.spec import CellSpec
from harness import BIN, MODELS, need, refusal, run, user_recipe

slow = pytest.mark.slow
CAPACITANCE = 'c = { targets = "all.cm", mode = "scale", low = 0.8, high = 1.2 }'
FILES = MODELS / "formats"


def source_of(path, **keys):
    (source,) = find_cells(CellSpec(path=path, **keys))
    return source


def changed(folder, name, *pairs):
    """A copy of a folder of FILES, with texts replaced in one of its files."""
    home = folder / Path(name).parts[0]
    if not home.exists():
        shutil.copytree(FILES / home.name, home)
    text = (folder / name).read_text()
    for old, new in pairs:
        assert old in text
        (folder / name).write_text(text := text.replace(old, new))
    return folder / name


def voltage_mv(folder, path, engine="neuron", parameters=None, varied=CAPACITANCE, **cell):
    recipe, overrides = user_recipe(folder, path, varied), {f"cell.{k}": cell[k] for k in cell}
    traces = factory.simulate(recipe, parameters, overrides=overrides, engine=engine)
    return traces["voltage"].values[0]


def assert_both_engines_give(own_mv, folder, path, **keys):
    assert np.count_nonzero(np.diff(own_mv > 0)) >= 4  # two spikes
    for engine, tolerance_mv in (("neuron", 1e-3), ("vector", 0.05)):
        found_mv = voltage_mv(folder, path, engine, **keys)
        assert np.sqrt(np.mean((found_mv - own_mv[: len(found_mv)]) ** 2)) < tolerance_mv


def in_folder(folder, *command):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture
def jneuroml():
    need(find_spec("pyneuroml") and shutil.which("java"), "pyNeuroML or Java is not installed")
    return next(Path(find_spec("pyneuroml").origin).parent.glob("lib/jNeuroML*.jar"))


@slow
def test_a_neuroml_cell_equals_jneuromls_own_simulation(tmp_path, jneuroml):
    """With includes, a calcium pool, a gradient, two first voltages and a network's temperature."""
    own = shutil.copytree(FILES / "neuroml", tmp_path / "own")
    in_folder(own, "java", "-jar", jneuroml, "LEMS.xml", "-neuron", "-nogui")
    in_folder(own, BIN / "nrnivmodl")
    in_folder(own, sys.executable, "LEMS_nrn.py")
    before = sorted((FILES / "neuroml").rglob("*"))
    assert_both_engines_give(1000 * np.loadtxt(own / "v.dat")[:, 1], tmp_path, FILES / "neuroml")
    assert sorted((FILES / "neuroml").rglob("*")) == before


@slow
def test_neuroml_groups_of_members_and_reversal_potentials_take_effect(tmp_path, jneuroml):
    """jNeuroML by itself leaves such a group empty, and hides the potential in the channel."""
    varied = 'e = { targets = "soma_group.ek", low = -90, high = -60 }'
    with zipfile.ZipFile(path := tmp_path / "ball.zip", "w") as archive:
        archive.write(FILES / "ball.nml", "repository/NeuroML2/ball.nml")
    resistance_mohm = 1e5 / (400 * np.pi)
    for keys, rest_mv in ((None, -70), ({"e": -80}, -80)):
        found_mv = voltage_mv(tmp_path, path, parameters=keys, varied=varied)
        assert found_mv[1800] == pytest.approx(rest_mv + 0.3 * resistance_mohm, abs=0.01)


CELL = "neuroml/stick.cell.nml"


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        (CELL, "</neuroml>", "", "not valid XML: no element found: line"),
        (CELL, "channels/all.nml", "https://example.org/all.nml", "nothing is downloaded"),
        (CELL, 'ionChannel="kdr"', 'ionChannel="kv"', "uses 'kv', which no file"),
        (
            CELL,
            'id="na" segmentGroup="soma_group"',
            'id="na" segment="0"',
            "Give it a segmentGroup",
        ),
        (
            CELL,
            'id="na" segmentGroup="soma_group"',
            'id="na" segmentGroup="x"',
            "'x' is not defined",
        ),
        (
            CELL,
            'id="na" segmentGroup="soma_group"',
            'id="na" segmentGroup="tip"',
            "bounds of 'tip'",
        ),
        (CELL, '<channelDensity id="na"', '<channelPopulation id="na"', "<channelPopulation>"),
        (CELL, 'parameter="condDensity"', 'parameter="erev"', "Only densities can vary"),
        (CELL, '"(2 + p / 100)"', '"2 + p / 100"', "Put its sum in brackets"),
        (CELL, '<member segment="1"/>', "", "lose the segments 1"),
        (CELL, 'ion="non_specific"', 'ion="k"', 'species="k"'),
        (CELL, "</cell>", '</cell><cell id="other"/>', "stick, other. Set cell.template"),
        ("neuroml/stick.net.nml", "12 degC", "warm", "'warm' is not a temperature"),
    ],
)
def test_neuroml_that_would_be_misread_is_refused(tmp_path, name, old, new, words):
    changed(tmp_path, name, (old, new))
    with pytest.raises(FactoryError, match=re.escape(words)):
        source_of(tmp_path / CELL)


@slow
def test_neuroml_that_the_export_would_change_is_refused(tmp_path, jneuroml):
    second = '<channelDensity id="more" ionChannel="kdr" condDensity="1 mS_per_cm2" erev="-77mV"'
    first = '<channelDensity id="na"'
    changed(tmp_path, CELL, (first, f'{second} ion="k"/>{first}'))
    with pytest.raises(FactoryError, match="two densities of kdr overlap"):
        source_of(tmp_path / CELL)


@slow
def test_a_reversal_potential_that_stays_in_its_channel_is_not_varied(tmp_path, jneuroml):
    channel = '<ionChannelHH id="other_k" species="k" conductance="10pS"/><cell '
    density = 'ionChannel="other_k" ion="k" condDensity="1 mS_per_cm2" erev="-90mV"/><spikeThresh'
    text = (FILES / "ball.nml").read_text().replace("<cell ", channel)
    text = text.replace("<spikeThresh", f'<channelDensity id="other" {density}')
    (path := tmp_path / "ball.nml").write_text(text)
    with pytest.raises(FactoryError, match=r"parameters\.e: .* a constant"):
        voltage_mv(tmp_path, path, varied='e = { targets = "all.ek", low = -90, high = -60 }')


@slow
def test_a_suggested_recipe_varies_neuroml_densities_by_region(jneuroml):
    recipe = run("recipes", "--from", FILES / "neuroml", check=True).stdout
    listed = set(re.findall(r"^#   (\w+)", recipe, re.MULTILINE))
    assert "keeps only the last initMembPotential" in recipe
    assert {"gmax_nat_somatic", "gmax_kdr_somatic", "gmax_cal_dendritic"} <= listed


def test_networks_at_two_temperatures_need_a_choice(tmp_path):
    warm = changed(tmp_path, "neuroml/stick.net.nml", ("12 degC", "307.15 K"))
    shutil.copy(FILES / "neuroml/stick.net.nml", warm.with_name("cold.nml"))
    with pytest.raises(FactoryError, match=r"34 °C in stick\.net\.nml, 12 °C .* Set cell.celsius"):
        source_of(tmp_path / CELL)


def test_without_java_the_remedy_is_named(tmp_path, monkeypatch, jneuroml):
    for name in ("PATH", "JAVA_HOME", "FACTORY_CACHE"):
        monkeypatch.setenv(name, str(tmp_path))
    with pytest.raises(FactoryError, match=r"needs Java.*default-jre-headless"):
        source_of(FILES / "ball.nml")


@slow
def test_jneuromls_own_refusal_is_passed_on(tmp_path, jneuroml):
    with pytest.raises(FactoryError, match=r"jNeuroML cannot convert .*furlong"):
        source_of(changed(tmp_path, CELL, ("120 mS_per_cm2", "120 furlong")))


@slow
def test_a_netpyne_rule_equals_netpynes_own_simulation(tmp_path):
    """As the script that makes it, and as each of the files that NetPyNE saves."""
    need(find_spec("netpyne"), "NetPyNE is not installed")
    own = shutil.copytree(FILES / "netpyne", tmp_path / "own")
    in_folder(own, BIN / "nrnivmodl", "mod")
    in_folder(own, sys.executable, "network.py", "-nogui")
    shutil.rmtree(next(own.glob("*/libnrnmech.*")).parent)  # or NEURON would load it by itself
    own_mv = np.load(own / "v.npy")
    assert_both_engines_give(own_mv, tmp_path, own / "run_data.json", template="stick")
    for path, keys in [
        (FILES / "netpyne", {"template": "stick"}),
        (own / "params.json", {"template": "stick", "celsius": 12}),
        (own / "rule.json", {"celsius": 12}),
    ]:
        np.testing.assert_allclose(voltage_mv(tmp_path, path, **keys), own_mv[:2400], atol=0.01)
    assert not (FILES / "netpyne/v.npy").exists()


def ball_rule(**keys):
    soma = {"geom": {"L": 20, "diam": 20}, "mechs": {"pas": {"g": 1e-3, "e": -70}}, "topol": {}}
    return {"secs": {"soma": soma | keys}, "globals": {"celsius": 30}}


def saved(folder, content):
    (folder / "rule.json").write_text(json.dumps(content))
    return folder / "rule.json"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ball_rule(mechs={"pas": {"g": "1e-3 * dist_path"}}), "pas.g.0: the formula"),
        (ball_rule(mechs={"pas": {"g": [1, 2]}}), "1 segments, but 2 values of pas.g"),
        (ball_rule(mechs={"kdr": {}}), "needs kdr, for which no .mod file"),
        (ball_rule(mechs={"pas": {"gbar": 1}}), "the section soma: "),
        (ball_rule(geom={"L": None}), "secs.soma.geom.L: null is no size"),
        (ball_rule(geom={"L": -1}), "secs.soma.geom.L: Input should be greater"),
        (ball_rule(topol={"parentSec": "x", "parentX": 1, "childX": 0}), "no section 'x'"),
        (ball_rule(topol={"parentSec": "soma", "parentX": 1, "childX": 0}), "form a loop"),
        (ball_rule(pointps={"i": {"mod": "Izhi", "vref": "V"}}), "has vref"),
        ({"cellParams": {"a": ball_rule(), "b c": ball_rule()}}, "a, b_c. Set cell.template"),
        ({"cellParams": {"a": ball_rule()}, "rxdParams": {"species": {}}}, "rxdParams"),
        ([{"param_name": "g_pas", "sectionlist": "all"}], "export it as hoc"),
    ],
)
def test_rules_that_would_be_misread_are_refused(tmp_path, content, words):
    with pytest.raises(FactoryError, match=re.escape(words)):
        voltage_mv(tmp_path, saved(tmp_path, content))


@slow
def test_what_a_rule_leaves_out_is_noted(tmp_path):
    rule = ball_rule(mech={"hh": {}}, synMechs=[{"label": "AMPA", "loc": 0.5}])
    rules = {"a": rule | {"conds": {"cellType": "E"}}, "b": rule | {"conds": {"cellType": ["E"]}}}
    path = saved(tmp_path, {"net": {"params": {"cellParams": rules}}})
    notes = run("inspect", path, "--set=cell.template=a", check=True).stdout
    for words in ("30 °C", "rule's mech means nothing", "AMPA are not defined", "may add b"):
        assert words in notes


def test_an_unused_mechanism_may_lack_its_include(tmp_path):
    (tmp_path / "spare.mod").write_text('NEURON { SUFFIX spare }\nINCLUDE "lost.inc"\n')
    assert source_of(saved(tmp_path, ball_rule())).mod_files == []


def test_a_pickle_is_not_loaded(tmp_path):
    (tmp_path / "cell.pkl").write_bytes(b"\x80\x04N.")
    with pytest.raises(FactoryError, match=r"never loaded.*saveCellParamsRule"):
        source_of(tmp_path / "cell.pkl")


@slow
def test_an_exported_emodel_equals_bluepyopts_own_simulation(tmp_path):
    need(find_spec("bluepyopt"), "BluePyOpt is not installed")
    own = shutil.copytree(FILES / "bluepyopt", tmp_path / "own")
    in_folder(own, sys.executable, "optimised.py")
    assert_both_engines_give(np.load(own / "v.npy"), tmp_path, own / "my export")


@slow
def test_a_circuits_emodel_gets_its_five_arguments_and_its_globals(tmp_path):
    folder = shutil.copytree(FILES / "circuit", tmp_path / "my circuit")
    for arguments, area_um2 in (({}, 400 * np.pi), ({"soma_scaler": 2}, 800 * np.pi)):
        found_mv = voltage_mv(tmp_path, folder, arguments=arguments)
        assert found_mv[0] == -80
        assert found_mv[1800] == pytest.approx(-34 + 0.3e5 / area_um2, abs=0.01)
    assert "soma_scaler is 1" in " ".join(source_of(folder).notes)
    with pytest.raises(FactoryError, match="Did you mean 'AIS_scaler'"):
        source_of(folder, arguments={"ais_scaler": 2})
    shutil.copy(folder / "morphology/ball.swc", folder / "morphology/other.swc")
    with pytest.raises(FactoryError, match=r"Set cell.morphology .* ball.swc, other.swc"):
        source_of(folder)


def test_a_file_that_calls_its_own_emodel_gets_no_arguments(tmp_path):
    call = 'endtemplate Ball\nobjref cell\ncell = new Ball(0, "../morphology", "ball.swc", 1, 1)'
    path = changed(tmp_path, "circuit/hoc/ball.hoc", ("endtemplate Ball", call))
    assert source_of(path).spec.arguments == []


def netpyne_folder(folder):
    shutil.copytree(FILES / "netpyne/mod", folder / "mod")
    (folder / "cells").mkdir()
    return saved(folder / "cells", ball_rule(mechs={"hh": {}, "warm_leak": {}}))


@slow
@pytest.mark.parametrize("kind", ["neuroml", "netpyne", "circuit"])
def test_a_release_is_simulated_again_from_its_own_copy(tmp_path, request, kind):
    model = tmp_path / "model"
    if kind == "neuroml":
        request.getfixturevalue("jneuroml")
    path = netpyne_folder(model) if kind == "netpyne" else shutil.copytree(FILES / kind, model)
    recipe = user_recipe(tmp_path, path, CAPACITANCE)
    factory.generate_dataset(recipe, 2, tmp_path / "data", engine="neuron", workers=1)
    factory.release_dataset(tmp_path / "data", tmp_path / "release")
    shutil.rmtree(model)
    run("verify", tmp_path / "release", "--resimulate=1", check=True)


@pytest.mark.parametrize(
    ("entry", "name"),
    [
        pytest.param(CELL, "neuroml/channels/all.nml", marks=slow),
        pytest.param(CELL, "neuroml/stick.net.nml", marks=slow),
        ("circuit", "circuit/morphology/ball.swc"),
        ("netpyne", "netpyne/mod/warm_leak.mod"),
        ("netpyne", "netpyne/network.py"),
    ],
)
def test_every_input_file_is_hashed(tmp_path, request, entry, name):
    if entry == CELL:
        request.getfixturevalue("jneuroml")
    path = changed(tmp_path, name)
    before = source_of(tmp_path / entry).hashes
    path.write_text(path.read_text() + "\n")
    assert source_of(tmp_path / entry).hashes != before


@slow
def test_an_allen_folder_is_not_taken_for_a_fit(tmp_path):
    genome = [{"section": "soma", "name": "g_pas", "value": 1e-4}]
    keys = {"passive": [{"ra": 100, "e_pas": -70}], "conditions": [{"celsius": 34, "v_init": -70}]}
    (tmp_path / "fit.json").write_text(json.dumps(keys | {"genome": genome}))
    (tmp_path / "cell.swc").write_text("1 1 0 0 0 10 -1\n")
    assert "Allen perisomatic model" in run("inspect", tmp_path, check=True).stdout
    assert "recipes --from" in refusal("simulate", tmp_path, "-o", tmp_path / "trace.csv")


def test_a_packages_changed_constants_change_its_hashes(bbp, tmp_path):
    package = shutil.copytree(bbp / "L5_NGC_bNAC219_1", tmp_path / "package")
    stock, text = source_of(package).hashes, (package / "constants.hoc").read_text()
    assert not any("constants" in key for key in stock)  # as in the datasets that exist
    found = []
    for new in ("celsius=34.0 // as ever", "celsius=36", "celsius=37", "celsius=34\nv_init=-70"):
        (package / "constants.hoc").write_text(text.replace("celsius=34", new))
        found.append(source_of(package).hashes)
    assert found[0] == stock and len(set(map(str, found))) == 4
