"""Each format, on files that the tests write."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
import recording_files as files
from factory import FactoryError, read_recording
from factory.models import load_recipe
from factory.recordings import count_sweep_spikes, summarise
from hypothesis import given
from hypothesis import strategies as st
from recording_files import DT_MS, SAMPLES, measure_na, respond_mv, step_na
from scipy.io import savemat

CURRENTS_NA = np.array([step_na(-0.05), step_na(0.2)])
VOLTAGES_MV = np.array(
    [respond_mv(CURRENTS_NA[0]), respond_mv(CURRENTS_NA[1], spikes_ms=[90, 160])]
)
TIME_MS = DT_MS * np.arange(SAMPLES)
LEAD = SAMPLES // 64  # Clampex holds for this long before the first epoch


def write_pxp(path, voltages_mv, currents_na):
    waves = [("gains", [1, 2], ""), ("fit_result", np.ones(200), "Hz")]
    for number, (voltage_mv, current_na) in enumerate(zip(voltages_mv, currents_na, strict=True)):
        waves += [(f"Im_{number}", current_na * 1e-9, "A"), (f"Vm_{number}", voltage_mv, "mV")]
    files.write_pxp(path, waves)


WRITERS = {
    "cell.atf": files.write_atf,
    "atf.txt": files.write_atf,
    "commas.atf": lambda path, v, i: files.write_atf(path, v, i, ","),
    "cell.wcp": files.write_wcp,
    "cell.edr": files.write_edr,
    "cell.smr": files.write_smr,
    "cell.axgx": files.write_axgx,
    "cell.pxp": write_pxp,
    "cell.abf": lambda path, v, i: files.write_abf(path, [("nA", i), ("mV", v)], output_units="mV"),
    "cell.npz": lambda path, v, i: np.savez(path, voltage=v, current_nA=i, dt=DT_MS),
    "times.mat": lambda path, v, i: savemat(path, {"V": v.T, "I_pA": 1000 * i.T, "t": TIME_MS}),
    "struct.mat": lambda path, v, i: savemat(
        path, {"cell": {"Vm": v / 1000, "Iinj": i * 1e-9, "Fs": 1e4, "amps": [1, 2, 3], "id": "c7"}}
    ),
    "structs.mat": lambda path, v, i: savemat(
        path, {"sweeps": [{"V_mV": v[n], "I_nA": i[n], "t_ms": TIME_MS} for n in range(2)]}
    ),
    "hdf5.mat": lambda path, v, i: files.write_mat_hdf5(path, {"V_mV": v, "I_nA": i, "dt_s": 1e-4}),
    "cells.mat": lambda path, v, i: files.write_mat_hdf5(
        path, {"V_mV": list(v), "I_nA": list(i), "dt_ms": DT_MS}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_sweeps(tmp_path, name):
    WRITERS[name](tmp_path / name, VOLTAGES_MV, CURRENTS_NA)
    recording = read_recording(tmp_path / name)
    count = 1 if name.endswith(".edr") else 2
    assert [sweep.number for sweep in recording] == list(range(count))
    assert [sweep.dt_ms for sweep in recording] == pytest.approx([DT_MS] * count)
    np.testing.assert_allclose([s.voltage_mv for s in recording], VOLTAGES_MV[:count], atol=0.01)
    np.testing.assert_allclose([s.current_na for s in recording], CURRENTS_NA[:count], atol=1e-4)
    assert {sweep.protocol for sweep in recording} == {"step 50-250 ms"}
    assert summarise(recording)["spikes"] == [0, 2][:count]


def test_spaces_at_the_ends_of_an_atf_files_lines_change_nothing(tmp_path):
    path = tmp_path / "cell.atf"
    files.write_atf(path, VOLTAGES_MV, CURRENTS_NA)
    path.write_text(path.read_text().replace("\n", " \n"))
    np.testing.assert_allclose([s.current_na for s in read_recording(path)], CURRENTS_NA)


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for name, write in WRITERS.items():
        write(folder / name, VOLTAGES_MV, CURRENTS_NA)
    return folder


@given(name=st.sampled_from(list(WRITERS)), kept=st.floats(0, 0.45))
def test_a_cut_file_is_refused_or_read_right(whole_files, tmp_path_factory, name, kept):
    content = (whole_files / name).read_bytes()
    path = tmp_path_factory.mktemp("cut") / name
    path.write_bytes(content[: int(kept * len(content))])
    try:
        sweep = read_recording(path)[0]
    except FactoryError as error:
        assert name in str(error)
    else:  # the last line of a text may have lost digits
        found_mv = sweep.voltage_mv[:-1]
        np.testing.assert_allclose(found_mv, VOLTAGES_MV[0, : len(found_mv)], atol=0.01)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cell.dat", b"DAT2\0\0\0\0v2x90", "HEKA PatchMaster file, and that format is not read"),
        ("cell.xlsx", b"PK", "spreadsheet, and that format is not read"),
        ("cell.pkl", b"\x80", "pickle"),
        ("cell.atf", b"time,V\n0,1\n", "no ATF file"),
    ],
)
def test_an_unread_format_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    for source in (tmp_path / name, tmp_path):
        with pytest.raises(FactoryError, match=message):
            read_recording(source)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"V": VOLTAGES_MV}, "Give the sampling interval"),
        ({"V": VOLTAGES_MV, "fs": 10}, "units of fs = 10 are unknown"),
        ({"V": VOLTAGES_MV, "fs": 1e4, "dt": 0.05}, "different sampling rates"),
        ({"gain": 3}, "holds no array of samples"),
    ],
)
def test_matlab_variables_that_settle_nothing_are_refused(tmp_path, variables, message):
    savemat(tmp_path / "cell.mat", variables)
    with pytest.raises(FactoryError, match=message):
        read_recording(tmp_path / "cell.mat")


def abf_of(path, currents_na, channels=("mV",), **options):
    signals = {
        "mV": [respond_mv(current_na) for current_na in currents_na],
        "pA": [1000 * measure_na(current_na) for current_na in currents_na],
    }
    return files.write_abf(path, [(units, signals[units]) for units in channels], **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"user_list": (22, "-50, 25, 300")}, [step_na(-0.05), step_na(0.025), step_na(0.3)]),
        ({"user_list": (22, "-50, 25")}, [step_na(-0.05), step_na(0.025), step_na(0.025)]),
        (
            {"user_list": (32, "100,700")},
            [step_na(0.1, on=slice(500, 600)), step_na(0.11, on=slice(500, 1200))],
        ),
        ({"user_list": (7, "1,2")}, [step_na(0.1), step_na(0.11)]),  # the pause between sweeps
    ],
)
def test_an_abf_command_follows_its_user_list(tmp_path, options, expected):
    epochs = [(0, 0, 500 - LEAD), (100, 10, 2000)]
    path = abf_of(tmp_path / "cell.abf", expected, epochs=epochs, **options)
    np.testing.assert_allclose([sweep.current_na for sweep in read_recording(path)], expected)
    (stimulus,) = load_recipe("hh-7", {"stimulus": {"file": path, "sweep": 1}}).stimulus
    np.testing.assert_allclose(stimulus.command(DT_MS, SAMPLES), expected[1])


def test_an_unreadable_user_list_gives_no_current_rather_than_a_wrong_one(tmp_path):
    path = abf_of(tmp_path / "a.abf", CURRENTS_NA, epochs=[(9, 0, 99)], user_list=(21, "x"))
    recording = read_recording(path)
    assert recording[0].current_na is None and "user list" in recording.notes[0]


def test_an_abf_1_command_has_its_holding_level_and_its_trains(tmp_path):
    expected = np.full(SAMPLES, -0.02)
    for start in range(LEAD, LEAD + 1000, 250):
        expected[start : start + 20] = 0.5
    path = abf_of(tmp_path / "a.abf", [expected], epochs=[(500, 0, 1000, 250, 20)], holding=-20)
    np.testing.assert_allclose(read_recording(path)[0].current_na, expected)


def test_a_measured_current_overrules_a_wrong_command(tmp_path):
    epochs = [(0, 0, 500 - LEAD), (400, 0, 2000)]
    recording = read_recording(abf_of(tmp_path / "a.abf", CURRENTS_NA, ("pA", "mV"), epochs=epochs))
    np.testing.assert_allclose([s.stimulus_na for s in recording], CURRENTS_NA, atol=0.002)
    assert "differs from channel 0" in recording.notes[-1]


def test_the_channel_is_chosen_by_what_it_holds(tmp_path):
    trigger = np.tile(step_na(50.0, 0.1), (2, 1))
    channels = [("mV", trigger), ("nA", CURRENTS_NA), ("mV", VOLTAGES_MV)]
    path = files.write_abf(tmp_path / "cell.abf", channels, output_units="mV")
    np.testing.assert_allclose(read_recording(path)[1].voltage_mv, VOLTAGES_MV[1], atol=0.01)
    assert read_recording(path, channel=0)[0].voltage_mv.max() == pytest.approx(50.1, abs=0.01)


@pytest.mark.parametrize("step_mv", [0, 20])
def test_an_abf_in_voltage_clamp_is_refused_although_it_echoes_the_voltage(tmp_path, step_mv):
    command_mv = step_na(step_mv, -70)
    current_pa = 1000 * measure_na(command_mv / 100 + np.diff(command_mv, prepend=-70) / 10)
    channels = [("pA", [current_pa]), ("mV", [measure_na(command_mv, noise_na=0.1)])]
    epochs = [(-70, 0, 500 - LEAD), (step_mv - 70, 0, 2000)]
    path = files.write_abf(tmp_path / "cell.abf", channels, epochs, -70, "mV")
    with pytest.raises(FactoryError, match="voltage-clamp"):
        read_recording(path)


@pytest.mark.parametrize(("name", "scale"), [("wave0", 1e-3), ("wave0", 1), ("Vm (V)", 1e-3)])
def test_a_wave_without_units_is_read_as_a_table_would_be(tmp_path, name, scale):
    (tmp_path / "w.ibw").write_bytes(files.igor_wave(name, VOLTAGES_MV[1] * scale, ""))
    recording = read_recording(tmp_path / "w.ibw")
    np.testing.assert_allclose(recording[0].voltage_mv, VOLTAGES_MV[1], atol=1e-4)
    assert "no units" in recording.notes[0]


def test_a_wave_whose_size_settles_nothing_is_refused(tmp_path):
    (tmp_path / "w.ibw").write_bytes(files.igor_wave("wave0", VOLTAGES_MV[1] / 10, ""))
    with pytest.raises(FactoryError, match="units are unknown"):
        read_recording(tmp_path / "w.ibw")


@pytest.mark.parametrize("wrong_conversion", [False, True])
def test_nwb_1_is_read(tmp_path, wrong_conversion):
    """The Allen Institute's first files are in SI units, and have a factor as well."""
    scales = (1e-3, 1e-9) if wrong_conversion else (1, 1)
    with h5py.File(tmp_path / "cell.nwb", "w") as file:
        for name, voltage_mv, current_na in zip((9, 10), VOLTAGES_MV, CURRENTS_NA, strict=True):
            place, kind = f"acquisition/timeseries/Sweep_{name}", "CurrentClampSeries"
            series = files.add_nwb_series(file, place, kind, voltage_mv * scales[0], version=1)
            series["aibs_stimulus_name"] = "Long Square"
            place, kind = f"stimulus/presentation/Sweep_{name}", "CurrentClampStimulusSeries"
            files.add_nwb_series(file, place, kind, current_na * scales[1], version=1)
    recording = read_recording(tmp_path / "cell.nwb")
    assert [sweep.name for sweep in recording] == ["Long Square 9", "Long Square 10"]
    assert "The sweeps have the file's own numbers." in recording.notes
    np.testing.assert_allclose([sweep.voltage_mv for sweep in recording], VOLTAGES_MV)
    np.testing.assert_allclose([sweep.current_na for sweep in recording], CURRENTS_NA)


