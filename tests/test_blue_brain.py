import shutil
import subprocess
import sys

import factory
import numpy as np
import pytest
from conftest import refusal
from factory.cells.mechanisms import compile_mechanisms, mod_files_in
from factory.support.files import sha256

PYRAMID, SMALL = "L5_TTPC1_cADpyr232_1", "L5_DBC_bAC217_1"
SHORT = {"duration": 40, "stimulus.start": 2}


def contents(folder):
    return {path: path.is_file() and sha256(path) for path in folder.rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["L5_[DU]*", pytest.param("*", marks=pytest.mark.exhaustive)])
def test_packages_run_on_both_engines_untouched(bbp, tmp_path, pattern):
    """An interneuron and a pyramidal cell, or all thirteen."""
    before, cells = contents(bbp), sorted(bbp.glob(pattern))
    dataset = factory.generate_dataset(
        "bbp", len(cells), tmp_path, overrides=SHORT | {"cell.path": cells}, engine="vector"
    )
    assert contents(bbp) == before
    assert dataset.variants() == [path.name for path in cells]
    audit = dataset.metadata["audit"]
    assert audit["rows"] == len(cells) > 1 and audit["signals"]["voltage"]["worst_rms"] < 0.05
    assert len(dataset.accepted()) >= 10 * len(cells) // 13
    # A pyramidal cell's own channel is held at its base value in the interneurons' rows.
    column = [prior.name for prior in dataset.priors].index("gImbar_Im_apical")
    varied = dataset.parameters()[:, column] != 1
    assert varied.tolist() == ["cADpyr" in name for name in dataset.variants()]


def test_conductances_are_those_of_the_published_model(bbp, tmp_path):
    overrides = SHORT | {"cell.path": bbp / PYRAMID, "conductances.exclude": ["gSK_E2*_somatic"]}
    dataset = factory.generate_dataset("bbp", 1, tmp_path, overrides=overrides, audit=1)
    assert dataset.metadata["audit"]["signals"]["voltage"]["worst_rms"] < 0.05
    priors = dataset.priors
    by_name = {prior.name: prior for prior in priors}
    assert len(priors) == 17  # of the thesis's 18
    sodium = by_name["gNaTa_tbar_NaTa_t_axonal"]
    assert (sodium.low, sodium.base, sodium.high) == pytest.approx((0.3137968, 3.137968, 31.37968))
    assert (sodium.units, sodium.prior) == ("S/cm2", "log-uniform")


PLAIN_NEURON = """
import sys, numpy
from neuron import h
h.nrn_load_dll(sys.argv[1])
h("begintemplate ProbAMPANMDA_EMS\\nendtemplate ProbAMPANMDA_EMS")
h("begintemplate ProbGABAAB_EMS\\nendtemplate ProbGABAAB_EMS")
for name in ("stdrun.hoc", "import3d.hoc", "constants.hoc", "template.hoc"):
    h.load_file(name)
cell = h.bAC217_L5_DBC_4765d943f4(0)
for section in [*cell.basal, *cell.apical]:
    for segment in section:
        segment.gIhbar_Ih *= 3
clamp = h.IClamp(cell.soma[0](0.5))
clamp.delay, clamp.dur, clamp.amp = 2, 100, 0.3
record = h.Vector().record(cell.soma[0](0.5)._ref_v)
h.tstop = 40
h.run()
numpy.save(sys.argv[2], record.as_numpy())
"""


@pytest.mark.slow
def test_the_cell_is_the_package_with_its_gradient_scaled(bbp, tmp_path):
    inserted = (bbp / SMALL / "biophysics.hoc").read_text().split()
    files = [path for path in mod_files_in(bbp / SMALL / "mechanisms") if path.stem in inserted]
    arguments = [compile_mechanisms(files).binary, tmp_path / "plain.npy"]
    subprocess.run([sys.executable, "-c", PLAIN_NEURON, *arguments], cwd=bbp / SMALL, check=True)
    step = {"kind": "step", "start": 2, "amplitude": 0.3}
    overrides = {"cell.path": bbp / SMALL, "duration": 40, "stimulus": step}
    name = "gIhbar_Ih_dendritic"
    priors = factory.generate_dataset("bbp", 1, tmp_path / "d", overrides=overrides, audit=0).priors
    tripled = {name: 3 * next(prior.base for prior in priors if prior.name == name)}

    def ours(**changes):
        changed = overrides | {key.replace("_", "."): value for key, value in changes.items()}
        return factory.simulate("bbp", tripled, overrides=changed, engine="neuron")[
            "voltage"
        ].values[0]

    plain = np.load(tmp_path / "plain.npy")[:1600]
    assert plain.max() > 0
    np.testing.assert_allclose(ours(), plain, atol=1e-3)
    assert np.abs(ours(conductances_gradients="erase") - plain).max() > 0.1
    assert np.abs(ours(cell_axon="full") - plain).max() > 1


@pytest.mark.slow
def test_a_stimulus_file_sets_the_duration(bbp, shared, tmp_path):
    overrides = {"cell.path": bbp / SMALL, "stimulus.file": shared / "cells/chirp16a.csv"}
    overrides |= {"stimulus.dt": 0.025, "stimulus.scale": 0.5}
    dataset = factory.generate_dataset("bbp", 1, tmp_path, overrides=overrides, audit=0)
    expected = 0.5 * np.loadtxt(shared / "cells/chirp16a.csv")
    np.testing.assert_array_equal(dataset.constant("stimulus")[0], expected)
    assert dataset.signals["voltage"].samples == len(expected)


def test_a_missing_mod_file_is_named(bbp, tmp_path):
    shutil.copytree(bbp / SMALL, tmp_path / "cell", ignore=shutil.ignore_patterns("SK_E2.mod"))
    message = refusal(
        "generate", "bbp", "--set", f"cell.path={tmp_path}/cell", "-n", 1, "-o", tmp_path / "d"
    )
    assert "SK_E2.mod" in message and not (tmp_path / "d").exists()
