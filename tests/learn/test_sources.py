"""The encoding of a signal whose kernels are known, on sources and kernels that the tests make."""

import numpy as np
import pytest
from factory import Signal
from factory.learn.diagnostics.pace import pace_features
from factory.learn.encoders.base import Sample
from factory.learn.encoders.sources import SourceEncoder, SourceWindowEncoder, Unmixing

SAMPLES = 600
SIGNAL = Signal("lfp", "mV", tuple("abcdef"), SAMPLES, 1.0, scale=1e-9, kind="ongoing")
LAGS = np.arange(200)
KERNELS = LAGS * np.exp(-LAGS / np.array([[1, 2, 3, 6, 1, 3], [3, 6, 1, 2, 6, 2]])[:, :, None])


def mixed(sources):
    return np.array(
        [
            [sum(map(np.convolve, row, channel))[:SAMPLES] for channel in KERNELS.swapaxes(0, 1)]
            for row in sources
        ]
    )


@pytest.fixture(scope="module")
def sources():
    return np.random.default_rng(0).poisson(20, (6, 2, SAMPLES)).astype(float)


def test_unmixing_gives_the_sources_back(sources):
    signals = mixed(sources)
    found = Unmixing.fit(SIGNAL, KERNELS, signals, 0)(signals)
    errors = [np.abs(found[..., 100:500] - sources[..., 100 + k : 500 + k]) for k in range(-8, 8)]
    assert min(error.max() for error in errors) < 0.01


def test_unmixing_does_not_magnify_the_noise_that_it_is_told_of(sources):
    signals = mixed(sources - 20)
    noisy = signals + np.random.default_rng(1).normal(0, 3, signals.shape)
    blind, told = (Unmixing.fit(SIGNAL, KERNELS, noisy, noise)(noisy).std() for noise in (0, 5))
    assert told < sources.std() < blind / 3


def test_a_window_is_described_from_its_own_samples_alone(sources):
    signals = mixed(sources)
    encoder, changed = (
        SourceWindowEncoder.fit(Sample(SIGNAL, [signals], kernels=KERNELS)),
        signals.copy(),
    )
    changed[..., :100] = changed[..., 400:] = 0
    before, after = (encoder(x).reshape(len(x), 7, -1) for x in (signals, changed))
    assert np.isclose(before, after, atol=1e-4).all(axis=(0, 2)).nonzero()[0].tolist() == [2]


def test_no_channels_mean_is_used_and_a_flat_row_is_finite(sources):
    signals = mixed(sources)
    encoder = SourceEncoder.fit(Sample(SIGNAL, [signals], kernels=KERNELS))
    shifted = signals + np.arange(-20, 40, 10)[:, None]
    np.testing.assert_allclose(encoder(shifted), encoder(signals), atol=1e-4)
    assert np.isfinite(encoder(0 * signals)).all()


def test_a_rhythm_that_is_played_faster_is_like_a_faster_rhythm():
    noise = np.random.default_rng(0).normal(0, 0.1, (1, 20_000))
    slow, fast = (noise + np.sin(2 * np.pi * khz * np.arange(20_000)) for khz in (0.1, 0.125))
    unmixing = Unmixing(np.ones((8, 1, 1)) * (np.arange(8) == 0)[:, None, None], np.array(1e-12))
    played, (real,) = (
        pace_features(unmixing, row, np.array(speeds))
        for row, speeds in ((slow, [0.8, 1, 1.25]), (fast, [1]))
    )
    distances = np.linalg.norm(played - real, axis=1)
    assert distances[2] < 0.2 * distances[:2].min()
