"""Recordings in text tables, as programs and people save them."""

import numpy as np
import pytest
from factory import FactoryError
from factory.recordings import Hints
from factory.recordings.formats.registry import read_text_table
from hypothesis import given, settings
from hypothesis import strategies as st
from table_text import quoted, text

ROWS = np.arange(60)
T = np.round(0.1 * ROWS, 1)
V = np.round(-70 + 8 * np.sin(T) ** 2, 3)
W = np.round(-68 - 5 * np.sin(T / 2), 3)
STEP = np.where((T >= 2) & (T < 4), 100.0, -50.0)
NOISY = np.round(-55 + 6 * np.random.default_rng(0).standard_normal(60), 1)


def padded(values, samples, filler):
    return [*values[:samples], *[filler] * (len(values) - samples)]


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        (tmp_path / "cell.csv").write_text(content, "utf-8")
        return read_text_table(tmp_path / "cell.csv", Hints(**hints))

    return read


def assert_sweeps(recording, voltages, currents_pa=None):
    assert len(recording.sweeps) == len(voltages)
    for place, sweep in enumerate(recording.sweeps):
        assert (sweep.dt_ms, sweep.t0_ms) == pytest.approx((0.1, 0))
        np.testing.assert_allclose(sweep.voltage_mv, voltages[place])
        if currents_pa is None:
            assert sweep.current_na is None
        else:
            np.testing.assert_allclose(sweep.current_na, currents_pa[place] / 1000)


ONE_SWEEP = {
    "numpy": text("# time (ms),Vm (mV),I (pA)", T, V, STEP),
    "numpy, spaces": text("# time (ms) Vm (mV) I (pA)", T, V, STEP, separator=" "),
    "numpy, other separator": text(
        "# t (s), V (V), I (A)", T / 1e3, V / 1e3, STEP / 1e12, separator=" "
    ),
    "numpy, words": text("# time in ms V in mV I in pA", T, V, STEP, separator=" "),
    "numpy, more comments": text("# cell 3\n# t_ms,V_mV,I_pA\n# by Ann", T, V, STEP),
    "matlab": text("% t/ms V/mV I/pA", T, V, STEP, separator="\t"),
    "pandas": text(",time (ms),Vm (mV),I (pA)", ROWS, T, V, STEP),
    "pandas twice": text(",Unnamed: 0,time (ms),Vm (mV),I (pA)", ROWS, ROWS, T, V, STEP),
    "pandas, thinned": text(",time (ms),Vm (mV),I (pA)", 10 * ROWS, T, V, STEP),
    "pandas, timed index": text(",Vm (mV),I (pA)", T, V, STEP),
    "pandas, tabs": text("\ttime (ms)\tVm (mV)\tI (pA)", ROWS, T, V, STEP, separator="\t"),
    "pandas, spaces": text(' "time (ms)" "Vm (mV)" "I (pA)"', ROWS, T, V, STEP, separator=" "),
    "pandas, two levels": text(",first,first\n,Vm (mV),I (pA)\ntime (ms),,", T, V, STEP),
    "write.csv": text('"","time..ms.","Vm..mV.","I..pA."', quoted(ROWS + 1), T, V, STEP),
    "write.table": text('"time (ms)" "Vm" "I_pA"', quoted(ROWS + 1), T, V, STEP, separator=" "),
    "write.csv2": text('"";"t";"V";"I"', quoted(ROWS + 1), T, V, STEP, separator=";").replace(
        ".", ","
    ),
    "no units": text("time,V,I", T, V, STEP),
    "no units, nA": text("time,voltage,current", T, V, STEP / 1000),
    "no units, SI": text("Time,Vm,Iinj", T / 1e3, V / 1e3, STEP / 1e12),
    "camel case": text("timeMs,VmV,IpA", T, V, STEP),
    "any order": text("I (pA),Vm (mV),time (ms)", STEP, V, T),
    "units row": text("n,time,V,I\n,ms,mV,pA", ROWS, T, V, STEP),
    "offset": text(
        "Cell 3,,,,,\n,,time (ms),Vm (mV),I (pA),", *[[""] * 60] * 2, T, V, STEP, [""] * 60
    ),
    "notes": text("t (ms),note,V (mV),I (pA)", T, padded(['"1,\n2"', 7] * 30, 2, ""), V, STEP),
    "temperature": text("t (ms),V (mV),I (pA),bath (°C)", T, V, STEP, 34 + T),
    "field": text(
        "time_ms,voltage_dend[3](0.8)_mV,extracellular_contact0_mV,I_pA", T, V, T / 99, STEP
    ),
}


