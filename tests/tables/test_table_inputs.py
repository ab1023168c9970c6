"""Stimuli, parameter tables and spike tables, as programs and people save them."""

import json
import logging

import numpy as np
import pytest
from factory import FactoryError, generate_dataset
from factory.generate.parameter_table import read_parameter_table
from factory.generate.resume import refuse_changes
from factory.models import load_recipe
from factory.models.interface import Parameter
from factory.recordings.spike_files import read_spike_times
from harness import user_recipe
from table_text import quoted, text

ROWS = np.arange(30)
T = 10 * ROWS
PA = np.where((T >= 100) & (T < 200), 150, 0)
V = -70 + np.sin(T)


@pytest.fixture
def save(tmp_path, caplog):
    caplog.set_level(logging.INFO, "factory")

    def save(content):
        (tmp_path / "table.csv").write_text(content, "utf-8")
        return tmp_path / "table.csv"

    return save


def warnings(caplog):
    return " ".join(r.message for r in caplog.records if r.levelno >= logging.WARNING)


def played(path, preset="hh-7", dt_ms=10, **keys):
    (stimulus,) = load_recipe(preset, {"stimulus": {"file": path, **keys}}).stimulus
    return stimulus.command(dt_ms, round(stimulus.duration_ms(dt_ms) / dt_ms))


STIMULI = {
    "bare": (text("", T, PA / 1000), {}),
    "numpy": (text("# time (ms),current (pA)", T, PA), {}),
    "numpy, one column": (text("# current in pA", PA), {"dt": 10}),
    "numpy, converted by the recipe": (text("# t (ms),I (pA)", T, PA), {"scale": 0.001}),
    "bare, converted by the recipe": (text("# in pA", T, PA), {"scale": 0.001}),
    "a comment's amount": (text("# a step of 150 pA", PA / 1000), {"dt": 10}),
    "headed by its size": (text("t,150 pA", T, PA / 1000), {}),
    "one column, by its size": (text("0.15 nA", PA / 1000), {"dt": 10}),
    "headed step": (text("t,step", T, PA / 1000), {}),
    "words": (text("time in s,current in pA", T / 1000, PA), {}),
    "pandas": (text(",current (pA)", ROWS, PA), {"dt": 10}),
    "pandas with times": (text(",t (s),I (A)", ROWS, T / 1000, PA / 1e12), {}),
    "pandas without names": (text("0,1", T, PA / 1000), {}),
    "R": (text('"","time..s.","I..pA."', quoted(ROWS + 1), T / 1000, PA), {}),
    "R, a vector": (text('"x"', quoted(ROWS + 1), PA / 1000, separator=" "), {"dt": 10}),
    "R without names": (text('"V1","V2"', T, PA / 1000), {}),
    "a recording": (text("t (ms),V (mV),I (pA)", T, V, PA), {}),
    "repeats": (text("t (ms),V0 (mV),V1 (mV),I (pA)", T, V, V + 1, PA), {}),
    "one of two": (text("t (ms),I0 (pA),I1 (pA)", T, -PA, PA), {"sweep": 1}),
    "long": (text("sweep,t,I_pA", [4] * 30 + [5] * 30, [*T, *T], [*-PA, *PA]), {"sweep": 5}),
}


@pytest.mark.parametrize("name", STIMULI)
def test_a_stimulus_is_the_same_however_it_is_saved(save, caplog, name):
    content, keys = STIMULI[name]
    np.testing.assert_allclose(played(save(content), **keys), PA / 1000)
    assert "as current in" in caplog.text and not warnings(caplog)


REFUSED_STIMULI = {
    "pA as nA": (text("time,current", T, PA), {}, "reaches 150 nA"),
    "pA as nA, scaled": (text("", T, PA), {"scale": 0.3}, "45 nA with stimulus.scale"),
    "A as nA": (text("", T, PA / 1e12), {}, "reaches 1.5e-10 nA"),
    "pA as A": (text("t,I (A)", T, PA), {}, "units must be wrong"),
    "s as ms": (text("time,current", T / 1000, PA / 1000), {}, "looks like seconds"),
    "s headed ms": (text("t (ms),I", T / 1e5, PA / 1000), {}, "units must be wrong"),
    "units in a title": (text("# all currents are pA", T, PA / 50), {}, "names pA"),
    "seconds in a title": (text("# times are in s, as usual", T, PA / 1000), {}, "names s"),
    "stacked": (text("t,I_pA", [*T, *T], [*PA, *-PA]), {}, "has 2 sweeps"),
    "two currents": (text("t (ms),I0 (pA),I1 (pA)", T, PA, -PA), {}, "stimulus.sweeps"),
    "three bare columns": (text("", T, V, PA), {}, "3 columns"),
    "no current": (text("t (ms),V (mV)", T, V), {}, "holds no injected current"),
    "empty current": (text("time (ms),current (pA)", T, [""] * 30), {}, "line 2, column 2"),
    "lost column": (text("time (ms),current (pA)", T), {}, "2 headings"),
    "thousands": ("t (ms);I (pA)\n0;1.250,5\n10;0,5\n", {}, "thousands separator"),
    "large": (text("", T, PA / 15), {}, "reaches 10 nA"),
    "short": (text("", T / 100, PA / 1000), {}, "3 ms in all"),
    "no times": (text("I (pA)", PA), {}, "Give stimulus.dt"),
    "row numbers": (text(",I (pA)", ROWS, PA), {}, "counts rows.* Give stimulus.dt"),
    "converted twice": (text("t,I (pA)", T, PA), {"scale": 0.001}, "Remove stimulus.scale"),
    "corners": ("t,I\n0,0\n100,0.1\n300,0\n310,0\n", {}, "rise evenly"),
}