def test_nwb_sweeps_that_share_a_series_are_taken_apart(tmp_path):
    import pynwb

    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    device = file.create_device(name="amplifier")
    electrode = file.create_icephys_electrode(name="e", description="test", device=device)
    common = {"electrode": electrode, "gain": 1.0, "rate": 1000 / DT_MS}
    response = pynwb.icephys.CurrentClampSeries(name="r", data=VOLTAGES_MV.ravel() / 1000, **common)
    stimulus = pynwb.icephys.CurrentClampStimulusSeries(
        name="s", data=CURRENTS_NA[::-1].ravel() * 1e-9, **common
    )
    for number in range(2):
        file.add_intracellular_recording(
            electrode=electrode,
            response=response,
            response_start_index=number * SAMPLES,
            response_index_count=SAMPLES,
            stimulus=stimulus,
            stimulus_start_index=(1 - number) * SAMPLES,
            stimulus_index_count=SAMPLES,
        )
    with pynwb.NWBHDF5IO(tmp_path / "cell.nwb", "w") as io:
        io.write(file)
    recording = read_recording(tmp_path / "cell.nwb")
    np.testing.assert_allclose([sweep.voltage_mv for sweep in recording], VOLTAGES_MV)
    np.testing.assert_allclose([sweep.current_na for sweep in recording], CURRENTS_NA)