@pytest.mark.parametrize("name", ONE_SWEEP)
def test_one_sweep_keeps_its_current_however_it_is_saved(read, name):
    assert_sweeps(read(ONE_SWEEP[name]), [V], [STEP])


BOTH, TWICE = np.r_[V, W], np.r_[T, T]
TWO_SWEEPS = {
    "no header": (text("", T, V, W), ["", ""]),
    "rows": (text("", *np.array([T, V, W]).T), ["", ""]),
    "steps": (text("Time (ms),-50 pA,100 pA", T, V, W), ["-50 pA", "100 pA"]),
    "steps in nA": (text("t,step_-0.05nA,step_0.1nA", T, V, W), ["step_-0.05nA", "step_0.1nA"]),
    "steps by R": (text("Time..ms.,X.50.pA,X100.pA", T, V, W), ["X.50.pA", "X100.pA"]),
    "bare steps": (text("time,-0.05,0.1", T, V, W), ["-0.05", "0.1"]),
    "steps below": (
        text("t (ms),V (mV),V (mV)\n,low,high", T, V, W),
        ["V (mV) low", "V (mV) high"],
    ),
    "numerals": (text("t,Cell I,Cell II", T, V, W), ["Cell I", "Cell II"]),
    "conditions": (text("t,control,low temp", T, V, W), ["control", "low temp"]),
    "a loose comment": (text("# time, voltage", T, V, W), ["", ""]),
    "letters": (text("t,cell_A,cell_B", T, V, W), ["cell_A", "cell_B"]),
    "pandas": (text(",0,1,2", ROWS, T, V, W), ["1", "2"]),
    "pandas, no index": (text("0,1,2", T, V, W), ["1", "2"]),
    "R": (text('"V1","V2","V3"', T, V, W), ["V2", "V3"]),
    "own times": (text("", T, V, T, W), ["", ""]),
    "stacked": (text("t (ms),V (mV)", TWICE, BOTH), ["", ""]),
    "stacked, bare": (text("", TWICE, BOTH), ["", ""]),
    "appended": (text("# t,V", T, V) + text("# t,V", T, W), ["", ""]),
    "long": (text("sweep,t,V", [3] * 60 + [7] * 60, TWICE, BOTH), ["sweep 3", "sweep 7"]),
    "long, bare": (text("", [1] * 60 + [2] * 60, TWICE, BOTH), ["sweep 1", "sweep 2"]),
    "long, one clock": (
        text("trial,t (ms),V", [0] * 60 + [1] * 60, np.r_[T, T + 6], BOTH),
        ["trial 0", "trial 1"],
    ),
    "long, steps": (
        text("t,amplitude (pA),V", TWICE, [-50] * 60 + [20] * 60, BOTH),
        ["-50 pA", "20 pA"],
    ),
    "melted": (text("t,variable,value", TWICE, ["a"] * 60 + ["b"] * 60, BOTH), ["a", "b"]),
    "interleaved": (
        text("t,name,value", T.repeat(2), ["a", "b"] * 60, np.c_[V, W].ravel()),
        ["a", "b"],
    ),
}


@pytest.mark.parametrize("name", TWO_SWEEPS)
def test_two_sweeps_stay_two_and_keep_their_labels(read, name):
    content, names = TWO_SWEEPS[name]
    recording = read(content)
    assert_sweeps(recording, [V, W])
    assert [sweep.name for sweep in recording.sweeps] == names


@pytest.mark.parametrize(
    "title", ["Voltage trace", "# V at the soma, in mV", "# time and voltage", "Sweep 3", "Gain,10"]
)
@pytest.mark.parametrize("separator", ", ")
def test_a_title_is_not_believed_as_a_header(read, title, separator):
    assert_sweeps(read(text(title, T, V, separator=separator)), [V])


def test_long_format_keeps_the_files_numbers_and_currents(read):
    recording = read(text("sweep,t,V,I", [3] * 60 + [7] * 60, TWICE, BOTH, np.r_[STEP, 2 * STEP]))
    assert_sweeps(recording, [V, W], [STEP, 2 * STEP])
    assert [sweep.number for sweep in recording.sweeps] == [3, 7]


