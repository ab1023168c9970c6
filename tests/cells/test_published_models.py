"""Models as their authors leave them: loaded, started and run as the authors do."""

import json
import re
import shutil
import subprocess
import sys
import zipfile

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cells.model_files import ModelFiles, find_entry
from factory.engines.neuron.process import Proxy
from harness import refusal, run, user_recipe

BALL = """create soma
access soma
soma { L = 20  diam = 20  insert pas  g_pas = 1e-4  e_pas = -65 }
"""
LEAK = 'g = { targets = "soma.pas.g", mode = "scale", low = 0.7, high = 1.4 }'


def voltage_mv(recipe, engine="neuron", parameters=None, **cell):
    overrides = {f"cell.{key}": value for key, value in cell.items()}
    trace = factory.simulate(recipe, parameters, overrides=overrides, engine=engine)["voltage"]
    return trace.values[0]


def ball_mv(rest_mv=-65.0):
    """At 45 ms: 40 ms of 0.3 nA into 796 MΩ, with a time constant of 10 ms."""
    return pytest.approx(rest_mv + 0.3 * 1e4 / (4 * np.pi) * -np.expm1(-4), abs=0.1)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


ENGINES = ["neuron", pytest.param("vector", marks=pytest.mark.slow)]
TEMPLATE = """begintemplate Sphere
public soma
create soma
proc init() { soma { diam = $1  L = diam  insert pas  e_pas = -65  g_pas = 1e-4 } }
endtemplate Sphere
"""
PACKAGE = {
    "model/template.hoc": TEMPLATE,
    "model/biophysics.hoc": "",
    "model/morphology.hoc": "",
    "model/start.hoc": 'load_file("template.hoc")\nobjref one\none = new Sphere(20)\n'
    "forall e_pas = -75\nv_init = -75\n",
}
IN_PYTHON = f"from neuron import h\nh({BALL!r})\nparts, sizes = [h.soma], (20, 20)\n"
IDLE = "objref a, b, c\na = new ExpSyn(0.5)\nb = new APCount(0.5)\nc = new IClamp(0.5)\n"
PIPETTE = "objref pipette\npipette = new IClamp(0.5)\npipette.dur = 500\npipette.amp = 0.1\n"
OWN_INIT = "proc init() { forall e_pas = -75  finitialize(-75) }\n"
BROKEN_MOD = "NEURON { SUFFIX spare }\nVERBATIM\n#error never compiled\nENDVERBATIM\n"
# Each has its files, of which the first is or lies in cell.path; its other keys; and its rest.
BALLS = {
    "changed package": (PACKAGE, {}, -75),
    "own init": ({"cell.hoc": BALL + OWN_INIT}, {}, -75),
    "other ending": ({"ball.oc": BALL}, {}, -65),
    "idle point processes": ({"cell.hoc": BALL + IDLE}, {}, -65),
    "electrode left on": ({"cell.hoc": BALL + PIPETTE}, {}, -65),
    "Python sequences": ({"cell.py": IN_PYTHON}, {}, -65),
    "template's arguments": ({"cell.hoc": TEMPLATE}, {"arguments": [20]}, -65),
    "spare mechanism": ({"cell.hoc": BALL, "spare.mod": BROKEN_MOD}, {}, -65),
}


def assert_is_the_ball(found_mv, rest_mv=-65):
    """Compare with 1,600 steps of backward Euler under the recipe's current."""
    charged_mv = 0.3 * 1e4 / (4 * np.pi) * (1 - (1 + 0.025 / 10) ** -1600)
    assert found_mv[[199, 1800]] == pytest.approx([rest_mv, rest_mv + charged_mv], abs=0.005)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", BALLS)
