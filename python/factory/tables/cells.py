"""Tables in text files, whichever program or locale saved them: their cells, as numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from factory.support.errors import FactoryError
from factory.support.files import read_text
from factory.tables.layout import (
    MISSING,
    NUMBER,
    THOUSANDS,
    IsHeading,
    Layout,
    content,
    find_layout,
    split_cells,
    tabs_only_align,
)

TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
TYPOGRAPHY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}(?![\deE]))|(?<!\d)0?\.|\d{4}\.")
_ROUND_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d\d0")

Rows = slice | np.ndarray


@dataclass(frozen=True, eq=False)
class RawColumn:
    heading: str
    place: int  # counted from 1
    values: np.ndarray  # NaN for a cell that is no number
    cells: Sequence[str] = ()  # as they are written, unless all are plain numbers

    @classmethod
    def of_cells(cls, heading: str, place: int, cells: Sequence[str]) -> "RawColumn":
        return cls(heading, place, _parse(cells), cells)

    def __str__(self) -> str:
        return f"'{self.heading[:60]}'" if self.heading else f"column {self.place}"

    @property
    def is_text(self) -> bool:
        """Whether it holds no number at all."""
        return bool(self.cells) and bool(np.isnan(self.values).all())

    def is_blank(self, row: int) -> bool:
        """Return whether a cell is empty, or says so, as NaN and NA do."""
        cell = self.cells[row] if self.cells else ""
        says_so = not cell or cell.lower() == "nan" or cell == "#N/A"
        return bool(np.isnan(self.values[row])) and (
            says_so or (not cell.startswith("#") and bool(MISSING.match(cell)))
        )


@dataclass(frozen=True, eq=False)
class RawTable:
    path: Path
    columns: list[RawColumn]
    lines: np.ndarray | None = None  # of the file, for each row; None for an array
    titles: list[str] = field(default_factory=list)  # the lines above it, but for its header
    header_is_comment: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_array(cls, path: Path, values: np.ndarray, header: Sequence[str] = ()) -> "RawTable":
        """The values are (rows, columns)."""
        headings = header or [""] * values.shape[1]
        return cls(path, [RawColumn(h, n + 1, values[:, n]) for n, h in enumerate(headings)])

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    @property
    def has_header(self) -> bool:
        return any(column.heading for column in self.columns)

    def where(self, row: int, rows: Rows = slice(None)) -> str:
        """Name the file and line of a row, which is counted among `rows`."""
        row = range(len(self))[rows][row] if isinstance(rows, slice) else int(rows[row])
        place = f"sample {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.path}, {place}"

    def numbers(self, column: RawColumn, rows: Rows = slice(None)) -> np.ndarray:
        """Return a column's values in these rows, which must all be finite."""
        values = column.values[rows]
        if (finite := np.isfinite(values)).all():
            return values
        row = int(np.arange(len(self))[rows][finite.argmin()])
        cell = column.cells[row] if column.cells else str(column.values[row])
        if cell and cell == column.heading:
            fault = "the header comes again. Keep one table in a file, under one header."
        else:
            fault = _describe_fault(cell)
        raise FactoryError(f"{self.where(row)}, column {column.place}: {fault}")


@dataclass(frozen=True)
class NumberTable:
    header: list[str]  # empty if the file has none
    values: np.ndarray  # (rows, columns), all finite
    lines: np.ndarray  # the line of the file that each row came from


def read_table(path: Path, is_heading: IsHeading) -> RawTable:
    """Read a table separated by tabs, semicolons, commas, bars or spaces.

    Titles above the table, `#` comments, and empty rows and columns are passed over. Decimal commas
    are taken where the comma is not the separator. `is_heading` knows the headings to expect.
    """
    text = read_text(path)
    lines = (text if text.isascii() else text.translate(TYPOGRAPHY)).rstrip("\n").split("\n")
    layout = find_layout(path, lines, is_heading)
    notes: list[str] = []
    columns, numbers = _plain_body(lines, layout) or _any_body(path, lines, layout, notes)
    if layout.separator in (";", "\t"):
        _check_points(path, lines, layout)
    if layout.stated_rows not in (None, len(numbers)):
        raise FactoryError(
            f"{path} says that it has {layout.stated_rows} rows, but has {len(numbers)}. "
            "Check that it is whole."
        )
    return RawTable(path, columns, numbers, layout.titles, layout.header_is_comment, notes)


def read_numbers(path: Path) -> NumberTable:
    """Read a table whose columns are known by their places, passing over remarks."""
    table = read_table(path, is_heading=lambda text: False)
    columns = [column for column in table.columns if not (column.is_text and column.heading)]
    header = [column.heading for column in columns] if table.has_header else []
    values = np.column_stack([table.numbers(column) for column in columns])
    return NumberTable(header, values, np.asarray(table.lines))


def to_floats(path: Path, cells: list[str], lines: list[int], place: int) -> np.ndarray:
    """Convert the cells of the column at `place`, which must all be finite."""
    column = RawColumn.of_cells("", place, cells)
    table = RawTable(path, [column], np.array(lines))
    _check_commas(table)
    return table.numbers(column)


