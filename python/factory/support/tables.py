"""Tables of numbers in text files, whichever program or locale saved them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from factory.support.errors import FactoryError
from factory.support.files import read_text

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
TYPOGRAPHY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_MISSING = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)|(?i:n/?a|null|none)$")
_UNITS = re.compile(r"[(\[].*[)\]]|-|[pnuµμm]?[sVA]")
_MOST_TITLE_LINES = 200


@dataclass(frozen=True)
class NumberTable:
    header: list[str]  # empty if the file has none
    values: np.ndarray  # (rows, columns), all finite
    lines: np.ndarray  # the line of the file that each row came from


def read_numbers(path: Path) -> NumberTable:
    """Read a table separated by tabs, semicolons, commas, bars or spaces.

    Titles above the table, `#` comments, empty rows and columns of remarks are passed over.
    Decimal commas are taken where the comma is not the separator.
    """
    lines = _content(read_text(path))
    head = list(islice(lines, _MOST_TITLE_LINES))
    start, separator = _find_table(path, [text for _, text in head])
    header = _header([text for _, text in head[: start + 1]], separator)
    if any(_MISSING.match(cell) or ("." in cell and NUMBER.fullmatch(cell)) for cell in header):
        start -= 1  # no header, but a first row with a fault, which is named below
    rows, numbers = [], []
    for number, text in chain(head[start:], lines):
        rows.append(_split(text, separator))
        numbers.append(number)
    width = len(rows[0])
    for number, cells in zip(numbers, rows, strict=True):
        if len(cells) != width:
            raise FactoryError(
                f"{path}, line {number}: {len(cells)} values, but line {numbers[0]} has {width}. "
                "Give every row the same columns, and write decimals with a point."
            )
    remarks = [i for i in range(len(header)) if all(_is_remark(row[i]) for row in rows)]
    for row in [header, *rows] if remarks and len(rows) > 1 else ():
        row[:] = [cell for column, cell in enumerate(row) if column not in remarks]
    return NumberTable(header, to_floats(path, rows, numbers), np.array(numbers))


def split_units(heading: str) -> tuple[str, str]:
    """The name and the units of a heading such as `current (pA)` or `current [pA]`."""
    match = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def _content(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.translate(TYPOGRAPHY).split("\n"), start=1):
        if "#" in line and not _MISSING.match(line.lstrip()):
            line = re.sub(r"(^\s*#|\s#\s).*", "", line)
        if line.strip(" \t,;|\"'"):
            yield number, line.strip()


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'") for cell in cells]
    # Spreadsheets pad a table with empty columns.
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def _find_table(path: Path, lines: list[str]) -> tuple[int, str | None]:
    """The index of the first line of numbers, and the separator."""
    for index, line in enumerate(lines):
        for separator in (";", "|", ",", None, "\t"):
            if separator is not None and separator not in line:
                continue
            cells = _split(line, separator)
            numeric = [bool(NUMBER.fullmatch(cell)) for cell in cells]
            if all(numeric):
                return index, separator
            # A first row with a gap or a typing error in it is not a title.
            if numeric[0] and 2 * sum(numeric) >= len(cells) and separator:
                following = _split(lines[min(index + 1, len(lines) - 1)], separator)
                if len(following) == len(cells) and not any(" " in cell for cell in cells):
                    return index, separator
    raise FactoryError(f"{path} holds no table of numbers in its first {_MOST_TITLE_LINES} lines.")


def _header(lines: list[str], separator: str | None) -> list[str]:
    """The headings above the last of these lines, with their units if a second line has those."""
    first = _split(lines[-1], separator)
    found = []
    for line in lines[-3:-1]:
        tabbed = separator is None and (len(first) == 1 or "\t" in line)
        cells = _split(line, "\t" if tabbed else separator)
        if separator and len(first) < len(cells) == lines[-1].count(separator) + 1:
            below = lines[-1].split(separator)  # a column with a heading and no values
            cells = [cell for cell, value in zip(cells, below, strict=True) if value.strip()]
        found.append(cells if len(cells) == len(first) else [])
    if len(found) == 2 and all(found) and all(map(_UNITS.fullmatch, found[1])):
        return [f"{name} ({units.strip('()[]-')})" for name, units in zip(*found, strict=True)]
    return found[-1] if found else []


def _is_remark(cell: str) -> bool:
    return not (re.search(r"\d", cell) or NUMBER.fullmatch(cell) or _MISSING.match(cell))


def to_floats(
    path: Path, rows: list[list[str]], lines: list[int], first_column: int = 0
) -> np.ndarray:
    cells = [cell for row in rows for cell in row]

    def refuse(index: int, problem: str) -> FactoryError:
        row, column = divmod(index, len(rows[0]))
        place = f"{path}, line {lines[row]}, column {first_column + column + 1}"
        return FactoryError(f"{place}: '{cells[index][:40]}' {problem}")

    for index, cell in enumerate(cells):
        if not NUMBER.fullmatch(cell):
            raise refuse(index, "is not a number. Correct it, or remove the row.")
    commas = [index for index, cell in enumerate(cells) if "," in cell]
    if commas and (
        any("." in cell for cell in cells)
        or all(_MAYBE_THOUSANDS.fullmatch(cells[index]) for index in commas)
    ):
        raise refuse(
            commas[0],
            "has a comma that may mark decimals or thousands. "
            "Write decimals with a point, and no thousands separator.",
        )
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    if not np.isfinite(values).all():
        raise refuse(int(np.isfinite(values).argmin()), "is NaN or infinite. Give a finite value.")
    return values.reshape(len(rows), -1)
