import json
from datetime import UTC, datetime

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.learn.prediction.matching import resample
from factory.models import load_recipe
from factory.models.interface import Signal
from factory.recordings import Sweep, read_recording, summarise
from harness import refusal, run
from hypothesis import given
from hypothesis import strategies as st

TIME_MS = 0.1 * np.arange(400)
VOLTAGE_MV = np.round(-65 + 5 * np.sin(TIME_MS), 2)


@pytest.fixture
def recordings(shared):
    return shared / "real/recordings"


@pytest.mark.parametrize(
    ("name", "dt_ms", "sweeps", "last_spikes"),
    [
        ("File_axon_5.abf", 0.05, 9, [0, 2, 2, 3]),
        ("190619B_0003.abf", 0.1, 10, []),
        ("B95_Ch3_IDRest_107.ibw", 0.25, 1, [9]),
        ("99111002.nwb", 0.1, 16, []),
        ("zero_ISI_log_slope_skip95824004.abf.csv", 0.1, 1, [3]),
    ],
)
def test_real_recordings_read_as_their_sources_say(recordings, name, dt_ms, sweeps, last_spikes):
    summary = json.loads(run("inspect", recordings / name, "--json").stdout)
    assert summary["dt_ms"] == pytest.approx(dt_ms)
    assert len(summary["spikes"]) == sweeps
    assert summary["spikes"][sweeps - len(last_spikes) :] == last_spikes
    assert max(summary["spikes"]) < 100  # a high plateau is not a train of spikes


def test_a_file_of_current_is_refused_as_a_voltage(recordings):
    assert "holds a current" in refusal("inspect", recordings / "B95_Ch0_IDRest_107.ibw")


def test_a_recipe_takes_its_stimuli_from_a_recordings_sweeps(recordings):
    stimulus = {"file": recordings / "File_axon_5.abf", "sweeps": [0, 8]}
    recipe = load_recipe("hh-4e", {"stimulus": stimulus})
    assert recipe.stimulus_names == ["sweep0", "sweep8"]
    for item, step_na in zip(recipe.stimulus, (-0.1, 0.3), strict=True):
        expected = np.zeros(20_000)
        expected[4312:14312] = step_na
        np.testing.assert_allclose(item.command(0.05, 20_000), expected)


def write_nwb(path, kind="CurrentClampSeries", **series):
    import pynwb

    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    electrode = file.create_icephys_electrode(
        name="electrode", description="test", device=file.create_device(name="amplifier")
    )
    common = {"electrode": electrode, "gain": 1.0, "rate": 1e4, "sweep_number": np.uint32(0)}
    file.add_acquisition(getattr(pynwb.icephys, kind)(name="response", **common, **series))
    stimulus = {"name": "stimulus", "data": np.full(400, 50.0), "conversion": 1e-12}
    file.add_stimulus(pynwb.icephys.CurrentClampStimulusSeries(**common, **stimulus))
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


@pytest.mark.parametrize(
    "series",
    [
        {"data": VOLTAGE_MV / 1000},
        {"data": VOLTAGE_MV, "conversion": 1e-3},
        {
            "data": np.rint(100 * VOLTAGE_MV + 6000).astype("i2"),
            "conversion": 1e-5,
            "offset": -0.06,
        },
    ],
)
def test_nwb_conversions_are_applied(tmp_path, series):
    (sweep,) = read_recording(write_nwb(tmp_path / "cell.nwb", **series)).sweeps
    assert sweep.dt_ms == pytest.approx(0.1)
    np.testing.assert_allclose(sweep.voltage_mv, VOLTAGE_MV, atol=1e-4)
    np.testing.assert_allclose(sweep.current_na, 0.05, rtol=1e-6)


def test_voltage_clamp_is_refused(tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", "VoltageClampSeries", data=VOLTAGE_MV * 1e-12)
    assert "voltage-clamp" in refusal("inspect", path)


@given(
    separator=st.sampled_from([",", ";", "\t", " "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    time=st.sampled_from([("time_ms", 1), ("Time[s]", 1e-3), ("t(µs)", 1e3)]),
    voltage=st.sampled_from([("Vm_mV", 1), ("Vm(V)", 1e-3), ("Vm", 1), ("Vm", 1e-3)]),
    title=st.sampled_from(["", "Cell 7 of Monday\n\n"]),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path_factory, separator, encoding, time, voltage, title
):
    rows = [(time[0], voltage[0]), *zip(TIME_MS * time[1], VOLTAGE_MV * voltage[1], strict=True)]
    path = tmp_path_factory.mktemp("table") / "cell.CSV"
    path.write_text(title + "\r\n".join(separator.join(map(str, row)) for row in rows), encoding)
    (sweep,) = read_recording(path).sweeps
    np.testing.assert_allclose(sweep.time_ms, TIME_MS)
    np.testing.assert_allclose(sweep.voltage_mv, VOLTAGE_MV)


@pytest.mark.parametrize(
    ("values", "hints", "message"),
    [
        (np.where(TIME_MS == 2, np.nan, VOLTAGE_MV), {"dt": 0.1}, "NaN or infinity at 2 ms"),
        (VOLTAGE_MV[:2], {"dt": 0.1}, "too short"),
        (VOLTAGE_MV * 300, {"dt": 0.1}, "units are unknown"),
        (VOLTAGE_MV, {"dt": 0.1, "units": "V"}, "units must be wrong"),
        (VOLTAGE_MV, {}, "Give the sampling interval with `dt=`"),
        (VOLTAGE_MV, {"dt": 0.1, "sweeps": (3,)}, "no sweep 3"),
        (np.array([{"a": 1}]), {"dt": 0.1}, "cannot be read"),  # a pickle
    ],
)
def test_a_bad_trace_is_refused_with_its_cause(tmp_path, values, hints, message):
    np.save(tmp_path / "cell.npy", values)
    with pytest.raises(FactoryError, match=message):
        read_recording(tmp_path / "cell.npy", **hints)


@pytest.mark.parametrize("name", ["File_axon_5.abf", "B95_Ch3_IDRest_107.ibw", "99111002.nwb"])
def test_a_cut_file_is_refused(recordings, tmp_path, name):
    (tmp_path / name).write_bytes((recordings / name).read_bytes()[:20_000])
    with pytest.raises(FactoryError, match="Check that it is whole"):
        read_recording(tmp_path / name)


def test_what_simulate_writes_is_a_recording(tmp_path):
    assert run("simulate", "hh-7", "-o", tmp_path / "trace.csv").returncode == 0
    recording = read_recording(tmp_path / "trace.csv", junction_potential=10)
    expected = factory.simulate("hh-7")["voltage"].values[0] - 10
    np.testing.assert_allclose(recording.sweeps[0].voltage_mv, expected, atol=1e-3)
    assert "10 mV was subtracted" in summarise(recording)["notes"][-1]


@given(dt_ms=st.sampled_from([0.01, 0.025, 0.04, 0.1, 0.25]), t0_ms=st.floats(-5, 5))
def test_resampling_keeps_a_slow_wave_and_drops_a_fast_one(dt_ms, t0_ms):
    signal = Signal("voltage", "mV", ("soma",), 200, 0.1, 10.0, 0.01, 2000, 0.25)
    time_ms = t0_ms + np.arange(0, 50, dt_ms)
    fast = np.sin(2 * np.pi * 9 * time_ms) * (dt_ms < 0.05)  # 9 kHz would alias to 1 kHz
    found = resample(Sweep(0, dt_ms, np.sin(time_ms) + fast, None, t0_ms), signal, "")
    np.testing.assert_allclose(found, np.sin(signal.time_ms), atol=0.05)
