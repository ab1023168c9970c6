"""A cell as several files, a folder or arrays."""

import json

import numpy as np
import pytest
from factory import FactoryError, Sweep, read_recording
from factory.recordings import as_recording, repeats, require_currents
from factory.recordings.file_names import parse_name
from harness import refusal, run
from hypothesis import given
from hypothesis import strategies as st
from recording_files import (
    DT_MS,
    SAMPLES,
    igor_wave,
    measure_na,
    respond_mv,
    step_na,
    write_abf,
    write_csv,
    write_waves,
)


@pytest.fixture
def cell(tmp_path):
    folder = tmp_path / "cell"
    for number, amplitude_na in ((9, -0.1), (10, 0.1), (11, -0.1)):
        write_waves(folder, "IV", number, step_na(amplitude_na, -0.005 * number))
    write_waves(folder, "Spike", 20, step_na(0.3, -0.05), 0.02, (1, 0), spikes_ms=[30])
    return folder


def test_a_folder_of_waves_is_paired_numbered_and_named(cell):
    (cell / "SOURCES.md").write_text("# Cell")
    (cell / "LICENSE.txt").write_text("Licence 4.0, of 2013\n" * 300)
    (cell / "sweeps.csv").write_text("sweep,amplitude\n9,-100\n10,100\n")
    (cell / "._X_IV_ch0_9.ibw").write_bytes(b"\0\5")
    write_csv(cell / "analysis/mean.csv", step_na(0.1))
    recording = read_recording(cell, junction_potential=14)
    assert [sweep.name for sweep in recording] == ["IV 9", "IV 10", "IV 11", "Spike 20"]
    assert [sweep.dt_ms for sweep in recording] == [0.1, 0.1, 0.1, 0.02]
    assert recording[3].path == cell / "X_Spike_ch0_20.ibw"
    assert (recording.junction_mv, recording[0].voltage_mv[0]) == pytest.approx((14, -84))
    np.testing.assert_allclose(recording[3].stimulus_na, step_na(0.3, -0.05), atol=0.002)
    assert [[sweep.number for sweep in group] for group in repeats(recording)] == [
        [9, 11],
        [10],
        [20],
    ]
    notes = " ".join(recording.notes)
    assert "LICENSE.txt was passed over" in notes and "no trace: sweeps.csv" in notes
    assert [sweep.name for sweep in read_recording(cell, sweeps=[20, 9])] == ["Spike 20", "IV 9"]


def test_odd_sweeps_are_passed_over_with_a_note(cell):
    write_waves(cell, "IV", 12, step_na(0.1), channels=(0, None))
    write_waves(cell, "IV", 13, step_na(0.1), channels=(None, 1))
    write_waves(cell, "IV", 14, step_na(0.1), voltage_mv=np.zeros(SAMPLES))
    write_waves(cell, "IV", 15, np.zeros(0), voltage_mv=np.zeros(0))
    command_mv = step_na(10, -70)
    write_waves(cell, "Seal", 16, np.diff(command_mv, prepend=-70) / 10, voltage_mv=command_mv)
    recording = require_currents(read_recording(cell))
    assert [sweep.number for sweep in recording] == [9, 10, 11, 20]
    notes = " ".join(recording.notes)
    for expected in ("X_IV_ch0_12", "no current: IV 13", "aborted: sweep 14", "clamp: sweep 16"):
        assert expected in notes


@pytest.mark.parametrize(
    ("voltage", "current"),
    [
        ("{n}_voltage", "{n}_current"),
        ("Vm{n}", "Im{n}"),
        ("ad1_{n}", "ad0_{n}"),
        ("rec_1_{n}_1", "rec_1_{n}_2"),
        ("B95_Ch3_IDRest_{n}", "B95_Ch0_IDRest_{n}"),
    ],
)
def test_other_ways_to_name_a_pair(tmp_path, voltage, current):
    for number in (3, 4, 12):
        current_na = step_na(0.01 * number)
        for name, values, units in (
            (voltage, respond_mv(current_na), "mV"),
            (current, current_na, "nA"),
        ):
            (tmp_path / f"{name.format(n=number)}.ibw").write_bytes(igor_wave("w", values, units))
    found = {sweep.number: sweep.current_na.max() for sweep in read_recording(tmp_path)}
    assert found == pytest.approx({3: 0.03, 4: 0.04, 12: 0.12})


@given(st.text(max_size=30), st.integers(0, 9), st.integers(0, 9999))
def test_a_name_gives_its_channel_and_number_after_any_prefix(prefix, channel, number):
    name = parse_name(
        f"{''.join(c for c in prefix if not c.isdigit())}_IDrest_ch{channel}_{number}"
    )
    assert (name.protocol, name.channel, name.number) == ("IDrest", channel, number)