def split_units(heading: str) -> tuple[str, str]:
    """Split a heading such as `current (pA)` or `current [pA]` into name and units."""
    match = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def _plain_body(lines: list[str], layout: Layout) -> tuple[list[RawColumn], np.ndarray] | None:
    """Parse rows of nothing but numbers, ten times as fast as `_any_body`."""
    body = lines[layout.first_line - 1 :]
    try:
        values = np.loadtxt(body, delimiter=layout.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    headings = layout.header or [""] * values.shape[1]
    if values.shape != (len(body), len(headings)):
        return None
    by_column = np.ascontiguousarray(values.T)
    columns = [RawColumn(heading, n + 1, by_column[n]) for n, heading in enumerate(headings)]
    return columns, layout.first_line + np.arange(len(body))


def _any_body(
    path: Path, lines: list[str], layout: Layout, notes: list[str]
) -> tuple[list[RawColumn], np.ndarray]:
    texts, numbers, left_out = [], [], []
    for line in content(lines, layout.first_line):
        if not line.is_comment:
            texts.append(line.text)
            numbers.append(line.number)
        elif any(map(NUMBER.fullmatch, split_cells(line.text, layout.separator)[1:])):
            left_out.append(line.number)
    if left_out and layout.separator:
        notes.append(
            f"Rows that begin with # are comments, and were left out: {len(left_out)}, from line "
            f"{left_out[0]} on."
        )
    rows, header = _split_rows(path, texts, numbers, layout)
    columns = []
    by_column = zip_longest(*rows, fillvalue="")
    for place, (heading, cells) in enumerate(zip_longest(header, by_column), start=1):
        cells = cells or ("",) * len(rows)
        if heading or any(cells):
            columns.append(RawColumn.of_cells(heading or "", place, cells))
    _check_commas(RawTable(path, columns, np.array(numbers)))
    return columns, np.array(numbers)


def _split_rows(
    path: Path, texts: list[str], numbers: list[int], layout: Layout
) -> tuple[list[list[str]], list[str]]:
    """Return the rows' cells, and the header that fits them."""
    separator, header = layout.separator, layout.header
    if separator == "\t" and tabs_only_align(texts):
        separator, header = None, [heading for heading in header if heading]
    rows = [split_cells(text, separator) for text in texts]
    width = max(len(rows[0]), len(header))
    for number, cells in zip(numbers, rows, strict=True):
        # Between spaces, nothing shows which of a short row's cells is the missing one.
        if len(cells) > width or (separator is None and 0 < len(cells) < width):
            raise FactoryError(
                f"{path}, line {number}: {len(cells)} values, but the table has {width} columns. "
                "Give every row the same columns, and write decimals with a point."
            )
    return rows, header


def _parse(cells: Sequence[str]) -> np.ndarray:
    if "_" not in "".join(cells):  # to Python, 1_000 is a number
        with suppress(ValueError):
            return np.array([cell.replace(",", ".") or "nan" for cell in cells], float)
    return np.array(
        [float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else np.nan for cell in cells]
    )


def _check_commas(table: RawTable) -> None:
    """Commas mark decimals if no number has a point, and one of them cannot mark thousands."""
    commas, has_points = [], False
    if not any("," in "".join(column.cells) for column in table.columns):
        return
    for column in table.columns:
        for row in np.flatnonzero(np.isfinite(column.values)).tolist():
            has_points = has_points or "." in column.cells[row]
            if "," in column.cells[row]:
                commas.append((row, column.place, column.cells[row]))
    if commas and (has_points or all(_MAYBE_THOUSANDS.fullmatch(cell) for *_, cell in commas)):
        row, place, cell = min(commas)
        raise FactoryError(
            f"{table.where(row)}, column {place}: '{cell[:40]}' has a comma that may mark decimals "
            "or thousands. Write decimals with a point, and no thousands separator."
        )


def _check_points(path: Path, lines: list[str], layout: Layout) -> None:
    """A format that writes 50 for fifty does not write 1.200 for 1.2: that is twelve hundred."""
    if any(map(_DECIMAL_POINT.search, islice(lines, layout.first_line - 1, None))):
        return
    whole, doubtful = set(), dict[int, tuple[int, str]]()
    for line in content(lines, layout.first_line):
        for place, cell in enumerate(split_cells(line.text, layout.separator), start=1):
            if cell.lstrip("+-").isdecimal():
                whole.add(place)
            elif _ROUND_THOUSANDS.fullmatch(cell):
                doubtful.setdefault(place, (line.number, cell))
    for place in sorted(whole.intersection(doubtful)):
        number, cell = doubtful[place]
        raise FactoryError(
            f"{path}, line {number}, column {place}: '{cell}' has a point that may mark decimals "
            "or thousands. Save the numbers without a thousands separator, or trailing zeros."
        )


def _describe_fault(cell: str) -> str:
    if not cell:
        return "the cell is empty. Give it a value, or remove the row."
    if NUMBER.fullmatch(cell):
        return f"'{cell[:40]}' is NaN or infinite. Give a finite value."
    if THOUSANDS.fullmatch(cell):
        return f"'{cell[:40]}' has a thousands separator. Save the numbers without one."
    return f"'{cell[:40]}' is not a number. Correct it, or remove the row."
