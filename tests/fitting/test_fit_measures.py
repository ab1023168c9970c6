"""What a fit does without simulating: scores, features, the choice of sweeps, the verdict."""

from dataclasses import replace

import fit_scores
import numpy as np
import pytest
from factory import FactoryError, Sweep
from factory._core import spike_times
from factory.fitting.search.space import Space
from factory.fitting.tasks.cell.recipes import read_recipe, sized_to
from factory.fitting.tasks.current_clamp.features import SweepFeatures
from factory.fitting.tasks.current_clamp.report import step_responses
from factory.fitting.tasks.current_clamp.scores import (
    IClampScores,
    coincidence_factor,
    combine,
    judge,
    score_sweep,
)
from factory.fitting.tasks.current_clamp.selection import select
from factory.fitting.tasks.current_clamp.targets import IClampTarget, spike_threshold_mv
from factory.fitting.tasks.current_clamp.task import capacitance_nf
from factory.models.interface import Parameter
from factory.recordings import as_recording
from hypothesis import given
from hypothesis import strategies as st

DT_MS, SAMPLES = 0.1, 8000
TIME_MS = DT_MS * np.arange(SAMPLES)
IS_ON = (TIME_MS >= 50) & (TIME_MS < 650)
trains = st.lists(st.integers(6, 62), min_size=1, max_size=30, unique=True).map(
    lambda slots: 10.03 * np.sort(slots)
)


def trace(spikes_ms=(), level_mv=-60.0, height_mv=90.0):
    bumps = np.exp(-0.5 * ((TIME_MS - np.array(spikes_ms)[:, None]) / 0.4) ** 2).sum(axis=0)
    return np.where(IS_ON, level_mv, -70.0) + height_mv * bumps


def target(voltage_mv, amplitude_na=0.2):
    return IClampTarget.whole(Sweep(0, DT_MS, voltage_mv, amplitude_na * IS_ON), -20.0)


@given(trains)
def test_spike_times_are_where_the_bumps_cross(spikes_ms):
    lead_ms = 0.4 * np.sqrt(2 * np.log(90 / 40))
    found_ms = spike_times(trace(spikes_ms), DT_MS, -20)
    assert found_ms == pytest.approx(spikes_ms - lead_ms, abs=0.01)


@given(trains, trains, st.floats(-65, -55))
def test_scores_equal_the_benchmarks_own(cell_ms, model_ms, level_mv):
    cell, model_mv = target(trace(cell_ms)), trace(model_ms, level_mv, 80)
    ours, theirs = (
        combine([score_sweep(cell, model_mv)]),
        fit_scores.score([cell.sweep], [model_mv]),
    )
    assert ours.spike_count_error == theirs["count"]
    assert ours.voltage_mv == pytest.approx(theirs["voltage_mv"], abs=1e-3)
    assert ours.spike_shape_mv == pytest.approx(theirs["shape_mv"], abs=1e-3)


@given(*[st.lists(st.integers(0, 4000), min_size=1, max_size=60, unique=True)] * 2)
def test_the_coincidence_factor_uses_each_spike_once(cell, model):
    cell_ms, model_ms = np.sort(cell) / 4, np.sort(model) / 4
    expected = fit_scores.coincidence(cell_ms, model_ms, 1000)
    assert coincidence_factor(cell_ms, model_ms, 1000) == pytest.approx(expected)
    assert coincidence_factor(cell_ms, cell_ms, 1000) == pytest.approx(1)


@given(trains)
def test_only_the_recorded_trace_has_no_residual(spikes_ms):
    others = [trace(spikes_ms, -58), trace(spikes_ms, height_mv=80), trace(spikes_ms[1:]), trace()]
    comparison = SweepFeatures(target(trace(spikes_ms)))
    sizes = np.linalg.norm(comparison.residuals(np.array([trace(spikes_ms), *others])), axis=1)
    assert sizes[0] == 0 and (sizes[1:] > 1).all()


def test_a_fit_aims_at_the_mean_of_repeats():
    repeated = replace(target(trace(level_mv=-60)), repeats_mv=(trace(level_mv=-56),))
    assert np.abs(SweepFeatures(repeated).residuals(trace(level_mv=-58)[None])).max() < 1e-4


def test_small_spikes_lower_the_threshold():
    thresholds = [
        spike_threshold_mv([target(trace([100, 200], height_mv=h)).sweep]) for h in (90, 35)
    ]
    assert thresholds == [-20, -35]


def test_the_size_is_that_of_the_capacitance():
    voltage_mv = -70 + 0.2 * 100 * -np.expm1(-np.clip(TIME_MS - 50, 0, None) / 10)  # 0.1 nF
    recipe = sized_to(read_recipe("passive", {}), -70, [capacitance_nf(target(voltage_mv))])
    assert recipe.cell.area == 10_000