def test_a_current_of_another_sweep_is_used_only_when_it_is_named(cell):
    voltage, current = cell / "X_IV_ch1_9.ibw", cell / "X_IV_ch0_10.ibw"
    assert read_recording([voltage, current])[0].current_na is None
    assert read_recording(voltage, current=current)[0].stimulus_na.max() == pytest.approx(
        0.05, abs=0.002
    )


def test_a_second_electrode_must_be_chosen(tmp_path):
    write_waves(tmp_path, "IV", 1, step_na(0.1))
    write_waves(tmp_path, "IV", 1, step_na(0.2), channels=(4, 5))
    with pytest.raises(FactoryError, match="choose with `channel=`"):
        read_recording(tmp_path)
    (sweep,) = read_recording(tmp_path, channel=5)
    assert sweep.stimulus_na.max() == pytest.approx(0.2, abs=0.002)


def test_protocols_may_have_a_folder_and_a_rate_each(tmp_path):
    write_csv(tmp_path / "steps/a.csv", step_na(0.1))
    write_csv(tmp_path / "steps/b.csv", step_na(0))
    write_csv(tmp_path / "ramps/c.csv", np.linspace(0, 0.2, 1000), 0.5)
    found = {sweep.name: sweep.protocol for sweep in read_recording(tmp_path)}
    assert found == {"a": "step 50-250 ms", "b": "step 50-250 ms", "c": "ramp 0-500 ms"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("b.csv", {"dt_ms": 0.2}, "different sampling rates"),
        ("b.csv", {"dt_ms": 0.2, "current_na": step_na(0.1)[::2]}, "different sampling rates"),
        ("b.csv", {"voltage": ("V", 1e-3)}, "in V and .* in mV"),
        ("b.csv", {"voltage": ("mV", 1e-3)}, "in V|units must be wrong"),
        ("b.csv", {"voltage": ("mV", 1e3)}, "units must be wrong"),
        ("b.csv", {"voltage": ("mV", 2)}, "the units of one are wrong"),
        ("b.csv", {"voltage": ("mV", 10)}, "units must be wrong"),
        ("b.csv", {"current": ("nA", 1000)}, "units must be wrong"),
        ("b.csv", {"current": ("pA", 1)}, "units must be wrong"),
        ("b.csv", {"rest_mv": -40}, "no holding current explains"),
        ("cell2.csv", {}, "By their names"),
    ],
)
def test_files_that_cannot_be_of_one_cell_are_refused(tmp_path, name, options, message):
    write_csv(tmp_path / "cell1.csv", step_na(0.1))
    write_csv(tmp_path / name, **{"current_na": step_na(0.1)} | options)
    with pytest.raises(FactoryError, match=message) as error:
        read_recording(tmp_path)
    assert name in str(error.value)


def test_a_holding_current_may_move_the_rest(tmp_path):
    write_csv(tmp_path / "a.csv", step_na(0.1))
    write_csv(tmp_path / "b.csv", step_na(0.1, -0.25), rest_mv=-95)
    assert len(read_recording(tmp_path)) == 2


@pytest.mark.parametrize(
    ("folder", "number", "options", "message"),
    [
        ("cell", 30, {"dt_ms": 0.25}, "both are of the protocol 'IV'"),
        ("cell", 30, {"created": 3_300_000_000}, "was recorded on"),
        ("other", 9, {}, "both have a X_IV_ch0_9.ibw"),
        ("other", 30, {}, "both hold the protocol 'IV'"),
    ],
)
def test_waves_of_two_cells_are_refused(cell, folder, number, options, message):
    write_waves(cell.parent / folder, "IV", number, step_na(0.1), **options)
    with pytest.raises(FactoryError, match=message):
        read_recording(cell.parent)


def test_a_voltage_and_its_current_must_have_one_rate(cell):
    write_waves(cell, "IV", 9, step_na(0.1), 0.2, channels=(0, None))
    with pytest.raises(FactoryError, match=r"every 0.1 ms, but its current, .*_9.ibw, every 0.2"):
        read_recording(cell)


def test_what_cannot_be_fitted_is_refused_with_its_cause(tmp_path):
    def refused(source, message):
        with pytest.raises(FactoryError, match=message):
            require_currents(as_recording(source))

    refused(tmp_path, "holds no recording")
    refused(
        [write_csv(tmp_path / "a.csv", step_na(0.1)), tmp_path / "b.csv"], "b.csv does not exist"
    )
    refused(write_csv(tmp_path / "a.csv", step_na(0.1), current=None), "holds no injected current")
    refused(write_csv(tmp_path / "a.csv", step_na(0.1), current=("pA", 0)), "holds no stimulus")
    refused({"voltage": np.full(SAMPLES, -70), "current": step_na(0.1), "dt": 1}, "no usable sweep")
    refused({"voltage": np.full((2, SAMPLES), np.nan), "dt": 1}, "no usable sweep")
    for number in (1, 2):
        write_waves(tmp_path / "currents", "IV", number, step_na(0.1), channels=(0, None))
    refused(tmp_path / "currents", "holds a current and no voltage")