@pytest.mark.parametrize("padding", [np.nan, 0.0])
def test_nwb_sweeps_keep_their_numbers_among_clamped_and_aborted_ones(tmp_path, padding):
    with h5py.File(tmp_path / "cell.nwb", "w") as file:
        files.add_nwb_series(file, "acquisition/r0", "VoltageClampSeries", CURRENTS_NA[0], 0)
        for number, recorded in ((4, SAMPLES), (7, 2700), (8, 200), (12, SAMPLES)):
            pair = [
                np.where(recorded * DT_MS - 0.01 > TIME_MS, x, padding)
                for x in (VOLTAGES_MV[1], CURRENTS_NA[1])
            ]
            files.add_nwb_sweep(file, number, *pair)
    recording = read_recording(tmp_path / "cell.nwb")
    assert [(sweep.number, sweep.samples) for sweep in recording] == [
        (4, 3000),
        (7, 2700),
        (12, 3000),
    ]
    np.testing.assert_allclose(recording[1].current_na, CURRENTS_NA[1, :2700])
    assert "Passed over for voltage clamp: sweep 0." in recording.notes
    assert "Passed over for being aborted: sweep 8." in recording.notes
    assert ("stopped after 270 ms" in " ".join(recording.notes)) == np.isnan(padding)
    assert [s.number for s in read_recording(tmp_path / "cell.nwb", sweeps=[12, 4])] == [12, 4]
    for number, message in ((0, "voltage-clamp"), (8, "aborted"), (1, "they are 0, 4, 7, 8, 12")):
        with pytest.raises(FactoryError, match=message):
            read_recording(tmp_path / "cell.nwb", sweeps=[4, number])