@given(st.lists(st.floats(-2.5, 2.5), min_size=2, max_size=2))
def test_the_search_space_maps_both_ways(point):
    ranges = [(1, 100, "log-uniform"), (5, 5, "uniform"), (-3, 1, "uniform")]
    space = Space([Parameter("p", "", low, high, low, prior) for low, high, prior in ranges])
    (values,) = space.values(np.array([point]))
    assert values[1] == 5 and space.point(values) == pytest.approx(point, abs=1e-6)


@pytest.fixture(scope="module")
def family():
    """Twenty-five steps, twice over."""
    amplitudes_na = np.tile(np.arange(-6, 19) * 0.05, 2)
    voltages_mv = [
        trace(np.linspace(70, 630, max(0, round(40 * (a - 0.2)))), min(-70 + 50 * a, -55))
        for a in amplitudes_na
    ]
    sweeps = {"voltage": voltages_mv, "current": np.outer(amplitudes_na, IS_ON), "dt": DT_MS}
    return [IClampTarget.whole(sweep, -20.0) for sweep in as_recording(sweeps)]


def test_the_curves_keep_the_step_of_no_current(family):
    steps = step_responses({target: target.voltage_mv + 1 for target in family[:25]})
    (rest,) = (found for target, found in steps.items() if not target.amplitude)
    assert len(steps) == 25 and rest.tolist() == [[0, 0], [-70, -69]]


def test_held_out_stimuli_are_never_fitted_and_the_fitted_ones_span_the_range(family):
    selection = select(family, ())
    fitted, held_out = (
        {t.amplitude for t in group} for group in (selection.fitted, selection.held_out)
    )
    assert not fitted & held_out and len(held_out) >= 5
    assert (min(fitted), max(fitted)) == pytest.approx((-0.3, 0.9))
    assert all(len(target.repeats_mv) == 1 for target in selection.simulated)


def test_a_sweep_with_spikes_is_held_out_even_from_a_few(family):
    selection = select([family[n] for n in (0, 1, 2, 12, 18, 24)], ())
    assert [target.sweep.number for target in selection.held_out] in ([12], [18])


@pytest.mark.parametrize(
    ("patterns", "numbers"),
    [
        (["3"], [3]),
        (["3,7", "SWEEP 4?"], [3, 7, *range(40, 50)]),
        (["-100pA", "+50 pa"], [4, 7, 29, 32]),
    ],
)
def test_hold_out_patterns(family, patterns, numbers):
    selection = select(family, patterns)
    assert [target.sweep.number for target in selection.held_out] == numbers
    used = [target.voltage_mv for target in selection.fitted]
    assert not any(target.voltage_mv is other for target in selection.held_out for other in used)


@pytest.mark.parametrize(
    ("pattern", "words"), [("IDrest", "matches no sweep"), ("*", "no sweep to fit")]
)
def test_hopeless_patterns_are_refused(family, pattern, words):
    with pytest.raises(FactoryError, match=words):
        select(family, [pattern])


BAD = "This model does not describe this cell."
GOOD = IClampScores(10, 100, 95, 0.07, 7, 2.5, 3.0, None, 15.0, 0.2)
SILENT = IClampScores(1, 0, 0, None, 0, 0.03, None, None, 0.4, 0.02)
NONE = combine([])


@pytest.mark.parametrize(
    ("held_out", "fitted", "spread", "grade"),
    [
        (GOOD, GOOD, None, "good"),
        (NONE, GOOD, None, "untested"),
        (SILENT, GOOD, None, "untested"),  # its firing was never put to the test
        (replace(GOOD, spike_count_error=0.3), GOOD, None, "rough"),
        (replace(GOOD, spike_count_error=0.24), GOOD, None, "rough"),
        (replace(GOOD, spike_count_error=0.24), GOOD, replace(GOOD, spike_count_error=0.2), "good"),
        # However much the repeats differ, they loosen a bound by a quarter at most.
        (replace(GOOD, spike_count_error=0.26), GOOD, replace(GOOD, spike_count_error=2), "rough"),
        (replace(GOOD, spike_count_error=0.56), GOOD, replace(GOOD, spike_count_error=2), "bad"),
        (replace(SILENT, voltage_mv=0.3), SILENT, replace(SILENT, voltage_mv=35), "bad"),
        (replace(GOOD, coincidence=0.1), GOOD, replace(GOOD, coincidence=0.05), "bad"),
        (replace(GOOD, voltage_mv=11.0), GOOD, GOOD, "bad"),
        (SILENT, replace(GOOD, spike_count_error=1.0, model_spikes=0), None, "bad"),
        (replace(SILENT, model_spikes=9, spikes_off=9), SILENT, None, "bad"),
        (replace(GOOD, coincidence=0.1), GOOD, None, "bad"),
        (SILENT, SILENT, None, "good"),
        (replace(SILENT, voltage_mv=0.3), SILENT, None, "bad"),  # small, but most of the response
    ],
)
def test_verdicts(held_out, fitted, spread, grade):
    verdict = judge(held_out, fitted, spread)
    assert verdict["grade"] == grade and (verdict["text"] == BAD) == (grade == "bad")