@pytest.mark.parametrize(
    ("header", "columns", "currents"),
    [
        ("t,V0 (mV),V1 (mV),I0 (pA),I1 (pA)", (V, W, STEP, -STEP), [STEP, -STEP]),
        ("t,V_a,V_b,I_b (pA),I_a (pA)", (V, W, -STEP, STEP), [STEP, -STEP]),
        ("t,V (mV),I (pA),V (mV).1,I (pA).1", (V, STEP, W, -STEP), [STEP, -STEP]),
        ("t,first,second,I (pA)", (V, W, STEP), [STEP, STEP]),
    ],
)
def test_each_voltage_gets_its_own_current(read, header, columns, currents):
    assert_sweeps(read(text(header, T, *columns)), [V, W], currents)


@pytest.mark.parametrize("filler", ["", "0", "NA", "nan"])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_padding_is_not_a_voltage(read, filler, separator):
    header = separator.join(["t (ms)", "a (mV)", "b (mV)"])
    recording = read(text(header, T, padded(V, 25, filler), W, separator=separator))
    assert_sweeps(recording, [V[:25], W])
    assert any("padding" in note for note in recording.notes)


def test_a_field_potential_may_end_in_zeros(read):
    field = padded(V, 25, 0)
    assert_sweeps(read(text("t (ms),E0 (mV)", T, field), extracellular=True), [field])


def test_row_numbers_are_no_times(read):
    content = text('"","V"', quoted(ROWS + 1), V)
    assert_sweeps(read(content, dt_ms=0.1), [V])
    with pytest.raises(FactoryError, match="no column of times"):
        read(content)


def test_an_index_beside_one_voltage_is_no_second_sweep(read):
    assert_sweeps(read(text(",t (ms),V (mV)", ROWS, T, V)), [V])


def test_step_sizes_name_the_sweeps_when_the_units_are_given_too(read):
    content, names = TWO_SWEEPS["steps"]
    assert_sweeps(recording := read(content, units="mV"), [V, W])
    assert [sweep.name for sweep in recording] == names


def test_it_says_what_each_column_is(read):
    note = read(ONE_SWEEP["pandas"]).notes[0]
    assert "column 1 as row numbers (passed over)" in note and "'I (pA)' as current in pA" in note


def test_a_vector_saved_by_neuron(read):
    content = text("label:soma.v(.5)\n60 2", T, V, separator="\t")
    assert_sweeps(read(content), [V])
    with pytest.raises(FactoryError, match="has 60 rows, but has 59"):
        read(content.rsplit("\n", 2)[0])


def test_a_solvers_steps_are_interpolated(read):
    times = np.cumsum([0, *[0.05, 0.3, 1.15] * 10])
    (sweep,) = read(text("t (ms),V (mV),I (pA)", times, times - 70, 100 * (times > 3.2))).sweeps
    assert (sweep.dt_ms, sweep.duration_ms) == pytest.approx((0.05, 15))
    np.testing.assert_allclose(sweep.voltage_mv, sweep.time_ms - 70)
    assert sweep.time_ms[sweep.current_na.argmax()] == pytest.approx(3.35)