def test_arrays_and_sweeps_are_checked_and_named_as_files_are():
    currents_na = np.array([step_na(0.1), step_na(0.1), step_na(0.102)])
    voltages_mv = np.array([respond_mv(current_na) for current_na in currents_na])
    forms = [
        {"voltage": voltages_mv, "current": currents_na, "dt": DT_MS},
        [
            {"voltage": v.tolist(), "current": i, "dt": DT_MS}
            for v, i in zip(voltages_mv, currents_na, strict=True)
        ],
        [Sweep(n, DT_MS, voltages_mv[n], currents_na[n]) for n in range(3)],
    ]
    for form in forms:
        recording = as_recording(form, junction_potential=10)
        assert [sweep.name for sweep in recording] == ["sweep 0", "sweep 1", "sweep 2"]
        assert [len(group) for group in repeats(recording)] == [2, 1]
        again = as_recording(recording, junction_potential=10)
        assert again[0].voltage_mv[0] == -80 and again[0].protocol == "step 50-250 ms"
    with pytest.raises(FactoryError, match="subtracted from this recording already"):
        as_recording(recording, junction_potential=14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"voltage": respond_mv(step_na(0.1)) / 1000}, "Give the voltage in mV"),
        ({"current": step_na(100)}, "may be in pA"),
        ({"current": step_na(1e-10)}, "may be in nA or A"),
        ({"current": step_na(0.1)[1:]}, "a current for each sample"),
        ({"voltage": np.zeros((SAMPLES, 2))}, r"must be \(samples\) or \(sweeps, samples\)"),
        ({"voltage": [[1, 2], [3]]}, "array of real numbers"),
        ({"dt": -1}, "positive number"),
        ({"dt": 1e-4}, "in seconds"),
        ({"dt": None}, "lack 'dt'"),
        ({"curent": 1}, "Did you mean 'current'"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    arrays = {"voltage": respond_mv(step_na(0.1)), "current": step_na(0.1), "dt": DT_MS}
    with pytest.raises(FactoryError, match=message):
        as_recording(arrays | change)


def test_repeats_of_a_fluctuating_current_are_found():
    noises_na = 0.2 * np.random.default_rng(0).normal(size=(2, SAMPLES))
    currents_na = [measure_na(noises_na[n % 2], seed=n) for n in range(4)] + [1.5 * noises_na[0]]
    voltages_mv = [respond_mv(current_na) for current_na in currents_na]
    recording = as_recording({"voltage": voltages_mv, "current": currents_na, "dt": DT_MS})
    assert [[s.number for s in group] for group in repeats(recording)] == [[0, 2], [1, 3], [4]]


def test_sweeps_that_differ_only_in_their_level_are_no_repeats():
    ramp_na = np.linspace(0, 0.01, SAMPLES)
    currents_na = [ramp_na, ramp_na + 0.01, step_na(0, 0.1), step_na(0, 0.2)]
    currents_na += [step_na(0.2, -0.05), step_na(0.2, -0.06)]
    voltages_mv = [respond_mv(current_na) for current_na in currents_na]
    recording = as_recording({"voltage": voltages_mv, "current": currents_na, "dt": DT_MS})
    assert [len(group) for group in repeats(recording)] == [1, 1, 1, 1, 2]


def test_a_voltage_clamp_file_is_not_taken_for_the_current_of_another(tmp_path):
    write_abf(tmp_path / "steps.abf", [("mV", [respond_mv(step_na(0.1))])], output_units="mV")
    write_abf(tmp_path / "seal.abf", [("nA", [measure_na(step_na(0.3))])], output_units="mV")
    recording = read_recording(tmp_path)
    assert [sweep.current_na for sweep in recording] == [None]
    assert "voltage clamp" in recording.notes[-1]


@pytest.mark.slow
def test_inspect_takes_a_folder_or_files(cell, tmp_path):
    summary = json.loads(run("inspect", cell, "--json", "-o", tmp_path / "cell.png").stdout)
    assert summary["sweeps"] == [9, 10, 11, 20] and summary["spikes"] == [0, 0, 0, 1]
    assert summary["repeats"] == [["IV 9", "IV 11"]]
    assert (tmp_path / "cell.png").read_bytes().startswith(b"\x89PNG")
    assert "IV 10" in run("inspect", *cell.glob("*_10.ibw")).stdout
    assert "gone.ibw does not exist" in refusal("inspect", cell, cell / "gone.ibw")
