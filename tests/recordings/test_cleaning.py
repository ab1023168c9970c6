import numpy as np
import pytest
from factory import read_recording
from factory.recordings.cleaning.current import clean_current
from hypothesis import given
from hypothesis import strategies as st
from recording_files import measure_na, respond_mv
from scipy.signal import chirp, lfilter

RATES = st.sampled_from([0.02, 0.05, 0.1, 0.25])
SEEDS = st.integers(0, 1000)


def sizes(low, high):
    return st.floats(low, high) | st.floats(-high, -low)


def times_ms(dt_ms, length_ms=600):
    return dt_ms * np.arange(round(length_ms / dt_ms))


def cleaned(stimulus_na, dt_ms, spikes_ms, seed, with_voltage, hum_na=0):
    voltage_mv = respond_mv(0 * stimulus_na, dt_ms, spikes_ms) if with_voltage else None
    found_na = clean_current(
        measure_na(stimulus_na, dt_ms, spikes_ms, seed) + hum_na, dt_ms, voltage_mv
    )
    np.testing.assert_array_equal(clean_current(found_na, dt_ms, voltage_mv), found_na)
    return found_na


def edges(current_na):
    return np.flatnonzero(np.diff(current_na)).tolist()


@given(
    RATES, st.lists(sizes(0.06, 1), min_size=1, max_size=4), st.floats(8, 150), SEEDS, st.booleans()
)
def test_steps_come_out_sharp_and_without_spikes(dt_ms, jumps_na, interval_ms, seed, with_voltage):
    time_ms = times_ms(dt_ms)
    stimulus_na = -0.08 + sum(jump * (time_ms >= 20 + 130 * n) for n, jump in enumerate(jumps_na))
    spikes_ms = np.arange(24, 145, interval_ms)
    found_na = cleaned(stimulus_na, dt_ms, spikes_ms, seed, with_voltage)
    assert edges(found_na) == edges(stimulus_na)
    np.testing.assert_allclose(found_na, stimulus_na, atol=0.004)


@given(RATES, sizes(0.1, 1), st.sampled_from([0, 100]), st.booleans(), SEEDS, st.booleans())
def test_ramps_come_out_straight(dt_ms, peak_na, foot_ms, falls, seed, with_voltage):
    time_ms = times_ms(dt_ms)
    if falls:
        stimulus_na = np.interp(time_ms, [foot_ms, 300, 500], [0, peak_na, 0]) - 0.05
    else:
        stimulus_na = np.interp(time_ms, [foot_ms, 500], [0, peak_na], right=0) - 0.05
    found_na = cleaned(stimulus_na, dt_ms, [250, 330, 400], seed, with_voltage)
    assert np.count_nonzero(np.abs(np.diff(found_na, 2)) > 1e-9) <= 6
    np.testing.assert_allclose(found_na, stimulus_na, atol=0.01)


@given(RATES, sizes(0.2, 2), st.floats(1.5, 12), st.integers(1, 8), SEEDS, st.booleans())
def test_pulses_are_kept(dt_ms, height_na, width_ms, count, seed, with_voltage):
    time_ms = times_ms(dt_ms, 400)
    stimulus_na = (
        height_na * ((time_ms - 50) % 30 < width_ms) * (time_ms >= 50) * (time_ms < 49 + 30 * count)
    )
    found_na = cleaned(stimulus_na, dt_ms, [350], seed, with_voltage)
    assert edges(found_na) == edges(stimulus_na)
    np.testing.assert_allclose(found_na, stimulus_na, atol=0.015)


@pytest.mark.parametrize("with_voltage", [True, False])
@pytest.mark.parametrize("delay_ms", [2, 2.5, 3, 3.5, 4.5])
def test_a_pulse_is_told_from_the_spike_that_it_fires(delay_ms, with_voltage):
    time_ms = times_ms(0.05, 70)
    stimulus_na = 1.8 * ((time_ms >= 10) & (time_ms < 13.5))
    found_na = cleaned(stimulus_na, 0.05, [10 + delay_ms], 0, with_voltage)
    assert edges(found_na) == pytest.approx(edges(stimulus_na), abs=6)
    assert found_na.max() == pytest.approx(1.8, abs=0.03)


@pytest.mark.parametrize(
    ("dt_ms", "with_voltage"), [(0.02, True), (0.1, True), (0.25, True), (0.1, False)]
)
def test_spikes_that_swing_one_way_leave_no_trace(dt_ms, with_voltage):
    time_ms = times_ms(dt_ms)
    stimulus_na = 0.3 * ((time_ms >= 100) & (time_ms < 500))
    spikes_ms = [130, 200, 330]
    bumps_na = sum(np.exp(-(((time_ms - at) / 0.6) ** 2)) for at in spikes_ms)
    voltage_mv = respond_mv(stimulus_na, dt_ms, spikes_ms) if with_voltage else None
    found_na = clean_current(measure_na(stimulus_na + bumps_na), dt_ms, voltage_mv)
    np.testing.assert_allclose(found_na, stimulus_na, atol=0.002)