def test_a_ball_is_the_same_however_its_author_left_it(tmp_path, engine, name):
    files, keys, rest_mv = BALLS[name]
    write(tmp_path, files)
    recipe = user_recipe(tmp_path, next(iter(files)).partition("/")[0], LEAK)
    assert_is_the_ball(voltage_mv(recipe, engine, **keys), rest_mv)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_temperature_that_the_model_demands_is_used(tmp_path, engine):
    demand = 'proc verify() { if (celsius != 18) execerror("it needs 18") }\nsoma insert hh\n'
    write(tmp_path, {"cell.hoc": BALL + demand})
    recipe = user_recipe(tmp_path, "cell.hoc", LEAK)
    traces_mv = (
        voltage_mv(recipe, engine),
        voltage_mv(recipe, celsius=18),
        voltage_mv(recipe, celsius=6.3),
    )
    found, warm, cold = factory.signals.count_spikes(traces_mv, -10)
    assert found == warm > 2 * cold > 0


def test_extracellular_runs_on_neuron_with_the_true_reason(tmp_path, caplog):
    write(tmp_path, {"cell.hoc": BALL + "forall insert extracellular\n"})
    assert_is_the_ball(voltage_mv(user_recipe(tmp_path, "cell.hoc", LEAK), "auto"))
    assert "NEURON's extracellular mechanism" in caplog.text


def test_a_conductance_that_init_sets_last_is_not_varied_among_all_of_them(tmp_path):
    last = "soma insert hh\nproc init() { finitialize(-65)  gkbar_hh = 0.03 }\n"
    write(tmp_path, {"cell.hoc": BALL + last})
    recipe = user_recipe(tmp_path, "cell.hoc", "", "[conductances]")
    data = factory.generate_dataset(recipe, 2, tmp_path / "data", engine="neuron", workers=1)
    assert {prior.name for prior in data.priors} == {"gnabar_hh_somatic", "gl_hh_somatic"}
    assert "sets them last: gkbar_hh_somatic" in " ".join(data.header.design.notes)


def test_an_init_that_needs_a_set_up_call_says_why(tmp_path):
    write(tmp_path, {"cell.hoc": BALL + "proc init() { ena = 50  finitialize(-65) }\n"})
    with pytest.raises(FactoryError, match=r"na_ion mechanism not inserted.*cell\.setup"):
        voltage_mv(user_recipe(tmp_path, "cell.hoc", LEAK))


PULSE = "fstim(1)\nfstim(0, 0.5, 0, 1e9, 0.1)\n"


@pytest.mark.parametrize("pulse", [PULSE, f"proc init() {{\n{PULSE}finitialize(-65) }}\n"])
def test_a_pulse_of_the_oldest_kind_is_switched_off_too(tmp_path, caplog, pulse):
    write(tmp_path, {"cell.hoc": BALL + pulse})
    recipe = user_recipe(tmp_path, "cell.hoc", LEAK)
    with caplog.at_level("INFO", "factory"):
        assert voltage_mv(recipe)[1800] == ball_mv()
    # An init() that does no more than that is not run at all.
    assert ("Switched off: the model's own fstim" in caplog.text) == (pulse == PULSE)
    assert voltage_mv(recipe, electrodes="keep")[1800] > ball_mv().expected + 70
    with pytest.raises(FactoryError, match=r"fstim\(\)"):
        voltage_mv(recipe, "vector", electrodes="keep")


