"""Tables that were once misread, and real recordings in CSV. All are read in place."""

import factory
import numpy as np
import pytest
from factory.models import load_recipe
from factory.recordings import Hints, count_sweep_spikes, read_file
from factory.recordings.spike_files import read_spike_times


@pytest.fixture
def cases(shared):
    return shared.parent / "cases"


def stimulus_na(path, **keys):
    (stimulus,) = load_recipe("hh-7", {"stimulus": {"file": path, **keys}}).stimulus
    return stimulus.duration_ms(0.025), stimulus.command(1, 300)


@pytest.mark.parametrize(
    ("name", "keys"), [("savetxt", {}), ("time-in-s", {}), ("pandas-index", {"dt": 10})]
)
def test_a_stimulus_keeps_its_units(cases, name, keys):
    folder = cases / "tables/stimulus-units"
    duration_ms, current_na = stimulus_na(folder / f"{name}.csv", **keys)
    assert (duration_ms, current_na.max()) == pytest.approx((300, 0.15))
    np.testing.assert_allclose(current_na, stimulus_na(folder / "good.csv")[1])


@pytest.mark.parametrize("name", ["pandas-index", "savetxt", "time-V-I"])
def test_a_current_or_a_time_is_no_sweep(cases, name):
    path = cases / f"tables/recording-current-as-sweep/{name}.csv"
    (sweep,) = read_file(path, Hints()).sweeps
    assert (sweep.dt_ms, sweep.voltage_mv[:2].tolist()) == (0.1, [-70, -68.5])
    if name == "pandas-index":
        assert sweep.current_na is None
    else:
        assert sweep.current_na[2:4].tolist() == [-0.05, 0.1]


@pytest.mark.parametrize(
    ("name", "gna_soma"),
    [
        ("name-column", [500, 600, 600]),
        ("notes", [500, 600, 700]),
        ("pandas", [500, 600]),
        ("savetxt", [500, 600]),
    ],
)
def test_every_row_of_a_parameter_table_is_read(cases, name, gna_soma):
    from factory.generate.parameter_table import read_parameter_table
    from factory.models.interface import Parameter

    folder = cases / "tables/parameter-table"
    priors = load_recipe(folder / "recipe.toml").parameters
    parameters = tuple(Parameter(n, "", p.low, p.high, p.low, "uniform") for n, p in priors.items())
    values = read_parameter_table(folder / f"par-{name}.csv", parameters)
    assert values[:, 0].tolist() == gna_soma and values[1, 1:].tolist() == [11, 0.6]


def test_a_dataset_is_generated_from_a_table_with_notes(cases, tmp_path):
    folder = cases / "tables/parameter-table"
    overrides = {"sampling.file": folder / "par-notes.csv"}
    options = {"overrides": overrides, "engine": "neuron", "workers": 1, "audit": 0}
    factory.generate_dataset(folder / "recipe.toml", None, tmp_path, **options)
    assert factory.Dataset(tmp_path).parameters([0, 1, 2])[:, 0].tolist() == [500, 600, 700]


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("nfd-once", ["Tutovi\u00e9", "beta", "gamma"]),
        ("one-and-one-point-zero", ["1"]),
        ("total-row", ["alpha", "beta", "gamma"]),
    ],
)
def test_each_unit_of_a_spike_table_comes_once(cases, name, units):
    path = cases / f"tables/spikes/{name}.csv"
    trains = read_spike_times(path)
    assert list(trains) == units
    rows = len(path.read_text("utf-8").splitlines()) - 1
    assert sum(map(len, trains.values())) == rows - (name == "total-row")


def test_neurons_count_line_is_no_sample(cases):
    (sweep,) = read_file(cases / "recordings/text-neuron-header/neuron_graph.dat", Hints()).sweeps
    assert (sweep.dt_ms, len(sweep.voltage_mv)) == (0.1, 5000)
    assert count_sweep_spikes(sweep.voltage_mv, sweep.dt_ms) == 3


@pytest.mark.parametrize("units", [None, "mV"])
def test_step_sizes_name_the_sweeps_below_them(cases, units):
    path = cases / "recordings/text-steps-as-headings/steps_as_headings.csv"
    sweeps = read_file(path, Hints(units=units)).sweeps
    assert [sweep.name for sweep in sweeps] == ["-50 pA", "100 pA"]
    assert [count_sweep_spikes(sweep.voltage_mv, sweep.dt_ms) for sweep in sweeps] == [0, 3]


def test_a_variable_step_is_resampled(cases):
    (sweep,) = read_file(cases / "recordings/text-variable-step/variable_step.csv", Hints()).sweeps
    assert sweep.duration_ms == pytest.approx(242) and set(sweep.voltage_mv) == {-70}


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
