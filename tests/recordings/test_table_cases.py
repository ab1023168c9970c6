"""Real recordings in CSV, and tables that are easily misread."""

import factory
import numpy as np
import pytest
from factory.models import load_recipe
from factory.recordings import Hints, read_file


def stimulus_na(path, **keys):
    (stimulus,) = load_recipe("hh-7", {"stimulus": {"file": path, **keys}}).stimulus
    return stimulus.duration_ms(0.025), stimulus.command(1, 300)


@pytest.mark.parametrize(
    ("name", "dt_ms", "count"),
    [
        ("incf-2007-a/stimulus_05.csv", 0.2, 4),
        ("olm-skinner/cell2.csv", 0.05, 6),
        ("eyal-human-passive/0603_cell08_-50pA.csv", 0.02, 1),
    ],
)
def test_real_neurons_have_each_voltage_with_its_current(shared, name, dt_ms, count):
    columns = np.loadtxt(shared / "neurons" / name, delimiter=",", skiprows=1).T
    sweeps = read_file(shared / "neurons" / name, Hints()).sweeps
    assert [sweep.dt_ms for sweep in sweeps] == [dt_ms] * count
    np.testing.assert_array_equal([s.voltage_mv for s in sweeps], columns[1 : count + 1])
    np.testing.assert_allclose([s.current_na for s in sweeps], columns[count + 1 :] / 1000)


def test_what_simulate_writes_is_a_recording_of_its_voltages(tmp_path):
    from factory.cli.simulate import simulate

    settings = ['record.sites=["soma","dend(0.8)"]', "record.contacts=[[30,0,0]]", "duration=20"]
    simulate("hh-7", tmp_path / "trace.csv", engine="neuron", settings=settings)
    columns = np.loadtxt(tmp_path / "trace.csv", delimiter=",", skiprows=1).T
    sweeps = read_file(tmp_path / "trace.csv", Hints()).sweeps
    assert len(columns) == 4
    np.testing.assert_array_equal([sweep.voltage_mv for sweep in sweeps], columns[1:3])


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_point_that_may_mark_thousands_is_refused(tmp_path, separator):
    def read(*cells):
        rows = [f"{100 * row}{separator}{cell}" for row, cell in enumerate(cells)]
        (tmp_path / "i.csv").write_text("\n".join([f"t (ms){separator}I (pA)", *rows]))
        return stimulus_na(tmp_path / "i.csv")[1].max()

    with pytest.raises(factory.FactoryError, match=r"line 3, column 2: '1\.200' has a point"):
        read("0", "1.200", "0")
    assert read("0.000", "120.500", "0.000") == read("0", "120.5", "0") == pytest.approx(0.1205)


def test_a_numbered_current_is_not_given_to_a_voltage_of_another_number(tmp_path):
    rows = [f"{row / 10},-7{row},-6{row},{50 * (row > 4)}" for row in range(10)]
    lines = ["```", "t (ms),V1 (mV),V2 (mV),I2 (pA)", *rows, "```"]
    (tmp_path / "cell.csv").write_text("\n".join(lines))
    first, second = read_file(tmp_path / "cell.csv", Hints())
    assert first.current_na is None and second.current_na.max() == 0.05