BALANCED = """load_file("nrngui.hoc")
create soma, dend
access soma
soma { L = 25  diam = 25  insert hh  gl_hh = 0 }
dend { L = 300  diam = 1.5  nseg = 5  insert hh  gl_hh = 0  gnabar_hh(0:1) = 0.05:0.01 }
connect dend(0), soma(1)
forall { insert pas  g_pas = 2e-4 }
objref demo, handler
demo = new IClamp(0.5)
handler = new FInitializeHandler(1, "dend.v(0.9) = -40")
cvode_active(1)
proc init() { local step
  celsius = 11
  demo.dur = 100
  demo.amp = 1
  forall ek = -80
  finitialize(-70)
  fcurrent()
  forall for (x, 0) e_pas(x) = -68 + (ina(x) + ik(x))/g_pas(x)
  step = dt
  dt = 0.5
  while (t < 4) fadvance()
  dt = step
}
"""
PLAIN_RUN = """
import sys
import numpy as np
from neuron import h
h.load_file(sys.argv[1])
h.cvode_active(0)
h.demo.delay = 1e9
for section in h.allsec():
    for segment in section:
        segment.gkbar_hh *= float(sys.argv[2])
h.dt = 0.025
h.init()
clamp = h.IClamp(h.soma(0.5))
clamp.delay, clamp.dur, clamp.amp = h.t + 5, 45, 0.3
trace = []
for _ in range(2400):
    trace.append(h.soma(0.5).v)
    h.fadvance()
np.save(sys.argv[3], trace)
"""
POTASSIUM = 'gk = { targets = "all.hh.gkbar", mode = "scale", low = 0.6, high = 1.4 }'


def test_an_init_that_balances_and_settles_sees_each_rows_parameters(tmp_path):
    write(tmp_path, {"cell.hoc": BALANCED})
    recipe, factors = user_recipe(tmp_path, "cell.hoc", POTASSIUM), [0.7, 1.3]
    plain_mv = []
    for factor in factors:
        arguments = tmp_path / "cell.hoc", str(factor), tmp_path / "plain.npy"
        subprocess.run([sys.executable, "-c", PLAIN_RUN, *arguments], check=True)
        plain_mv.append(np.load(tmp_path / "plain.npy"))
    assert np.max(plain_mv) > 0 and np.abs(np.diff(plain_mv, axis=0)).max() > 20
    for engine, tolerance_mv in (("neuron", 1e-4), ("vector", 0.05)):
        with factory.Simulator(recipe, engine=engine, workers=1) as simulator:
            found_mv = simulator(np.array(factors)[:, None])["voltage"][:, 0]
        assert np.sqrt(np.mean((found_mv - plain_mv) ** 2)) < tolerance_mv


def test_a_parameter_wins_over_what_init_assigns_unless_init_has_the_last_word(tmp_path):
    write(tmp_path, {"cell.hoc": BALL + "proc init() { e_pas = -80  finitialize(-80) }\n"})
    rest = 'e = { targets = "soma.pas.e", low = -90, high = -70 }'
    recipe = user_recipe(tmp_path, "cell.hoc", rest)
    assert voltage_mv(recipe)[1800] == ball_mv(-80)
    assert voltage_mv(recipe, parameters={"e": -75})[1800] == ball_mv(-75)
    assert voltage_mv(recipe, init="plain")[1800] == ball_mv(-65)
    write(tmp_path, {"cell.hoc": BALL + "proc init() { finitialize(-80)  e_pas = v }\n"})
    with pytest.raises(FactoryError, match="ends by setting what e varies"):
        voltage_mv(recipe)


def test_clamps_are_switched_off_and_said_to_be(tmp_path):
    clamp = "objref c\nc = new SEClamp(0.5)\nc.dur1 = 1e9\nc.amp1 = -30\nc.rs = 0.001\n"
    clamp += "objref old\nold = new VClamp(0.5)\nold.dur[1] = 100\nold.amp[1] = -30\n"
    write(tmp_path, {"cell.hoc": BALL + clamp})
    recipe = user_recipe(tmp_path, "cell.hoc", LEAK)
    assert voltage_mv(recipe)[1800] == ball_mv()
    assert voltage_mv(recipe, electrodes="keep")[1800] == pytest.approx(-30, abs=0.01)
    notes = run("simulate", recipe, "-o", tmp_path / "trace.csv", "--engine=neuron").stderr
    assert "Switched off: the model's own" in notes and "SEClamp[0]" in notes and "6.3 °C" in notes