@pytest.mark.parametrize(
    ("part", "stimulus", "samples", "note"),
    [
        (slice(-5), {}, SAMPLES, "5 samples short"),
        (slice(2000), {}, 2000, "was cut there"),
        (slice(500, 2500), {"start_s": 0.05}, SAMPLES, "begins after"),
        (slice(None, None, 2), {"dt_ms": 2 * DT_MS}, SAMPLES, "rate of its own"),
    ],
)
def test_an_nwb_stimulus_of_another_length_is_used_with_a_note(
    tmp_path, part, stimulus, samples, note
):
    with h5py.File(tmp_path / "cell.nwb", "w") as file:
        files.add_nwb_sweep(file, 0, VOLTAGES_MV[1], CURRENTS_NA[1, part], **stimulus)
    recording = read_recording(tmp_path / "cell.nwb")
    np.testing.assert_allclose(recording[0].current_na, CURRENTS_NA[1, :samples])
    assert note in recording.notes[0] and len(recording[0].voltage_mv) == samples


@pytest.mark.parametrize(("height_mv", "width_ms", "count"), [(25, 1, 3), (12, 1, 0), (25, 5, 0)])
def test_small_spikes_are_counted_and_slow_or_low_bumps_are_not(height_mv, width_ms, count):
    bumps = sum(np.exp(-(((TIME_MS - at) / width_ms) ** 2)) for at in (50, 120, 200))
    assert count_sweep_spikes(-60 + height_mv * bumps, DT_MS) == count


@pytest.mark.parametrize("count", [0, 12])
def test_the_swings_under_a_noisy_current_are_no_spikes(count):
    from scipy.ndimage import gaussian_filter1d

    swings = gaussian_filter1d(np.random.default_rng(0).normal(size=40_000), 8)
    voltage_mv = -45 + 32 * swings / swings.max()
    for peak in 1000 + 3000 * np.arange(count):
        voltage_mv += (30 - voltage_mv) * np.exp(-(((np.arange(40_000) - peak) / 5) ** 2))
    assert count_sweep_spikes(voltage_mv, DT_MS) == count