@given(st.sampled_from([0.05, 0.06, 0.4, 1.9, 4.99]), st.floats(0.01, 0.12), SEEDS)
def test_hum_is_taken_out(frequency_khz, amplitude_na, seed):
    time_ms = times_ms(0.1, 1500)
    stimulus_na = 0.3 * ((time_ms >= 200) & (time_ms < 1200))
    hum_na = amplitude_na * np.sin(2 * np.pi * frequency_khz * time_ms + seed)
    found_na = cleaned(stimulus_na, 0.1, [300, 700], seed, True, hum_na)
    assert edges(found_na) == pytest.approx(edges(stimulus_na), abs=1)
    assert np.unique(found_na) == pytest.approx([0, 0.3], abs=0.003)


def fluctuating_na(kind, time_ms, seed):
    white = np.random.default_rng(seed + 1).normal(size=len(time_ms))
    if kind == "chirp":
        return chirp(time_ms / 1000, 1, time_ms[-1] / 1000, 60, phi=-90)
    if kind == "sine":
        return np.sin(2 * np.pi * time_ms / 23)
    if kind == "synaptic":
        since_ms = time_ms % 250
        return 3 * (np.exp(-since_ms / 8) - np.exp(-since_ms / 1))
    values = lfilter([1], [1, -np.exp(-time_ms[1] / kind)], white)  # Ornstein-Uhlenbeck
    return values / values.std()


@given(
    st.sampled_from(["chirp", "sine", "synaptic", 1.0, 3.0, 20.0]),
    RATES,
    st.floats(0.03, 0.5),
    st.sampled_from([(0, 1000), (100, 900), (300, 550)]),
    st.sampled_from([0, 0.006]),
    SEEDS,
    st.booleans(),
)
def test_a_fluctuating_current_is_unchanged(
    kind, dt_ms, size_na, on_ms, noise_na, seed, with_voltage
):
    time_ms = times_ms(dt_ms, 1000)
    is_on = (time_ms >= on_ms[0]) & (time_ms < on_ms[1])
    current_na = measure_na(
        size_na * is_on * fluctuating_na(kind, time_ms, seed), dt_ms, (), seed, noise_na
    )
    voltage_mv = respond_mv(0 * time_ms, dt_ms, [400, 480]) if with_voltage else None
    np.testing.assert_array_equal(clean_current(current_na, dt_ms, voltage_mv), current_na)


@pytest.mark.parametrize("size_na", [0.1, 0.2, 0.5])
@pytest.mark.parametrize("dt_ms", [0.05, 0.25])
def test_a_single_synaptic_waveform_is_not_cut_into_ramps(dt_ms, size_na):
    time_ms = times_ms(dt_ms, 500)
    current_na = measure_na(size_na * (time_ms >= 250) * fluctuating_na("synaptic", time_ms, 0))
    found_na = clean_current(current_na, dt_ms, respond_mv(current_na, dt_ms))
    np.testing.assert_array_equal(found_na, current_na)


def test_spikes_are_bridged_in_a_fluctuating_current():
    time_ms = times_ms(0.1, 1000)
    stimulus_na, spikes_ms = 0.1 * fluctuating_na("chirp", time_ms, 0), [200, 410, 700]
    found_na = cleaned(stimulus_na, 0.1, spikes_ms, 0, True)
    np.testing.assert_allclose(found_na, stimulus_na, atol=0.04)


@given(st.lists(st.tuples(st.floats(-2, 2), st.integers(1, 400)), min_size=1, max_size=8), RATES)
def test_a_current_without_noise_is_unchanged(pieces, dt_ms):
    current_na = np.repeat(*zip(*pieces, strict=True)).astype(np.float32)
    found_na = clean_current(current_na, dt_ms)
    assert found_na.dtype == np.float64
    np.testing.assert_array_equal(found_na, current_na)


# The times of the edges, as the waves' notes give them for C080501A5.
EDGES_MS = {
    "IV": [20, 1020],
    "IDrest": [700, 2700],
    "IDthresh": [700, 2700],
    "APWaveform": [5, 55],
    "IDhyperpol": [100, 700, 2700, 2900],
    "sAHP": [20, 520, 720, 2720],
}


@pytest.mark.parametrize("cell", ["C060109A1-SR-C1", "C080501A5-SR-C1"])  # the first has a hum
def test_real_currents_come_out_as_their_protocols(shared, cell):
    for sweep in read_recording(shared / "neurons/sscx-l5pc/traces" / cell):
        stimulus_na = sweep.stimulus_na
        edges_ms = sweep.time_ms[1:][np.abs(np.diff(stimulus_na)) > 1e-3]
        if sweep.protocol == "APThreshold":
            assert edges_ms == pytest.approx([2002], abs=0.4)
        elif sweep.protocol == "SpikeRec":
            assert len(edges_ms) in (2, 4) and edges_ms[0] == pytest.approx(10, abs=0.15)
        elif len(edges_ms) or sweep.protocol != "IV":  # which has a step of zero
            assert edges_ms == pytest.approx(EDGES_MS[sweep.protocol], abs=3.1 * sweep.dt_ms + 0.05)
        if sweep.duration_ms > 1000:
            assert stimulus_na.mean() == pytest.approx(sweep.current_na.mean(), abs=0.002)
