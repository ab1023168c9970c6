import shutil
import subprocess
import sys

import factory
import numpy as np
import pandas
import pytest
from factory.cells.mechanisms import compile_mechanisms, mod_files_in
from factory.support.files import sha256
from harness import refusal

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_cells_draw_around_their_own_densities_on_a_shared_scale(bbp, shared, tmp_path):
    """Their own values are those of Blue Brain's table. The label is Balewski's u*."""
    cells = {"L5_ChC_cACint209_1": "cACint209", "L5_NGC_bNAC219_1": "bNAC219"}
    overrides = SHORT | {"cell.path": [bbp / name for name in cells]}
    data = factory.generate_dataset("bbp-interneurons", 400, tmp_path / "d", overrides=overrides)
    table = pandas.read_csv(shared / "cells/bbp_etype_densities.csv")
    table = table[(table.region == "somatic") & (table.parameter == "gK_Pstbar_K_Pst")]
    own = np.log10(table[~table.e_type.str.contains("cADpyr|bAC|bIR")].set_index("e_type").value)
    column = [prior.name for prior in data.priors].index("gK_Pstbar_K_Pst_somatic")
    values = data.parameters()[:, column]
    u = np.log10(values) - own[[cells[name] for name in data.variants()]].to_numpy()
    assert -1 <= u.min() < -0.95 and 0.95 < u.max() <= 1
    half_width = 1 + (own.max() - own.min()) / 2
    label = (np.log10(values) - (own.max() + own.min()) / 2) / half_width
    np.testing.assert_allclose(2 * data.priors[column].to_unit(values) - 1, label, atol=1e-9)
    assert data.signals["voltage"].dt_ms == 0.125 and len(data.signals["voltage"].channels) == 3

    run = factory.train(data, tmp_path / "run", epochs=1, width=8, for_recordings=False)
    metrics, found = factory.evaluate(run, resimulate=False), factory.predict(run, data)
    assert len(found.names) == 19 < len(data.priors)
    rows, columns = data.accepted("test"), [p.name in found.names for p in data.priors]
    decades = np.log10(found.estimate[rows] / data.parameters(rows)[:, columns])
    assert metrics["mean_square_on_own_scale"] == pytest.approx(np.mean(decades**2), rel=1e-3)
    assert metrics["mean_square_on_shared_scale"] < metrics["mean_square_on_own_scale"]
