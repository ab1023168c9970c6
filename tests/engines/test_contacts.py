"""A cell's extracellular spike, on both engines, against LFPy on the same cell."""

import subprocess
import sys

import factory
import numpy as np
import pytest
from harness import user_recipe

CELL = """
create soma, dend[3]
soma { pt3dadd(90, 0, 0, 20)  pt3dadd(110, 0, 0, 20) }
dend[0] { pt3dadd(110, 0, 0, 3)  pt3dadd(200, 30, 0, 3)  pt3dadd(260, 0, 40, 2)  nseg = 9 }
dend[1] { pt3dadd(260, 0, 40, 1)  pt3dadd(300, 90, 40, 1)  nseg = 5 }
dend[2] { pt3dadd(260, 0, 40, 1)  pt3dadd(330, -50, 0, 1)  nseg = 3 }
connect dend[0](0), soma(1)
connect dend[1](0), dend[0](1)
connect dend[2](0), dend[0](1)
forall { insert hh  Ra = 100 }
"""
CONTACTS = [[0, 25, 0], [60, -20, 10], [200, 0, 100]]
LFPY = f"""
import sys, LFPy, numpy
cell = LFPy.Cell(sys.argv[1], nsegs_method=None, v_init=-65, dt=0.025, tstop=60, celsius=6.3)
LFPy.StimIntElectrode(cell, 0, pptype="IClamp", amp=0.3, delay=5, dur=45)
probe = LFPy.LineSourcePotential(cell, *numpy.array({CONTACTS}, float).T, sigma=0.3)
cell.simulate(probes=[probe])
numpy.save(sys.argv[2], probe.data)
"""


@pytest.fixture
def recipe(tmp_path):
    (tmp_path / "cell.hoc").write_text(CELL)
    parameter = 'ra = { targets = "all.Ra", low = 50, high = 200, base = 100 }'
    return user_recipe(tmp_path, "cell.hoc", parameter, f"record.contacts = {CONTACTS}")


@pytest.mark.slow
def test_a_spikes_waveform_is_lfpys(recipe, tmp_path):
    subprocess.run(
        [sys.executable, "-c", LFPY, tmp_path / "cell.hoc", tmp_path / "lfpy.npy"], check=True
    )
    expected = np.load(tmp_path / "lfpy.npy")[:, 1:2400]
    assert np.ptp(expected[0]) > 0.005  # it spikes
    for engine, share in (("neuron", 1e-5), ("vector", 5e-3)):
        ours = factory.simulate(recipe, engine=engine)["extracellular"].values[:, 1:]
        assert (np.abs(ours - expected).max(axis=1) < share * np.ptp(expected, axis=1)).all()


def test_contacts_are_stored_cut_and_audited(recipe, tmp_path):
    overrides = {"record.contact_radius": 10, "record.window": [4, 30], "record.downsample": 2}
    dataset = factory.generate_dataset(
        recipe, 9, tmp_path / "d", overrides=overrides, audit=3, workers=1
    )
    assert dataset.signal("extracellular").shape == (9, 3, 520)
    assert dataset.signal("voltage").shape == (9, 1, 520)
    worst = dataset.metadata["audit"]["signals"]["extracellular"]["worst_rms"]
    assert worst < 0.005 * dataset.signal("extracellular")[:, 0].std()


def test_a_cell_without_a_membrane_is_refused():
    with pytest.raises(factory.FactoryError, match="no membrane currents"):
        factory.simulate("izhikevich", overrides={"record.contacts": CONTACTS})