REFUSED = {
    "bare step": (text("", T, V, STEP), "column 3 does not say what it holds"),
    "bare noisy current": (text("", T, V, NOISY), "column 3 does not say what it holds"),
    "bare holding current": (text("", T, V, [-50] * 60), "column 3 does not say what it holds"),
    "bare current in nA": (text("", T, V, NOISY / 1000), "differ a thousandfold"),
    "pA or nA": (text("t,V,I", T, V, STEP / 10), "'I' has no units"),
    "amperes": (text("t,V,I (A)", T, V, STEP), "reaches 1e\\+11 nA"),
    "density": (text("t,V,I (uA/cm2)", T, V, STEP), "units that do not fit"),
    "volts": (text("t,V (mV)", T, V / 1000), "looks like a membrane potential in V"),
    "ms as s": (text("t (s),V", T, V), "100 ms apart"),
    "s as ms": (text("t (ms),V", T / 1000, V), "0.0001 ms apart"),
    "counted times": (text("time_samples,V", T, V), "units of its times are unknown"),
    "gap": (text("t (ms),V", T + (T > 3), V), "line 33: .* not evenly spaced after 3"),
    "hole": (text("t,a,b", T, [*V[:9], "", *V[10:]], W), "line 11, column 2: the cell is empty"),
    "short current": (text("t,V,I_pA", T, V, padded(STEP, 50, "")), "line 52, column 3"),
    "cut line": (text("t,V", T, padded(V, 59, "")), "line 61, column 2"),
    "short row": (text("t a b", T, padded(V, 50, ""), W, separator=" "), "line 52: 2 values"),
    "leading zeros": (text("t,V", T, np.where(T < 1, 0, V)), "begins with padding"),
    "two tables": (text("t,V", T, V) + text("t,V", T, W), "line 62, .* header comes again"),
    "decimal commas": (text("t,V", T, V).replace(".", ","), "2 headings, but line 2 has 4"),
    "melted current": (
        text("t,variable,value", TWICE, ["V"] * 60 + ["I"] * 60, np.r_[V, NOISY]),
        "holds a current",
    ),
    "voltage clamp": (text("t,V (mV),I (pA)", T, STEP / 2 - 45, NOISY), "voltage-clamp"),
    "three and two": (text("t,a,b,c,I_pA,J_pA", T, V, W, V, STEP, STEP), "3 columns of voltage"),
    "labelled rows": (text("", ["a", "b", "c"], *np.array([V, W, V]).T), "seem to be rows"),
    "a heading short": (text("# t,V,I", T, V, W, STEP), "3 headings, but line 2 has 4"),
    "only times": (text("t (ms)", T), "no column of voltages"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_settled_is_refused_by_its_cause(read, name):
    content, message = REFUSED[name]
    with pytest.raises(FactoryError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("0", V), "a number as its heading"),
        (text("", V) + "\n" + text("", W), "line 62: a second block"),
        (text("V", [*V[:9], '""', *V[10:]]), "line 11, column 1"),
    ],
    ids=["pandas' heading", "paragraphs", "pandas' gap"],
)
def test_a_single_column_hides_nothing(read, content, message):
    with pytest.raises(FactoryError, match=message):
        read(content, dt_ms=0.1)


@given(
    order=st.permutations(range(4)),
    separator=st.sampled_from([",", ";", "\t", " ", " | ", ", "]),
    style=st.sampled_from(["{} ({})", "{}_{}", "{} [{}]", "{}/{}", "{} in {}", '"{}..{}."']),
    prefix=st.sampled_from(["", "# ", "Cell 7 of 12\n\n", "# 1 2 3 4\n"]),
    si=st.booleans(),
)
def test_order_separator_and_spelling_change_nothing(
    tmp_path_factory, order, separator, style, prefix, si
):
    units, factors = (("s", "V", "A"), (1e3, 1e3, 1e12)) if si else (("ms", "mV", "pA"), (1, 1, 1))
    headings = ["index", *map(style.format, ["time", "Vm", "current"], units)]
    columns = [ROWS, T / factors[0], V / factors[1], STEP / factors[2]]
    header = prefix + separator.join(headings[n] for n in order)
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text(header, *(columns[n] for n in order), separator=separator))
    assert_sweeps(read_text_table(path, Hints()), [V], [STEP])


CELLS = [
    "",
    "0",
    "1",
    "2",
    "0.1",
    "0.2",
    "-70",
    "-69.5",
    "1,5",
    "nan",
    "inf",
    "NA",
    '"',
    "#",
    "a b",
]
HEADINGS = ["", "t", "t (ms)", "V", "V (mV)", "I", "I (pA)", "sweep", "note", "-50 pA", "index"]


@settings(max_examples=300)
@given(
    header=st.lists(st.sampled_from(HEADINGS), max_size=4),
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=6),
    separator=st.sampled_from(",; \t"),
    timed=st.booleans(),
)
def test_any_table_is_read_or_refused_without_a_traceback(
    tmp_path_factory, header, rows, separator, timed
):
    from factory.recordings.stimulus_table import StimulusKeys, read_stimuli

    if timed:
        rows = [[f"{n / 10}", *row] for n, row in enumerate(rows)]
    path = tmp_path_factory.getbasetemp() / "odd.csv"
    path.write_text("\n".join(separator.join(row) for row in [header, *rows]))
    for reader in (
        lambda: read_text_table(path, Hints(dt_ms=None if timed else 0.1)),
        lambda: read_stimuli(path, StimulusKeys()).recording,
    ):
        try:
            assert all(sweep.samples > 0 for sweep in reader().sweeps)
        except FactoryError as error:
            assert "odd.csv" in str(error)
