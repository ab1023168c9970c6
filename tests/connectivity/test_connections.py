import csv
from dataclasses import replace
from datetime import UTC, datetime

import factory
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from factory.connectivity import published, shape_fit
from factory.connectivity.curves import among, simulate_case, trace_curves
from factory.connectivity.detect import Connections, detect
from factory.connectivity.report import verdict, write_connection_report
from factory.connectivity.triggered import Averager
from factory.engines.point_neurons import poisson_trains
from factory.models import load_recipe
from factory.recordings.spike_files import read_spike_times
from factory.signals.trains import Trains
from harness import refusal, run
from hypothesis import given
from hypothesis import strategies as st

SMALL = {"duration": 60_000, "inputs.count": 20, "imaging.snr": 40, "imaging.frame_rate": 1000}


@pytest.fixture(scope="module")
def case():
    return simulate_case("wiring", SMALL, 0)


@pytest.fixture(scope="module")
def times(case):
    return {f"u{i}": case.trains[i] + np.linspace(0.2, 0.8, len(case.trains[i])) for i in range(40)}


def spike_file(path, times, header="unit,time_ms", factor=1):
    path.write_text(
        "\n".join([header, *(f"{unit},{t * factor}" for unit in times for t in times[unit])])
    )
    return path


def area(found, case):
    return factory.score_connections(found.score, case.truth).auc


@given(
    st.integers(1, 450),
    st.lists(st.lists(st.integers(0, 69_999), max_size=30), min_size=1, max_size=4),
)
def test_averages_are_numpys(window, trains):
    signal = np.random.default_rng(0).normal(size=70_000).astype(np.float32)
    ours = Averager(signal, window).averages(
        Trains.of_arrays((np.sort(np.int32(t)) for t in trains), 0.1)
    )
    for average, steps in zip(ours, trains, strict=True):
        windows = [
            signal[s : s + window] - signal.mean() for s in steps if s + window <= len(signal)
        ]
        np.testing.assert_allclose(
            average,
            np.mean(windows, axis=0) if windows else signal.min() - signal.mean(),
            atol=4e-4,
        )


def test_a_shuffle_is_any_order_of_the_intervals():
    def keep(averages):
        means.extend(np.rint(3 * (averages[0, :, 0] + 99.5)))
        return averages[:, :, 0], np.ones(1)

    means = []
    for seed in range(6):  # on a ramp, the STA gives the sum of the spike times
        Averager(np.arange(200.0), 1, seed).shuffle_test(
            Trains.of_arrays([np.int32([1, 11, 111])], 1), keep
        )
    sums, counts = np.unique(np.reshape(means, (6, 101))[:, 1:], return_counts=True)
    assert (
        sums.tolist() == [123, 132, 213, 231, 312, 321]
        and scipy.stats.chisquare(counts).pvalue > 0.01
    )


def test_the_line_fit_is_the_pooled_regression(case):
    windows = np.array(
        [case.signal[s : s + 10] for s in case.trains[0] if s + 10 <= len(case.signal)], float
    )
    theirs = scipy.stats.linregress(np.tile(np.arange(10), len(windows)), windows.ravel())
    assert published.line(case.signal, case.trains, 10, 0).score[0] == pytest.approx(
        theirs.slope / theirs.stderr, rel=1e-3
    )


def test_the_shape_fit_does_as_well_as_scipys():
    time_ms, true = np.arange(1000) / 10, np.array([12, 6, 18, 50, 30, 0.3, -1])
    noisy = shape_fit.shape(true, time_ms) + np.random.default_rng(0).normal(0, 0.05, 1000)
    (found,), (misfit,) = shape_fit.fit_shapes(noisy[None], 0.1)
    best = scipy.optimize.least_squares(
        lambda p: shape_fit.shape(p, time_ms) - noisy + noisy.mean(),
        true,
        bounds=(shape_fit.LOW, shape_fit.HIGH),
    )
    assert (
        misfit < 1.02 * np.mean(best.fun**2) / noisy.var()
        and found[-1] < 0
        and abs(found[0] - 12) < 1
    )


def test_scoring_by_hand_and_by_chance():
    found = factory.score_connections([5, -4, 3, 2, -1], [1, 1, 0, -1, -1])
    assert found.recall.tolist() == [0, 0.25, 0.25, 0.25, 0.25, 0.5] and found.auc == 0.25
    assert found.max_f1 == pytest.approx(4 / 9)
    chance = factory.score_connections(
        np.random.default_rng(0).uniform(-1, 1, 30_000), np.tile([1, -1, 0], 10_000)
    )
    assert (chance.auc, chance.max_f1) == pytest.approx((0.25, 0.4), abs=0.01)


@pytest.mark.parametrize("method", ["default", "height", "template", "line"])
def test_each_method_finds_strong_inputs(case, method):
    assert area(detect(case, method), case) > 0.8


