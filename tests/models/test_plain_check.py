"""The comparison with a model run the plain way, which sees faults of loading."""

import json

import factory
import pytest
from factory import FactoryError
from factory.models.cell import plain_check
from harness import MODELS, refusal, run, user_recipe

CELL = """create soma, dend
access soma
soma { L = 25  diam = 25  insert hh }
dend { L = 200  diam = 2  nseg = 3  insert pas  e_pas = -65 }
connect dend(0), soma(1)
objref demo
demo = new IClamp(0.5)
{ demo.dur = 100  demo.amp = 0.2 }
proc init() { celsius = 12  dend.g_pas = 2e-4  finitialize(-70) }
"""
SODIUM = 'na = { targets = "somatic.hh.gnabar", mode = "scale", low = 0.8, high = 1.5 }'
LEAK = 'leak = { targets = "dend.pas.g", low = 1e-4, high = 4e-4 }'


@pytest.fixture
def generate(tmp_path):
    def generate(cell=CELL, parameters=SODIUM, name="cell.hoc", rows=1, **options):
        (tmp_path / name).write_text(f"{cell}\n{'#' if '.py' in name else '//'} {tmp_path}\n")
        recipe = user_recipe(tmp_path, name, parameters)
        dataset = factory.generate_dataset(
            recipe, rows, tmp_path / "data", engine="neuron", workers=1, **options
        )
        return dataset.metadata["audit"].get("loading")

    return generate


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """Runs code in each new process, once that has imported a module of the loader."""

    def plant(module, code):
        (tmp_path / "site").mkdir()
        (tmp_path / "site/sitecustomize.py").write_text(
            "import importlib.machinery as m\n"
            "run = m.SourceFileLoader.exec_module\n"
            "def planting(loader, module):\n"
            "    run(loader, module)\n"
            f"    if module.__name__ == 'factory.{module}':\n"
            f"        exec({code!r}, vars(module))\n"
            "m.SourceFileLoader.exec_module = planting\n"
        )
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=":")

    return plant


@pytest.mark.slow
def test_a_dataset_records_the_comparison_and_makes_it_once(generate, monkeypatch):
    (finding,) = generate()
    found = finding["engines"]["neuron"]
    assert finding["verdict"] == "equal" and found["rms_mv"] < 1e-3 and found["spikes"] > 0
    monkeypatch.setattr(plain_check, "run_plainly", None)
    assert generate(rows=2) == [finding]


@pytest.mark.parametrize(
    ("module", "fault"),
    [
        ("engines.neuron.host", "NeuronHost._find_own_start = lambda _: None"),
        *(
            pytest.param(*planted, marks=pytest.mark.slow)
            for planted in [
                ("engines.neuron.cell.electrodes", "switch_off_clamps = lambda *_: []"),
                ("engines.neuron.cell.targets", "Target.holders = lambda t: [t.places[0](0.5)]"),
            ]
        ),
    ],
    ids=["init() is ignored", "a clamp stays on", "a parameter reaches one segment"],
)
def test_a_planted_fault_of_loading_stops_the_run(generate, plant, tmp_path, module, fault):
    plant(module, fault)
    capacitance = 'c = { targets = "dend.cm", low = 1, high = 3 }'
    with pytest.raises(FactoryError, match="different from its own files in plain NEURON"):
        generate(parameters=capacitance)
    assert not (tmp_path / "data").exists()


@pytest.mark.slow
def test_what_init_overwrites_is_left_out_and_named(generate):
    (finding,) = generate(parameters=f"{SODIUM}\n{LEAK}", overrides={"cell.celsius": 20})
    assert (finding["verdict"], finding["left_out"]) == ("equal", ["cell.celsius", "leak"])


@pytest.mark.slow
def test_a_model_that_does_not_run_by_itself_is_no_pass(generate, caplog):
    assert generate(CELL + "quit()\n", audit=0) is None
    (finding,) = generate(CELL + "quit()\n", rows=2)
    assert finding["verdict"] == "not judged" and "NEURON exited" in finding["reason"]
    assert "not judged against its own files" in caplog.text


@pytest.mark.slow
def test_a_model_that_is_built_at_random_is_not_condemned(generate):
    cell = """import random
from neuron import h
soma = h.Section(name="soma")
soma.insert("hh")
soma.el_hh = random.uniform(-1000, -100)
"""
    (finding,) = generate(cell, name="cell.py")
    assert finding["verdict"] == "not judged" and "random" in finding["reason"]


@pytest.mark.slow
def test_a_start_that_depends_on_earlier_runs_is_said_to():
    (finding,) = plain_check.check_model(MODELS / "faulty", None)  # it counts its starts
    assert finding.verdict == "not judged" and "like the second" in finding.reason


@pytest.mark.slow
def test_the_command_takes_a_model_or_a_recipe(tmp_path, plant):
    (tmp_path / "cell.hoc").write_text(CELL)
    (finding,) = json.loads(run("inspect", tmp_path / "cell.hoc", "--check", "--json").stdout)
    assert finding["verdict"] == "equal" and list(finding["engines"]) == ["neuron", "vector"]
    plant("engines.neuron.cell.electrodes", "switch_off_clamps = lambda *_: []")
    recipe = user_recipe(tmp_path, "cell.hoc", SODIUM)
    assert "Not as in plain NEURON: cell" in refusal("inspect", recipe, "--check")
    assert "no cell.path" in refusal("inspect", "hh-7", "--check")


@pytest.mark.slow
def test_a_blue_brain_package_equals_its_own_template(bbp):
    (finding,) = plain_check.check_model(bbp / "L5_NGC_bNAC219_1", None)
    assert finding.verdict == "equal" and finding.engines["vector"].spikes > 0
