"""Real recordings, which are read in place, and the matching of repeats."""

from collections import Counter

import factory
import numpy as np
import pytest
from factory import FactoryError, read_recording
from factory.learn.prediction.matching import observations
from factory.models.interface import Signal
from factory.recordings import as_recording, repeats, summarise
from factory.signals.stimuli import Waveform
from recording_files import DT_MS, SAMPLES, measure_na, respond_mv, step_na, write_waves


@pytest.fixture
def cases(shared):
    return shared.parent / "cases/recordings"


def steps_pa(recording):
    return [round(1000 * max(sweep.current_na, key=abs)) for sweep in recording]


@pytest.mark.parametrize(
    ("name", "sweeps", "spikes"),
    [
        ("abf-current-on-first-channel/PYR2.abf", 13, 67),
        ("abf-current-on-first-channel/18425108_abf1.abf", 1, 20),
        ("ibw-no-units/EP051717_6_1_1_3_1p1.ibw", 1, 2),
        ("spikes-miscounted-under-noise/noise.csv", 1, 219),
    ],
)
def test_sweeps_and_spikes_are_counted(cases, name, sweeps, spikes):
    counts = summarise(read_recording(cases / name))["spikes"]
    assert (len(counts), sum(counts)) == (sweeps, spikes)


@pytest.mark.parametrize("channel", [None, 1])
def test_the_current_on_the_first_channel(cases, channel):
    folder = cases / "abf-current-on-first-channel"
    stimulus_na = read_recording(folder / "PYR2.abf", channel=channel)[12].stimulus_na
    assert (stimulus_na[0], stimulus_na.max()) == pytest.approx((-0.072, 0.249), abs=0.003)
    current_na = read_recording(folder / "18425108_abf1.abf", channel=channel)[0].current_na
    assert (current_na.min(), current_na.max()) == pytest.approx((-0.05, 2.5))


def test_a_user_list(cases):
    expected = [-200, -150, -100, -50, 0, 25, 50, 100, 150, 200, 250, 300, 350, 400, 500, 600]
    assert steps_pa(read_recording(cases / "abf-user-list/2020_03_02_0000.abf")) == expected


def test_a_wave_in_volts_without_units(cases):
    assert summarise(read_recording(cases / "ibw-no-units"))["first_mv"] == [-45.66]


def test_a_repeat_matches_through_its_noise_and_another_step_does_not():
    signal = Signal("voltage", "mV", ("soma",), SAMPLES, DT_MS, 0.0, 0.01, SAMPLES, 0.25)
    trained_on = Waveform(measure_na(step_na(0.05), spikes_ms=[100], seed=9), DT_MS)

    def match(*amplitudes_na):
        currents_na = [measure_na(step_na(a), spikes_ms=[140]) for a in amplitudes_na]
        voltages_mv = [respond_mv(step_na(a), spikes_ms=[140]) for a in amplitudes_na]
        recording = as_recording({"voltage": voltages_mv, "current": currents_na, "dt": DT_MS})
        return [found.name for found in observations(recording, signal, [trained_on], False)]

    assert match(0.04, 0.05, 0.06) == ["sweep 1"]
    with pytest.raises(FactoryError, match=r"sweep 1: its current differs .* by 0.00[78]"):
        match(0.02, 0.06)


def test_a_sweep_without_a_current_is_not_taken_for_a_match(tmp_path):
    signal = Signal("voltage", "mV", ("soma",), SAMPLES, DT_MS, 0.0, 0.01, SAMPLES, 0.25)
    write_waves(tmp_path, "IV", 1, step_na(0.05))
    write_waves(tmp_path, "IV", 2, step_na(0.2), channels=(None, 1))

    def match(recording, chosen=False):
        found = observations(recording, signal, [Waveform(step_na(0.05), DT_MS)], chosen)
        return [item.name for item in found]

    assert match(read_recording(tmp_path)) == ["IV 1"]
    assert match(read_recording(tmp_path), chosen=True) == ["IV 1", "IV 2"]
    assert match(read_recording(tmp_path / "X_IV_ch1_2.ibw")) == ["sweep 0"]


@pytest.mark.slow
def test_a_network_reads_a_repeat_of_its_recorded_stimulus(cases, tmp_path):
    folder = cases / "repeat-refused-for-current-noise"
    overrides = {"stimulus.file": folder / "X_IV_ch0_269.ibw"}
    factory.generate_dataset(
        folder / "r.toml", 300, tmp_path / "data", overrides=overrides, audit=0, workers=1
    )
    run = factory.train(tmp_path / "data", tmp_path / "run", epochs=1, width=8)
    voltage, current = folder / "X_IV_ch1_279.ibw", folder / "X_IV_ch0_279.ibw"
    named = factory.predict(run, voltage, current=current)
    assert named.sources == ["sweep 0"] and np.isfinite(named.estimate).all()
    np.testing.assert_array_equal(factory.predict(run, [voltage, current]).estimate, named.estimate)

    for path in (voltage, current):
        (tmp_path / "cell").mkdir(exist_ok=True)
        (tmp_path / "cell" / path.name).symlink_to(path)
    write_waves(tmp_path / "cell", "IV", 280, step_na(0.02, samples=5280), 0.25)
    tested = factory.predict(run, tmp_path / "cell", test_sweeps=[280])
    assert tested.sources == ["IV 279"] and tested.tests[0]["sweep"] == 280
    assert np.isfinite(tested.tests[0]["rms"])


def test_a_pyramidal_cell_has_its_protocols_and_repeats(shared):
    recording = read_recording(shared / "neurons/sscx-l5pc/traces/C060114A5-SR-C1")
    assert Counter(sweep.protocol for sweep in recording) == {
        "IV": 30, "IDrest": 32, "IDthresh": 18, "APWaveform": 27,
        "APThreshold": 3, "IDhyperpol": 3, "sAHP": 6, "SpikeRec": 6,
    }  # fmt: skip
    assert [len(group) for group in repeats(s for s in recording if s.protocol == "IV")] == [3] * 10
    assert recording.only([269])[0].stimulus_na[0] == pytest.approx(-0.055, abs=0.003)


def test_tables_of_one_cell_are_joined_and_left_as_they_are(shared):
    noise = read_recording(shared / "neurons/incf-2007-a")
    assert [len(group) for group in repeats(noise)] == [4] * 4
    pulses = read_recording(sorted(shared.glob("neurons/eyal-human-passive/0603_cell08*")))
    assert sorted(steps_pa(pulses)) == [-200, -100, -50, 50, 100, 200]
    for sweep in (*noise, *pulses):
        np.testing.assert_array_equal(sweep.stimulus_na, sweep.current_na)


@pytest.mark.parametrize("folder", ["sscx-l5pc", "olm-skinner", "eyal-human-passive"])
def test_a_folder_of_several_real_cells_is_refused(shared, folder):
    with pytest.raises(FactoryError, match="two cells"):
        read_recording(shared / "neurons" / folder)