def test_the_fit_finds_the_signs_of_the_fastest_inputs(case):
    two = among(
        case, np.array([case.trains.counts[:16].argmax(), 16 + case.trains.counts[16:20].argmax()])
    )
    assert detect(two, "fit").score.tolist() == [0.99, -0.99]


def test_the_default_beats_the_published_and_its_p_values_hold():
    hard = simulate_case(
        "wiring",
        {"duration": 120_000, "inputs.count": 1600, "inputs.unconnected": 4000, "imaging.snr": 40},
        1,
    )
    found, null = detect(hard, "default"), hard.truth == 0
    assert area(found, hard) > 0.9 > 0.6 > area(detect(hard, "line"), hard)
    assert 0.04 < np.mean(found.p_value[null] < 0.05) < 0.06
    assert null[found.q_value <= 0.05].mean() < 0.06


def test_with_no_true_input_none_is_found(case):
    p_values = [
        detect(
            replace(case, trains=poisson_trains(np.full(8, 300), 600_000, seed).sampled(1.0)),
            "default",
        ).p_value
        for seed in range(25)
    ]
    assert scipy.stats.kstest(np.concatenate(p_values), "uniform").pvalue > 0.01


def test_trains_that_share_an_inputs_spikes_are_explained_away(case):
    strongest, random = case.trains[case.trains.counts[:16].argmax()], np.random.default_rng(0)
    mimics = [
        np.unique(
            np.r_[strongest[random.random(len(strongest)) < 0.5], random.integers(60_000, size=300)]
        )
        for _ in range(6)
    ]
    both = replace(
        case, trains=Trains.of_arrays([*(case.trains[i] for i in range(40)), *mimics], 1.0)
    )
    assert np.median(detect(both, "height").p_value[40:]) == 0.01
    assert list(detect(both, "default").call[40:]) == ["unconnected"] * 6


def test_the_strength_is_the_height_of_the_response():
    random, trains = np.random.default_rng(0), poisson_trains(np.full(4, 2000), 100_000, 0)
    shape = np.exp(-np.arange(200) / 15) - np.exp(-np.arange(200) / 5)
    heights = [0.5, -0.25, 0.1, 0]
    drive = sum(h * np.bincount(trains[i], minlength=100_000) for i, h in enumerate(heights))
    signal = np.convolve(drive, shape / shape.max())[:100_000] + random.normal(0, 0.3, 100_000)
    found = factory.find_connections(
        signal, {i: trains[i] for i in range(4)}, dt=1, polarity="positive"
    )
    np.testing.assert_allclose(found.strength, heights, atol=0.04)


def test_an_image_without_spikes_needs_its_polarity():
    random, times_ms = np.random.default_rng(0), np.arange(50, 19_900, 97.0)
    image = random.normal(0, 0.01, 20_000)
    for lag in range(1, 11):
        image[times_ms.astype(int) + lag] -= 0.004  # an indicator that dims as the cell depolarises
    with pytest.raises(factory.FactoryError, match="no spikes that show its sign"):
        factory.find_connections(image, {"a": times_ms}, dt=1)
    found = factory.find_connections(image, {"a": times_ms}, dt=1, polarity="negative")
    assert found.call.tolist() == ["excitatory"]


def test_units_sign_order_and_repeats_change_nothing(case, times):
    plain = factory.find_connections(case.signal, times, dt=1)
    messy = {unit: np.r_[own[::-1], own[:3], 7e4] for unit, own in times.items()} | {
        "rare": [1.0, 2.0]
    }
    found = factory.find_connections(-0.004 * (case.signal + 55), messy, dt=1)
    np.testing.assert_allclose(found.score[:-1], plain.score, rtol=0.01, atol=0.02)
    assert (found.call[-1], found.score[-1]) == ("untestable", 0)
    for words in (
        "point down",
        "40 spikes lie outside the recording",
        "120 repeated",
        "Untestable",
    ):
        assert any(words in note for note in found.notes)


@pytest.mark.slow
def test_the_command_writes_scores_and_keeps_names_as_text(case, times, tmp_path):
    np.save(tmp_path / "v.npy", case.signal)
    path = spike_file(tmp_path / "spikes.csv", times | {"=1+<b>": times["u39"] + 500})
    arguments = "connections", tmp_path / "v.npy", "--spikes", path, "-o", tmp_path / "scores.csv"
    assert "frame rate is unknown" in refusal(*arguments)
    run(*arguments, "--dt=1", "--report", tmp_path / "report.html", check=True)
    with (tmp_path / "scores.csv").open() as file:
        header, odd, *rows = csv.reader(file)
    assert header[:2] == ["unit", "score"] and odd[0] == "'=1+<b>"
    assert factory.score_connections([float(row[1]) for row in rows], case.truth).auc > 0.95
    assert "<b>" not in (tmp_path / "report.html").read_text()