@pytest.mark.slow
def test_rows_that_ignored_an_init_are_not_extended(tmp_path, monkeypatch):
    """Such a dataset has the hash of the cell as built, with no word of how it is started."""
    write(tmp_path, {"cell.hoc": BALL + "proc init() { e_pas = -80  finitialize(-80) }\n"})
    recipe = user_recipe(tmp_path, "cell.hoc", LEAK)
    with monkeypatch.context() as patch:
        patch.setattr(Proxy, "departures", lambda _: [], raising=False)
        factory.generate_dataset(recipe, 2, tmp_path / "data", engine="neuron", workers=1)
    with pytest.raises(FactoryError, match="cell as built"):
        factory.generate_dataset(recipe, 4, tmp_path / "data", engine="neuron", workers=1)
    assert factory.verify_dataset(tmp_path / "data") == []


PUBLISHED = {
    "paper/mosinit.hoc": 'load_file("nrngui.hoc")\n',
    "paper/figures/main.hoc": 'xopen("cells/ball.geo")\nnrnmainmenu()\ntstop = 1\nrun()\nquit()\n',
    "paper/cells/ball.geo": BALL,
    "paper/private.txt": "not for others",
}


@pytest.mark.slow
def test_a_zip_with_another_working_folder_and_a_demo(tmp_path):
    write(tmp_path, PUBLISHED)
    with zipfile.ZipFile(tmp_path / "paper.zip", "w") as archive:
        for name in PUBLISHED:
            archive.write(tmp_path / name, name)
    assert voltage_mv(user_recipe(tmp_path, "paper.zip", LEAK))[1800] == ball_mv()
    recipe = user_recipe(tmp_path, "paper/figures/main.hoc", LEAK)
    factory.generate_dataset(recipe, 2, tmp_path / "data", engine="neuron", workers=1)
    factory.release_dataset(tmp_path / "data", tmp_path / "release")
    shutil.rmtree(tmp_path / "paper")
    assert not list((tmp_path / "release").rglob("private.txt"))
    assert run("verify", tmp_path / "release", "--resimulate=1").returncode == 0


def test_several_files_arguments_and_a_set_up_call(tmp_path):
    template = """begintemplate Ball
public soma
create soma
proc init() { soma { L = $1  diam = $1 } }
endtemplate Ball
proc dress() { forall { insert pas  g_pas = leak  e_pas = $1 } }
"""
    write(tmp_path, {"cell.hoc": template, "config.hoc": "leak = 1e-4\n", "other.hoc": BALL})
    recipe = user_recipe(tmp_path, "cell.hoc", LEAK)
    keys = {"load": tmp_path / "config.hoc", "arguments": 20, "setup": "dress(-70)"}
    assert voltage_mv(recipe, **keys)[1800] == ball_mv(-70)
    for changed, words in [
        ({"arguments": []}, "cell.arguments"),
        ({"setup": 'dress(-70); system("ls")'}, "is not one call"),
        ({"setup": "undress"}, "defines no 'undress'"),
        ({"path": tmp_path}, "cell.hoc, config.hoc, other.hoc. Set cell.path"),
    ]:
        with pytest.raises(FactoryError, match=words):
            voltage_mv(recipe, **keys | changed)