@pytest.mark.parametrize("name", REFUSED_STIMULI)
def test_an_absurd_or_ambiguous_stimulus_is_refused(save, name):
    content, keys, message = REFUSED_STIMULI[name]
    with pytest.raises(FactoryError, match=message):
        played(save(content), **keys)


@pytest.mark.parametrize(
    ("content", "keys", "peak_na", "message"),
    [
        (text("", T, PA / 25), {}, 6, "much for a cell"),
        (text("t,I (nA)", T, PA), {}, 150, "no pipette"),
    ],
    ids=["large", "stated"],
)
def test_a_doubtful_stimulus_is_played_with_a_warning(
    save, caplog, content, keys, peak_na, message
):
    assert played(save(content), dt_ms=0.1, **keys).max() == pytest.approx(peak_na)
    assert message in warnings(caplog)


def test_whole_milliseconds_without_a_header_are_times(save):
    path = save(text("# current", ROWS, PA / 1000, separator=" "))
    np.testing.assert_allclose(played(path, dt_ms=0.5), PA.repeat(2) / 1000)


def test_izhikevichs_input_is_no_current(save, caplog):
    assert played(save(text("", T, PA)), "izhikevich").max() == 150
    assert not warnings(caplog)


def test_a_recorded_current_is_cleaned_and_other_noise_needs_a_choice(save):
    time_ms, random = 0.25 * np.arange(2000), np.random.default_rng(0)
    meant_pa = np.where((time_ms >= 100) & (time_ms < 400), 200, -50)
    measured_pa = meant_pa + random.normal(0, 6, 2000)
    path = save(text("t (ms),I (pA)", time_ms, measured_pa))
    with pytest.raises(FactoryError, match=r"stimulus\.clean = true .* stimulus\.clean = false"):
        played(path, dt_ms=0.25)
    np.testing.assert_allclose(played(path, dt_ms=0.25, clean=True), meant_pa / 1000, atol=0.002)

    path = save(text("t (ms),V (mV),I (pA)", time_ms, random.normal(-70, 0.1, 2000), measured_pa))
    np.testing.assert_allclose(played(path, dt_ms=0.25), meant_pa / 1000, atol=0.002)
    np.testing.assert_allclose(played(path, dt_ms=0.25, clean=False), measured_pa / 1000)


def test_a_dataset_from_before_the_key_clean_is_extended_unless_it_is_set(save, tmp_path):
    overrides = {"stimulus.file": save(text("", T, PA / 1000))}
    stored = load_recipe("hh-7", overrides).content()
    assert stored["stimulus"][0]["clean"] is False  # as in datasets that have the key
    del stored["stimulus"][0]["clean"]
    identity = json.dumps({"recipe": stored})
    refuse_changes(tmp_path, identity, load_recipe("hh-7", overrides))
    with pytest.raises(FactoryError, match=r"stimulus\.0\.clean"):
        refuse_changes(
            tmp_path, identity, load_recipe("hh-7", overrides | {"stimulus.clean": True})
        )


PARAMETERS = (Parameter("g_na", "mS", 0, 999, 1, "uniform"), Parameter("n", "", 0, 9, 1, "uniform"))


