"""Both engines against the traces of the authors' own code, and against each other."""

import factory
import numpy as np
import pytest
from factory.signals import find_spikes

COLUMNS = {
    "izhikevich": ("izhikevich", None),
    "ball_stick": ("hh-7", None),
    "two_dendrite": ("hh-10", None),
    "mainen_j4a": ("mainen-10", "mainen_j4a.swc"),
    "mainen_j7": ("mainen-10", "mainen_j7.swc"),
}


@pytest.mark.parametrize("engine", ["neuron", "vector"])
@pytest.mark.parametrize("column", COLUMNS)
def test_base_values_give_the_published_trace(shared, column, engine):
    table = np.genfromtxt(shared / "cells/reference_traces_chirp23a.csv", delimiter=",", names=True)
    preset, morphology = COLUMNS[column]
    overrides = {"cell.morphology": shared / "cells" / morphology} if morphology else {}
    ours = factory.simulate(preset, overrides=overrides, engine=engine)["voltage"].values[0]
    spikes, expected = (find_spikes(trace, 20)[1] * 0.02 for trace in (ours, table[column]))
    assert len(spikes) == len(expected) > 0
    assert np.abs(spikes - expected).max() <= 0.1
    assert ours[5500] == pytest.approx(table[column][5500], abs=0.02)
    if engine == "neuron" and not morphology:
        np.testing.assert_allclose(ours, table[column], atol=1e-3)


@pytest.mark.parametrize(
    ("preset", "rows"), [("izhikevich", 48), ("hh-7", 24), ("hh-10", 16), ("mainen-10", 4)]
)
def test_engines_agree_on_random_rows(tmp_path, preset, rows):
    ours, neuron = (
        factory.generate_dataset(preset, rows, tmp_path / engine, engine=engine, audit=0)
        for engine in ("vector", "neuron")
    )
    rms_mv = np.sqrt(np.mean((ours.signal("voltage") - neuron.signal("voltage")) ** 2, axis=(1, 2)))
    assert np.median(rms_mv) < 0.05
    np.testing.assert_array_equal(ours.summary("spike_count"), neuron.summary("spike_count"))
    np.testing.assert_array_equal(ours.status(), neuron.status())
    assert ours.summary("spike_count").std() > 0