def test_the_verdict_counts_the_calls_and_those_that_are_right(case):
    truth = np.zeros(len(case.names))
    truth[:4] = 1, 1, -1, -1
    score, call = np.zeros(len(truth)), np.full(len(truth), "unconnected")
    found = Connections(replace(case, truth=truth), "default", score, score, score, score, call, [])
    assert verdict(found).startswith(f"None of the {len(truth)} units")
    score[[0, 1, 2, 4]], call[[0, 1, 2, 4]] = (5, -5, -5, -5), ("excitatory", *["inhibitory"] * 3)
    said = verdict(replace(found, q_value=np.where(score, 0.04, 0.9)))
    assert "1 excitatory and 3 inhibitory" in said and "is 4.0%" in said
    assert "2 of the calls are right, and there are 4 inputs" in said


def test_bad_data_are_refused_by_their_cause(case, times):
    gap = case.signal.copy()
    gap[70:73] = np.nan
    for signal, spikes, dt, message in (
        (gap, times, 1, "NaN or infinity in 3 frames, from frame 70"),
        (case.signal, {unit: own / 1000 for unit, own in times.items()}, 1, "look like seconds"),
        (
            case.signal,
            {unit: own + 50_000 for unit, own in times.items()},
            1,
            "outside the recording",
        ),
        (case.signal, times, None, "no frame rate"),
        (case.signal, times, 1000, "`dt=` is in ms"),
        (case.signal, {}, 1, "no spikes"),
    ):
        with pytest.raises(factory.FactoryError, match=message):
            factory.find_connections(signal, spikes, dt=dt)


@given(
    st.dictionaries(
        st.from_regex(r"[a-zé0-9]{1,4}", fullmatch=True),
        st.lists(st.integers(0, 10**6), min_size=1, max_size=5),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
)
def test_a_spike_table_reads_however_it_was_saved(
    tmp_path_factory, spikes, separator, encoding, local
):
    rows = [
        [f"{t / 8:.4f}".replace(".", "," if local and separator != "," else "."), unit]
        for unit in spikes
        for t in spikes[unit]
    ]
    lines = (
        ["Sorted units", ""] * local
        + [separator.join(row) for row in [["Time (s)", "Unit"], *rows]]
        + [separator] * local
    )
    (path := tmp_path_factory.getbasetemp() / "spikes.csv").write_text(
        "\r\n".join(lines), encoding, newline=""
    )
    assert {unit: own.tolist() for unit, own in read_spike_times(path).items()} == {
        unit: [125 * t for t in own] for unit, own in spikes.items()
    }


def test_a_fault_in_a_spike_table_names_its_line(tmp_path):
    for text, message in (
        ("unit,time_ms\na,1\na,x\n", "line 3, column 2"),
        ("unit,time_ms\na,1,5\n", "line 2"),
        ("1,2\n", "header"),
    ):
        (tmp_path / "spikes.csv").write_text(text)
        with pytest.raises(factory.FactoryError, match=message):
            read_spike_times(tmp_path / "spikes.csv")


def test_an_nwb_file_gives_both_on_its_own_clock(case, times, tmp_path):
    import pynwb

    file = pynwb.NWBFile("imaging", "0", datetime(2020, 1, 1, tzinfo=UTC))
    file.add_acquisition(
        pynwb.TimeSeries(
            name="dff", data=(case.signal + 55) / 300, unit="n.a.", rate=1000.0, starting_time=7.0
        )
    )
    for own in times.values():
        file.add_unit(spike_times=7 + own / 1000)
    with pynwb.NWBHDF5IO(path := tmp_path / "session.nwb", "w") as stream:
        stream.write(file)
    np.testing.assert_allclose(
        factory.find_connections(path, path).score,
        detect(case, "default").score,
        rtol=0.01,
        atol=0.02,
    )


def test_a_networks_row_is_scored_against_its_wiring(tmp_path):
    overrides = {
        "duration": 60_000,
        "network": {"excitatory": 160, "inhibitory": 40, "probability": 0.2},
        "record": {"excitatory": 1, "inhibitory": 1},
    }
    factory.generate_dataset("wiring-network", 1, tmp_path, overrides=overrides)
    found = factory.find_connections(tmp_path, channel=1)
    assert "160" not in found.units and area(found, found) > 0.75
    assert np.mean(found.p_value[found.truth == 0] < 0.05) < 0.1


@pytest.mark.slow
def test_curves_fall_with_noise(case, tmp_path):
    recipe = load_recipe(
        "wiring", SMALL | {"duration": 20_000, "parameters.w_e": {"low": 1856, "high": 1856}}
    )
    curves = trace_curves(recipe.model_dump(mode="json", exclude_none=True), "line", 0)
    assert (
        curves[1].quantity == "SNR" and curves[1].figures[0]["auc"] < curves[1].figures[-1]["auc"]
    )
    write_connection_report(detect(case, "line"), tmp_path / "report.html", curves)
    assert (tmp_path / "report.html").read_text().count("<img") == 4
