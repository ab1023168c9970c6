"""Tables that are written in any usual way, and read back."""

import csv

import numpy as np
import pytest
from factory.tables.cells import read_table
from factory.tables.headings import is_trace_heading
from factory.tables.results import write_csv
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

HEADINGS = ["V (mV)", "I [pA]", "bath (°C)", "Vm_mV", "g (µS)", "current in nA"]
TITLES = ["Cell 7 of 12", "# saved at 14:05, 32 °C", "", "Gain", "Réglage: 2 kHz"]
NUMBERS = st.floats(-1e7, 1e7) | st.integers(-999, 999).map(float)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round") / "table.csv"


@settings(max_examples=150)
@given(
    data=st.data(),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", "|,", " .", " ,"]),
    form=st.sampled_from([".2f", ".6e", ".4f"]),
    quoted=st.sampled_from(["", "headings", "headings and numbers"]),
    headings=st.lists(st.sampled_from(HEADINGS), max_size=3, unique=True),
    titles=st.lists(st.sampled_from(TITLES), max_size=2),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_is_read_as_it_was_written(
    path, data, marks, form, quoted, headings, titles, ending, encoding
):
    (separator, point), header = marks, ["time (ms)", *headings]
    assume(headings or point == ".")  # One column with decimal commas reads as two without.
    row = st.lists(
        NUMBERS.map(lambda x: format(x, form)), min_size=len(header), max_size=len(header)
    )
    rows = data.draw(st.lists(row, min_size=2, max_size=8))
    empty_row = st.sampled_from([[], [], [""], [separator * len(headings)]])

    def line(cells, are_quoted):
        return separator.join(f'"{cell}"' if are_quoted else cell for cell in cells)

    lines, places = [*titles, line(header, quoted)], []
    for cells in rows:
        lines += data.draw(empty_row)
        lines.append(line([cell.replace(".", point) for cell in cells], "numbers" in quoted))
        places.append(len(lines))
    path.write_bytes(ending.join(lines + data.draw(empty_row)).encode(encoding))

    table = read_table(path, is_trace_heading)
    assert [column.heading for column in table.columns] == header
    np.testing.assert_array_equal([table.numbers(c) for c in table.columns], np.float64(rows).T)
    assert table.lines.tolist() == places


@pytest.mark.parametrize(
    ("content", "header"),
    [
        ("Cell 7 of 12\ntime (ms)\n1\n2\n", ["time (ms)"]),
        ("time (ms) V (mV)\n1,0e+00 5,0e+00\n2,0e+00 6,0e+00\n", ["time (ms)", "V (mV)"]),
    ],
)
def test_a_short_table_keeps_its_columns(path, content, header):
    path.write_text(content)
    columns = read_table(path, is_trace_heading).columns
    assert [column.heading for column in columns] == header and columns[0].values.tolist() == [1, 2]


# Digits stand alone, since a name such as "1," is refused as a number with a doubtful comma.
NAMES = st.text(st.sampled_from('ab é,;|"\t\n\r=@-#'), max_size=5) | st.sampled_from(["1", "-2"])
RESULTS = st.lists(
    st.tuples(NAMES, st.integers(-(10**9), 10**9), st.floats(allow_infinity=False)),
    min_size=1,
    max_size=6,
)
HEADER = ["unit", "spikes", "V (mV)"]


@settings(max_examples=150)
@given(RESULTS)
@example([("#1", 5, 0.5), ("a\rb", 6, 0.5)])
@example([("a", 5, np.nan), ("b", 6, np.nan), ("1", 7, 0.5)])
def test_results_are_read_back_by_csv_and_by_our_reader(path, rows):
    write_csv(path, HEADER, rows)
    with path.open(encoding="utf-8", newline="") as file:
        header, *found = csv.reader(file)
    names, counts, voltages_mv = zip(*rows, strict=True)
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    lines = [name.replace("\r\n", "\n").replace("\r", "\n") for name in names]
    assert header == HEADER and [name.removeprefix("'") for name, *_ in found] == lines
    assert not any(name.startswith(("=", "@", "\t", "\r")) for name, *_ in found)
    numbers = [[float(cell or "nan") for cell in cells[1:]] for cells in found]
    np.testing.assert_array_equal(numbers, np.c_[counts, voltages_mv])

    table = read_table(path, HEADER.__contains__)
    assert [column.heading for column in table.columns] == HEADER
    np.testing.assert_array_equal([c.values for c in table.columns[1:]], [counts, voltages_mv])