@pytest.mark.parametrize(
    "content",
    [
        "name,g_na,n\ncontrol,500,0\nttx 2,600,1\n",
        "g_na,n,note\n500,0,first try\n600,1,\n",
        "g_na,n,why\n500,0,\n600,1,try 3 of 4\n",
        'g_na,comment,n\n500,"one, then\ntwo",0\n600,12,1\n',
        ",g_na,n\n0,500,0\n1,600,1\n",
        ",Unnamed: 0,g_na,n\n7,9,500,0\n2,4,600,1\n",
        "# g_na,n\n5e+02,0\n6e+02,1\n",
        "# Sweep of 2024\n# g_na, n\n500 0\n600 1\n",
        '"g.na" "n"\n"1" 500 0\n"2" 600 1\n',
        "run;N;G na\n;;mS\n10;0;500,0\n20;1;600,0\n",
        "g_na,n,note\nmS,-,\n500,0,a\n600,1,b\n",
        "g_na\tn\n500\t\t0\n600.0000\t1\n",
    ],
)
def test_a_parameter_tables_other_columns_are_passed_over(save, caplog, content):
    assert read_parameter_table(save(content), PARAMETERS).tolist() == [[500, 0], [600, 1]]
    assert "as parameters" in caplog.text


def test_a_dataset_has_every_row_of_a_table_with_notes_and_repeats(save, tmp_path):
    (tmp_path / "ball.hoc").write_text("create soma\nsoma insert pas\n")
    recipe = user_recipe(
        tmp_path, "ball.hoc", 'e = { targets = "soma.pas.e", low = -90, high = 0 }'
    )
    overrides = {"sampling.file": save("e,remark\n-70,as it came\n-55,\n-55,once more\n")}
    overrides["sampling.method"] = "table"
    options = {"overrides": overrides, "engine": "neuron", "workers": 1, "audit": 0}
    dataset = generate_dataset(recipe, None, tmp_path / "data", **options)
    assert dataset.parameters([0, 1, 2])[:, 0].tolist() == [-70, -55, -55]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("g_na,n,g_k\n500,0,1\n600,1,2\n", "'g_k' is no parameter"),
        ("name,g_na,n\na,500,\nb,600,1\n", "line 2, column 3: the cell is empty"),
        ("name,g_na,n\na,5O0,0\nb,600,1\n", "line 2, column 2: '5O0' is not a number"),
        ("g_na,n\nhigh,0\n600,1\n", "line 2, column 1"),
        ("name,g_na,n\na,100,0\nb,200,1\nTotal,300,1\n", "line 4: the row 'Total'"),
        ("g_na,n\nS,-\n500,0\n", "is in S"),
    ],
)
def test_a_faulty_parameter_table_is_refused_by_its_cause(save, content, message):
    with pytest.raises(FactoryError, match=message):
        read_parameter_table(save(content), PARAMETERS)


@pytest.mark.parametrize(
    "content",
    [
        ",unit,time_ms\n0,1,10\n1,2,20\n2,1,30\n",
        "id,unit,time_ms\n7,1,10\n8,2,20\n9,1,30\n",
        "# unit,time in s\n1.000e+00 1.0e-02\n2.000e+00 2.0e-02\n1.000e+00 3.0e-02\n",
        '"unit" "time..s."\n"1" 1 0.01\n"2" 2 0.02\n"3" 1 0.03\n',
        '"","cluster_id","spike_time_ms","width_ms"\n"1",1,10,1\n"2",2,20,1\n"3",1,30,1\n',
        "unit,time_ms\n1,10\n2,20\n1.0,30\n",
        "unit,time_ms\n,ms\n1,10\n2,20\n1,30\n",
        "unit,time\n,s\n1,0.01\n2,0.02\n1,0.03\n",
        "unit,time_ms\n1,10\n2,20\n1,30\nTotal,60\n",
        "sender\ttime_ms\n1\t10\n2\t20\n1\t30\n",
    ],
)
def test_a_spike_table_has_the_same_units_however_it_is_saved(save, content):
    trains = read_spike_times(save(content))
    assert {unit: own.tolist() for unit, own in trains.items()} == {"1": [10, 30], "2": [20]}


@pytest.mark.parametrize(
    ("names", "units", "warning"),
    [
        (["\u00e9", "e\u0301"], ["\u00e9"], "were joined"),
        (["1.0", "1.1", "1.10"], ["1.0", "1.1", "1.10"], ""),
        (["total", "total"], ["total"], ""),
        (["A", "a"], ["A", "a"], "kept apart"),
        (["a.", "a"], ["a", "a."], "kept apart"),
    ],
)
def test_only_spellings_of_one_name_are_joined(save, caplog, names, units, warning):
    trains = read_spike_times(save(text("unit,time_ms", names, range(len(names)))))
    assert list(trains) == units and sum(map(len, trains.values())) == len(names)
    assert warning in warnings(caplog) and bool(warning) == bool(warnings(caplog))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("trial,unit,time_ms\n0,a,10\n1,a,10\n", "'trial' parts the spikes into trials"),
        ("unit,time_ms\nNA,10\na,20\n", "marked 'NA' have no unit"),
    ],
)
def test_spikes_of_several_trials_or_of_no_unit_are_refused(save, content, message):
    with pytest.raises(FactoryError, match=message):
        read_spike_times(save(content))
