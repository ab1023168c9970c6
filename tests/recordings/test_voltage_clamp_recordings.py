"""Reading voltage-clamp sweeps and commands, and never taking one clamp for the other."""

import json
from datetime import UTC, datetime

import factory
import numpy as np
import pytest
import recording_files as files
from factory import FactoryError, read_recording
from factory.models import load_recipe
from factory.recordings import as_recording, repeats
from harness import run
from recording_files import DT_MS, SAMPLES
from scipy.signal import lfilter

COMMANDS_MV = np.array([files.step_na(step_mv, -70) for step_mv in (-20, 0, 20, 70)])
RNG = np.random.default_rng(0)


def clamp_na(command_mv):
    """25 MΩ before 200 MΩ and 45 pF, with 4 pA of noise."""
    decay, change_mv = np.exp(-DT_MS / 1.0), command_mv - command_mv[0]
    membrane_mv = lfilter([1 - decay], [1, -decay], change_mv * 200 / 225)
    return -0.02 + (change_mv - membrane_mv) / 25 + RNG.normal(0, 0.004, len(command_mv))


CURRENTS_NA = np.array(list(map(clamp_na, COMMANDS_MV)))
MONITORED_MV = COMMANDS_MV + RNG.normal(0, 0.15, COMMANDS_MV.shape)


def write_table(path, columns):
    table = np.column_stack([DT_MS * np.arange(SAMPLES), *columns.values()])
    np.savetxt(path, table, "%.6g", ",", header=",".join(["time (ms)", *columns]), comments="")
    return path


def write_csv(path, voltages_mv, currents_na):
    columns = {f"V{n} (mV)": voltage_mv for n, voltage_mv in enumerate(voltages_mv)}
    write_table(path, columns | {f"I{n} (pA)": 1000 * i for n, i in enumerate(currents_na)})


def write_npz(path, voltages_mv, currents_na):
    np.savez(path, V_mV=voltages_mv, I_nA=currents_na, dt_ms=DT_MS)


def write_waves(path, voltages_mv, currents_na):
    path.mkdir()
    for number, pair in enumerate(zip(voltages_mv / 1e3, currents_na / 1e9, strict=True)):
        for channel, (values, units) in enumerate(zip(pair, "VA", strict=True)):
            name = f"X_IV_ch{channel}_{number}"
            (path / f"{name}.ibw").write_bytes(files.igor_wave(name, values, units))


WRITERS = {
    "cell.csv": write_csv,
    "cell.npz": write_npz,
    "cell.atf": files.write_atf,
    "cell.wcp": files.write_wcp,
    "cell.axgx": files.write_axgx,
    "waves": write_waves,
}


def check(recording, atol_mv=1e-3):
    assert {sweep.clamp for sweep in recording} == {"voltage"}
    np.testing.assert_allclose([s.command_mv for s in recording], COMMANDS_MV, atol=atol_mv)
    np.testing.assert_allclose([s.current_na for s in recording], CURRENTS_NA, atol=2e-3)


@pytest.mark.parametrize("name", WRITERS)
def test_a_family_with_a_noisy_monitor_is_read_only_as_voltage_clamp(tmp_path, name):
    WRITERS[name](path := tmp_path / name, MONITORED_MV, CURRENTS_NA)
    recording = read_recording(path, clamp="voltage")
    check(recording, atol_mv=0.05)
    assert len({sweep.protocol for sweep in recording}) == 1 and len(repeats(recording)) == 4
    with pytest.raises(FactoryError, match="voltage-clamp"):
        read_recording(path, sweeps=[0, 2, 3] if path.is_dir() else [])
    with pytest.raises(FactoryError, match="voltage-clamp"):
        as_recording(recording)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("noise_na", [0, 0.006])
def test_a_current_clamp_family_is_not_read_as_voltage_clamp(tmp_path, name, noise_na):
    steps_na = [files.step_na(amplitude_na) for amplitude_na in (-0.1, 0, 0.1)]
    voltages_mv = np.array(list(map(files.respond_mv, steps_na)))
    currents_na = np.array([files.measure_na(i, noise_na=noise_na) for i in steps_na])
    voltages_mv += RNG.normal(0, 10 * noise_na, voltages_mv.shape)
    WRITERS[name](tmp_path / name, voltages_mv, currents_na)
    with pytest.raises(FactoryError, match="current-clamp"):
        read_recording(tmp_path / name, clamp="voltage")