DEMOS = {
    "start": "/* not\nrun()\n*/\nproc demo() {\n run()\n}\n" + BALL + " run()\ne_pas = 0\nfail()\n",
    "cell.py": f"from neuron import h\nh({BALL!r})\ndef run():\n    1/0\nrun()\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEMOS)
def test_a_script_of_any_ending_is_loaded_up_to_its_demo(tmp_path, name):
    write(tmp_path, {name: DEMOS[name]})
    recipe = user_recipe(tmp_path, name, LEAK)
    assert voltage_mv(recipe, until="run()")[1800] == ball_mv()
    with pytest.raises(FactoryError, match=r"cell\.until = |ZeroDivisionError"):
        voltage_mv(recipe)
    with pytest.raises(FactoryError, match=r"no line of .* starts with 'go"):
        voltage_mv(recipe, until="go()")
    dataset = factory.generate_dataset(
        recipe, 1, tmp_path / "data", overrides={"cell.until": "run()"}, engine="neuron", workers=1
    )
    assert dataset.metadata["audit"]["loading"][0]["verdict"] == "equal"


def test_of_several_scripts_the_entry_is_the_one_that_the_launcher_names(tmp_path):
    launcher = {"mosinit.hoc": 'load_file("nrngui.hoc")\nload_file("b.hoc")\n'}
    write(tmp_path, launcher | {"a.hoc": BALL, "b.hoc": BALL})
    assert find_entry(tmp_path).name == "b.hoc"
    write(tmp_path, {"mosinit.hoc": 'xbutton("A", "xopen(\\"a.hoc\\")")\nload_file("b.hoc")\n'})
    with pytest.raises(FactoryError, match=r"a\.hoc, b\.hoc"):
        find_entry(tmp_path)


def test_of_several_folders_of_mechanisms_those_that_the_launcher_names_are_taken(tmp_path):
    mods = {f"{name}/{name}.mod": f"NEURON {{ SUFFIX {name} }}" for name in ("one", "two", "old")}
    write(tmp_path, mods | {"cell.hoc": "insert one\ninsert old\n", "mosinit.hoc": ""})
    with pytest.raises(FactoryError, match=r"Set cell\.mechanisms"):
        ModelFiles(tmp_path / "cell.hoc").find_mod_files()
    write(tmp_path, {"mosinit.hoc": "//moddir one two/ ..\r\n"})
    found = ModelFiles(tmp_path / "cell.hoc").find_mod_files()
    assert [path.name for path in found] == ["one.mod", "two.mod"]


def test_a_changed_blue_brain_package_is_not_taken_for_a_stock_one(bbp, tmp_path):
    package = shutil.copytree(bbp / "L5_NGC_bNAC219_1", tmp_path / "package")
    write(package, {"mutant.hoc": 'load_file("init.hoc")\nforall g_pas *= 2\n'})
    message = refusal("simulate", "bbp", f"--set=cell.path={package}", "-o", tmp_path / "t.csv")
    assert "no stock Blue Brain package, since mutant.hoc" in message


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("all_active", "stub_um", "path"), [(False, 1, "model/fit_parameters.json"), (True, 2, "model")]
)
def test_an_allen_model_has_allens_axon(tmp_path, engine, all_active, stub_um, path):
    """Isopotential, so the input resistance counts the soma's sphere and the stub."""
    genome = [
        {"section": s, "name": "g_pas", "value": "1e-3", "mechanism": ""} for s in ("soma", "axon")
    ]
    genome += [gene | {"name": "e_pas", "value": -70} for gene in genome] * all_active
    keys = {"passive": [{"ra": 0.01} | ({} if all_active else {"e_pas": -70})], "genome": genome}
    keys["conditions"] = [{"celsius": 34, "v_init": -70, "erev": []}]
    swc = "1 1 0 0 0 10 -1\n2 2 10 0 0 1 1\n3 2 500 0 0 1 2\n"
    write(tmp_path, {"model/fit_parameters.json": json.dumps(keys), "model/cell.swc": swc})
    resistance_mohm = 1e5 / (np.pi * (400 + 60 * stub_um))
    found_mv = voltage_mv(user_recipe(tmp_path, path, LEAK), engine)
    assert found_mv[1800] == pytest.approx(-70 + 0.3 * resistance_mohm, abs=0.01)


