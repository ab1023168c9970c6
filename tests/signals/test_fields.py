"""Line sources, the segment sum and spectra, against LFPykit, quadrature and SciPy."""

import lfpykit
import numpy as np
import pytest
import scipy
from factory import signals
from hypothesis import given
from hypothesis import strategies as st

SEEDS = st.integers(0, 2**32 - 1)


def random_segments(random, count):
    start = random.normal(0, 100, (count, 3))
    end = start + random.normal(0, 1, (count, 3)) * random.uniform(0.1, 60, (count, 1))
    return start, end, random.uniform(0.2, 8, count)


@given(SEEDS, st.integers(1, 700), st.integers(1, 3))
def test_weights_are_lfpykits(seed, count, threads):
    random = np.random.default_rng(seed)
    start, end, diameter = random_segments(random, count)
    # Also inside a segment, at its end, and on its axis further on.
    along = start[0] + np.outer([0.5, 1, 3], end[0] - start[0])
    contacts = np.vstack([random.normal(0, 150, (4, 3)), along])
    cell = lfpykit.CellGeometry(*np.stack([start.T, end.T], axis=2), d=diameter)
    options = {"conductivity": 0.4, "threads": threads}
    for ours, model in (
        (
            signals.line_source_weights(start, end, diameter, contacts, **options),
            lfpykit.LineSourcePotential,
        ),
        (
            signals.point_source_weights((start + end) / 2, diameter, contacts, **options),
            lfpykit.PointSourcePotential,
        ),
    ):
        theirs = model(cell, *contacts.T, sigma=0.4).get_transformation_matrix()
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_no_length_and_no_width_stay_finite():
    origin, tip = [0, 0, 0], [0, 0, 10]
    weights = signals.line_source_weights(
        [origin] * 2, [origin, tip], 0, [origin, tip, [0, 0, 1e4]]
    )
    assert np.isfinite(weights).all() and (weights > 0).all()
    assert weights[2] == pytest.approx(1 / (4 * np.pi * 0.3 * np.array([1e4, 9995])), rel=1e-6)


@pytest.mark.parametrize("normal", [(0, 0, 2), (1, 0, 0), (1, -2, 3)])
def test_a_disc_gives_the_closed_form_on_its_axis(normal):
    source = 15 * np.array([normal]) / np.linalg.norm(normal)
    weight = signals.point_source_weights(source, 1, signals.disc_points([[0, 0, 0]], 20, normal))
    assert weight.item() == pytest.approx(2 * (25 - 15) / 400 / (4 * np.pi * 0.3), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end_um": np.zeros((3, 3))}, "one entry for each segment"),
        ({"contacts_um": np.zeros((3, 2))}, r"contacts_um must be \(n, 3\)"),
        ({"conductivity": 0}, "conductivity must be above 0"),
        ({"start_um": [[0, 0, 0], [0, np.nan, 0]]}, r"`start_um=` has NaN or infinity at \[1, 1\]"),
        ({"diameter_um": -1}, "must not be negative"),
    ],
)
def test_bad_geometry_is_named(changes, message):
    good = {"start_um": np.zeros((2, 3)), "end_um": np.ones((2, 3)), "contacts_um": [[9, 9, 9]]}
    with pytest.raises(ValueError, match=message):
        signals.line_source_weights(**good | {"diameter_um": 1} | changes)


@given(SEEDS, st.sampled_from([0, 1, 9, 5000]), st.sampled_from([1, 37, 520]), st.integers(1, 3))
def test_groups_are_masked_products_and_sum_to_the_total(seed, segments, samples, threads):
    random = np.random.default_rng(seed)
    weights = random.normal(size=(1 + seed % 3, segments))
    currents = random.standard_normal((segments, samples), (np.float32, float)[seed % 2])
    groups = {
        "layer": random.choice(["V", "VI", "I"], segments),
        "soma": random.random(segments) < 0.1,
    }
    summer = signals.SegmentSum(weights, groups, threads=threads)
    sums, close = summer(currents), {"atol": (1e-3, 1e-10)[seed % 2]}
    np.testing.assert_allclose(sums["total"], weights @ currents, **close)
    for name, labels in groups.items():
        np.testing.assert_allclose(sums[name].sum(axis=0), sums["total"], atol=1e-10)
        for label, part in zip(summer.labels[name], sums[name], strict=True):
            np.testing.assert_allclose(part, weights * (labels == label) @ currents, **close)


def test_mismatched_currents_and_groups_are_named():
    with pytest.raises(ValueError, match=r"currents must be \(4 segments, samples\)"):
        signals.SegmentSum(np.ones((1, 4)))(np.ones((5, 4)))
    with pytest.raises(ValueError, match="a label for each of the 4 segments"):
        signals.SegmentSum(np.ones((1, 4)), {"layer": [1, 2]})


@given(SEEDS, st.integers(2, 301), st.floats(0, 0.99), st.sampled_from([np.float32, float]))
def test_welch_is_scipys(seed, segment, share, dtype):
    traces = np.random.default_rng(seed).normal(50, 1, (2, 3, 700)).astype(dtype)
    overlap = int(share * segment)
    frequencies, power = signals.welch(traces, 0.5, segment, overlap)
    expected = scipy.signal.welch(traces.astype(float), 2000, nperseg=segment, noverlap=overlap)
    np.testing.assert_allclose(frequencies, expected[0])
    assert power.dtype == dtype
    np.testing.assert_allclose(
        power, expected[1], rtol=1e-10 if dtype is float else 2e-4, atol=1e-20
    )


def test_convolution_is_the_direct_sum():
    random = np.random.default_rng(0)
    counts, kernels = random.poisson(3, (4, 2, 50)), random.normal(size=(2, 3, 21))
    expected = sum(np.convolve(counts[3, s], kernels[s, 1]) for s in range(2))[8:58]
    np.testing.assert_allclose(
        signals.convolve_kernels(counts, kernels, 8)[3, 1], expected, atol=1e-11
    )


def test_the_bank_finds_a_modulated_tone_and_scores_it_against_baseline():
    seconds, centres = np.arange(20_000) / 1e4, signals.BAND_CENTRES_HZ
    tone = np.sin(2 * np.pi * 94.5 * seconds)
    time_ms, steady = signals.band_amplitudes(3 * tone, 0.1)
    assert steady.shape == (54, 800) and time_ms[1] == 2.5
    expected = 3 * np.exp(-0.5 * ((94.5 - centres) / (centres / 8)) ** 2)
    np.testing.assert_allclose(steady[:, 400], expected, atol=1e-9)

    trials = np.random.default_rng(0).normal(size=(3, 20_000)) + tone * (abs(seconds - 1.5) < 0.1)
    amplitudes = signals.band_amplitudes(trials, 0.1)[1]
    scores = signals.baseline_z_scores(amplitudes, time_ms < 1000)
    np.testing.assert_allclose(
        scores[..., :400], scipy.stats.zscore(amplitudes[..., :400], axis=(0, 2)), atol=1e-9
    )
    assert scores[..., 600].mean(axis=0).argmax() == 31