def write_abf(path, holding_mv, channels=()):
    # pCLAMP holds for the first 64th of a sweep.
    epochs = [(holding_mv, 0, 500 - SAMPLES // 64), (holding_mv - 20, 0, 2000)]
    levels = ",".join(str(holding_mv + step_mv) for step_mv in (-20, 0, 20, 70))
    channels = [("pA", 1000 * CURRENTS_NA), *channels]
    return files.write_abf(path, channels, epochs, holding_mv, "mV", (22, levels))


def test_an_abfs_command_is_its_headers_with_the_holding_voltage(tmp_path):
    path = write_abf(tmp_path / "a.abf", -70)
    check(read_recording(path, clamp="voltage"))
    assert read_recording(path, clamp="voltage", junction_potential=12)[0].command_mv[0] == -82
    with pytest.raises(FactoryError, match="has its holding voltage already"):
        read_recording(path, clamp="voltage", holding=-70)
    # Held by the amplifier, of which the header knows nothing
    path = write_abf(tmp_path / "b.abf", 0)
    with pytest.raises(FactoryError, match="`holding=`"):
        read_recording(path, clamp="voltage", junction_potential=12)
    check(read_recording(path, clamp="voltage", holding=-70))
    path = write_abf(tmp_path / "c.abf", 0, [("mV", MONITORED_MV)])
    check(read_recording(path, clamp="voltage"), atol_mv=0.05)


def test_real_current_clamp_files_are_refused(shared):
    for name in ("File_axon_5.abf", "190619B_0003.abf", "99111002.nwb"):
        with pytest.raises(FactoryError, match="not in voltage clamp"):
            read_recording(shared / "real/recordings" / name, clamp="voltage")


@pytest.mark.slow
def test_each_clamp_gets_its_own_sweeps_of_a_file_that_pynwb_wrote(tmp_path):
    from pynwb import NWBHDF5IO, NWBFile, icephys

    nwb = NWBFile("a cell", "1", datetime(2020, 1, 1, tzinfo=UTC))
    electrode = nwb.create_icephys_electrode(
        name="e", description="", device=nwb.create_device("d")
    )
    pairs = [
        (icephys.VoltageClampStimulusSeries, 1e-3 * v, icephys.VoltageClampSeries, 1e-9 * i)
        for v, i in zip(COMMANDS_MV, CURRENTS_NA, strict=True)
    ]
    step_na = files.step_na(0.1)
    voltage_v = 1e-3 * files.respond_mv(step_na)
    pairs += [
        (icephys.CurrentClampStimulusSeries, 1e-9 * step_na, icephys.CurrentClampSeries, voltage_v)
    ]
    for number, (stimulus, given, response, measured) in enumerate(pairs):
        keys = {"electrode": electrode, "gain": 1.0, "rate": 1e4, "sweep_number": np.uint32(number)}
        nwb.add_intracellular_recording(
            electrode=electrode,
            stimulus=stimulus(name=f"s{number}", data=given, **keys),
            response=response(name=f"r{number}", data=measured, **keys),
        )
    with NWBHDF5IO(path := tmp_path / "cell.nwb", "w") as file:
        file.write(nwb)
    check(recording := read_recording(path, clamp="voltage"))
    assert "Passed over for current clamp: sweep 4." in recording.notes
    assert [sweep.number for sweep in read_recording(path)] == [4]
    flags = "--clamp=voltage", "--json", "-o", tmp_path / "sweeps.png"
    summary = json.loads(run("inspect", path, *flags, check=True).stdout)
    np.testing.assert_allclose(summary["command_mv"][3], [-70, 0], atol=1e-9)


def test_a_command_of_any_shape_needs_its_heading_or_a_file(tmp_path):
    wave_mv = -70 + 20 * np.sin(np.arange(SAMPLES) / 50)
    current = {"I (nA)": clamp_na(wave_mv)}
    with pytest.raises(FactoryError, match=r"heading 'command \(mV\)'"):
        read_recording(
            write_table(tmp_path / "a.csv", current | {"V (mV)": wave_mv}), clamp="voltage"
        )
    command = {"Vcmd (V)": wave_mv / 1000}
    both = write_table(tmp_path / "b.csv", current | command | {"Vm (mV)": wave_mv + 3})
    apart = write_table(tmp_path / "c.csv", current), write_table(tmp_path / "d.csv", command)
    for path, other in ((both, None), apart):
        (sweep,) = read_recording(path, clamp="voltage", current=other)
        np.testing.assert_allclose(sweep.command_mv, wave_mv, atol=1e-3)
    with pytest.raises(FactoryError, match="holds no voltage command"):
        factory.fit(apart[0], tmp_path / "fit", overrides={"stimulus.clamp": "voltage"})


@pytest.mark.parametrize("heading", ["V (mV)", "command (mV)"])
def test_a_ramp_or_a_named_command_is_not_taken_for_a_cells_voltage(tmp_path, heading):
    ramp_mv = np.interp(np.arange(SAMPLES), [500, 2500], [-70, 10])
    voltage_mv = ramp_mv if heading == "V (mV)" else -70 + 20 * np.sin(ramp_mv)
    path = write_table(tmp_path / "a.csv", {heading: voltage_mv, "I (nA)": clamp_na(voltage_mv)})
    assert read_recording(path, clamp="voltage")[0].clamp == "voltage"
    with pytest.raises(FactoryError, match="voltage-clamp"):
        read_recording(path)


def command_from(path, text, **keys):
    path.write_text(text)
    stimulus = {"file": path, "clamp": "voltage"} | keys
    return load_recipe("passive", {"stimulus": stimulus}).stimulus[0].command(1, 5).tolist()


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time (ms),command (mV)\n0,-70\n1,0\n2,-40\n", {}),
        ("t (s);V (V)\n0;-0,07\n0,001;0\n0,002;-0,04\n", {}),
        ("-70\n0\n-40\n", {"dt": 1}),
        ("0\n70\n30\n", {"dt": 1, "offset": -70}),
    ],
)
def test_a_command_file_is_in_millivolts_and_keeps_its_last_value(tmp_path, text, keys):
    assert command_from(tmp_path / "c.csv", text, **keys) == pytest.approx([-70, 0, -40, -40, -40])


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("time (ms),I (nA)\n0,0\n1,0.2\n2,0\n", {}, "no voltage command"),
        ("-0.07\n0\n-0.04\n", {}, "units"),
        ("V (V)\n-70\n0\n-40\n", {}, "units"),
        ("-70\n0\n-40\n", {"dt": 1, "offset": -80}, "stimulus.offset = 0"),
        ("command (mV)\n-70\n0\n-40\n", {"clamp": "current"}, "no injected current"),
    ],
)
def test_a_file_that_is_no_command_is_refused(tmp_path, text, keys, words):
    with pytest.raises(FactoryError, match=words):
        command_from(tmp_path / "c.csv", text, **keys)