@pytest.mark.slow
def test_a_first_dataset_takes_two_commands(tmp_path):
    write(tmp_path, {"my model/cell.hoc": BALANCED})
    report = run("inspect", "my model", cwd=tmp_path, check=True).stdout
    assert all(
        words in report for words in ("11 °C", "own init()", "IClamp[0]", "vector", "hh, pas")
    )
    write(
        tmp_path,
        {"mine.toml": run("recipes", "--from", "my model", cwd=tmp_path, check=True).stdout},
    )
    run("generate", "mine.toml", "-n", 16, "-o", "data", cwd=tmp_path, check=True)
    with factory.Dataset(tmp_path / "data") as dataset:
        listed = re.findall(r"^#   (\w+)", (tmp_path / "mine.toml").read_text(), re.MULTILINE)
        assert listed == [prior.name for prior in dataset.header.design.parameters]
        assert dataset.header.engine == "vector" and dataset.signal("voltage", slice(16)).max() > 0


def test_simulate_does_not_trust_a_kernel_that_misses_a_played_vector(tmp_path, caplog):
    played = "objref rest\nrest = new Vector(2400, -65)\nrest.fill(-40, 100, 2399)\n"
    played += "rest.play(&soma.e_pas(0.5), 0.025)\n"
    write(tmp_path, {"cell.hoc": BALL + played})
    recipe = user_recipe(tmp_path, "cell.hoc", LEAK)
    np.testing.assert_array_equal(voltage_mv(recipe, "auto"), voltage_mv(recipe, "neuron"))
    assert "differs from NEURON" in caplog.text
    with pytest.raises(FactoryError, match="differs from NEURON"):
        voltage_mv(recipe, "vector")


# Its parts are loaded by names that are made at run time, and execute1() survives their errors.
IN_PARTS = {
    "readme.txt": "",
    "run/main.hoc": BALL
    + 'strdef part\npart = "../parts/leak"\nsprint(part, "xopen(\\"%s.hoc\\")", '
    "part)\nexecute1(part)\n",
    "parts/leak.hoc": "soma insert second\n",
}
SECOND_LEAK = (
    "NEURON { SUFFIX second  NONSPECIFIC_CURRENT i }  ASSIGNED { v  i }\n"
    "BREAKPOINT { i = 1e-4*(v + 65) }\n"
)


def test_an_error_that_the_model_survives_is_named(tmp_path):
    write(tmp_path, IN_PARTS)
    recipe = user_recipe(tmp_path, "run/main.hoc", LEAK)
    with pytest.raises(FactoryError, match=r"in leak\.hoc near line 1, so the cell lacks"):
        voltage_mv(recipe)

    write(tmp_path, {"parts/leak.hoc": "no_such_panel()\n"})
    notes = run("simulate", recipe, "-o", tmp_path / "trace.csv", "--engine=neuron").stderr
    assert re.search(r"went on after the error .* in leak\.hoc near line 1", notes)

    lines = "for i = 1, 20 print i\nno_such_procedure()\n"
    write(tmp_path, {"run/main.hoc": IN_PARTS["run/main.hoc"] + lines})
    with pytest.raises(FactoryError, match=r"The first error was .* in leak\.hoc near line 1"):
        voltage_mv(recipe)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["mosinit.hoc", "channels/mosinit.hoc"])
def test_a_mechanism_that_only_a_part_inserts_is_found(tmp_path, launcher):
    write(tmp_path, IN_PARTS | {launcher: "", "channels/second.mod": SECOND_LEAK})
    found_mv = voltage_mv(user_recipe(tmp_path, "run/main.hoc", LEAK))
    assert found_mv[1800] == pytest.approx(-65 + 0.3 * 1e4 / (8 * np.pi), abs=0.1)


@pytest.mark.slow
def test_a_spare_mechanism_is_compiled_when_the_model_survives_its_absence(tmp_path):
    insert = 'strdef line\nsprint(line, "soma insert %s%s", "sec", "ond")\nexecute1(line)\n'
    write(tmp_path, {"cell.hoc": BALL + insert, "second.mod": SECOND_LEAK})
    found_mv = voltage_mv(user_recipe(tmp_path, "cell.hoc", LEAK))
    assert found_mv[1800] == pytest.approx(-65 + 0.3 * 1e4 / (8 * np.pi), abs=0.1)
