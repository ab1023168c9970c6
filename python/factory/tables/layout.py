"""Where a table begins in a text file, what separates its cells, and what heads its columns."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from factory.support.errors import FactoryError

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
MISSING = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)|(?!nA)(?i:<?n/?a>?|null|none)$")
THOUSANDS = re.compile(r"[+-]?\d{1,3}([,. ']\d{3})+([.,]\d+)?")
MOST_TITLE_LINES, MOST_LINES_IN_A_CELL = 200, 100

# Whether a text is a heading that the caller knows. It tells a header from a title or a comment.
IsHeading = Callable[[str], bool]

_SEPARATORS = (";", "|", ",", "\t", None)  # None is any run of spaces. The first of equals wins.
_SAMPLE_ROWS = 20
_UNITS = re.compile(
    r"[(\[].*[)\]]|-|(in )?[pnuµμmk]?(s|V|A|S|F|M|m|Hz|Ohm)|m?sec|seconds|°C|\S+/\S+"
)
_SEPARATOR_BY_A_DIGIT = re.compile(r"\d[,;|\t]|[,;|\t]\d|^[-+.\d][-+.\deE]* +[-+.\d]+$")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"([^"]|"")*$')
_WORD = re.compile(r'"[^"]*"|\S+')
_UNITS_IN_BRACKETS = r"[(\[][^)\]]*[)\]]"
_UNITS_AS_WORDS = r"(?:in +|/ *)\w+\b|(?:[pnuµμm][sVA]|sec)\b"


@dataclass(frozen=True)
class Line:
    number: int  # counted from 1
    text: str
    is_comment: bool = False


@dataclass(frozen=True)
class Layout:
    separator: str | None
    first_line: int  # of the values
    header: list[str]  # empty if there is none
    titles: list[str]  # the other lines above the values
    header_is_comment: bool = False
    stated_rows: int | None = None  # where the file says how many it has


def content(lines: Sequence[str], first_line: int = 1) -> Iterator[Line]:
    """Yield the lines that hold something. A quoted cell's line breaks do not count."""
    index = first_line - 1
    while index < len(lines):
        number, text = index + 1, lines[index]
        index += 1
        if text.startswith("```"):  # pasted with its Markdown fence
            continue
        if "#" in text and not MISSING.match(text.lstrip()):
            if text.lstrip().startswith("#"):
                yield Line(number, text.lstrip().lstrip("#"), is_comment=True)
                continue
            if '"' not in text:
                text = re.sub(r"\s#\s.*", "", text)
        if text.count('"') % 2 and _OPEN_QUOTE.search(text):
            rest = lines[index : index + MOST_LINES_IN_A_CELL]
            taken = next((n for n, line in enumerate(rest, 1) if line.count('"') % 2), 0)
            text = " ".join([text, *rest[:taken]])
            index += taken
        # A lone "" is how pandas writes a missing value in a table of one column.
        if text.strip(" \t,;|\"'") or text == '""':
            yield Line(number, text)


def split_cells(line: str, separator: str | None) -> list[str]:
    """Drop quotes, and the empty cells that spreadsheets add at the end."""
    if '"' not in line:
        cells = line.split(separator)
    elif separator is None:
        cells = _WORD.findall(line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # a cell beyond the csv module's limit, so an unclosed quote
            cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_layout(path: Path, lines: Sequence[str], is_heading: IsHeading) -> Layout:
    head = _head(lines)
    plain = [line for line in head if not line.is_comment]
    if layout := _neuron_layout(plain):
        return layout
    if len(plain) > 2 and plain[0].text.split()[0] == "ATF":
        del plain[1]  # an Axon text file counts its title lines and columns there
    separator = _choose_separator([line.text for line in plain])
    rows = [split_cells(line.text, separator) for line in plain]
    start = _first_row(path, rows, is_heading)
    above = [line for line in head if line.number < plain[start].number]
    above = _with_index_name_lifted(above, separator)
    below = rows[start : start + _SAMPLE_ROWS]
    header, used = _find_header(path, above, plain[start], below, separator, is_heading)
    titles = [line.text for line in above if line not in used]
    is_comment = any(line.is_comment for line in used)
    return Layout(separator, plain[start].number, header, titles, is_comment)


def _head(lines: Sequence[str]) -> list[Line]:
    head, wanted = [], MOST_TITLE_LINES + _SAMPLE_ROWS
    for line in content(lines):
        head.append(line)
        wanted -= not line.is_comment
        if not wanted:
            break
    return head


def _neuron_layout(lines: list[Line]) -> Layout | None:
    """Recognise a vector from NEURON's graphs: a label, a length, then times and values."""
    if len(lines) < 3 or not lines[0].text.startswith("label:"):
        return None
    if not (count := re.fullmatch(r"\s*(\d{1,12})(\s+2)?\s*", lines[1].text)):
        return None
    header = ["t (ms)", lines[0].text.removeprefix("label:").strip()]
    width = len(lines[2].text.split())
    return Layout(None, lines[2].number, header[-width:], [], stated_rows=int(count[1]))


def _choose_separator(lines: list[str]) -> str | None:
    """Choose what frees the most numbers in the last lines, which lie below any titles."""

    def merit(separator: str | None) -> int:
        total = 0
        for line in lines[-_SAMPLE_ROWS:]:
            if separator is None or separator in line:
                for cell in split_cells(line, separator):
                    if NUMBER.fullmatch(cell):
                        total += 2
                    elif separator in (";", "|", "\t") and THOUSANDS.fullmatch(cell):
                        total += 2  # It is refused later, by its true cause.
                    elif _SEPARATOR_BY_A_DIGIT.search(cell):
                        total -= 1
        return total

    separator = max(_SEPARATORS, key=merit)
    if separator == "," and all(line.count(",") < 2 for line in lines[-_SAMPLE_ROWS:]):
        # One column with decimal commas gives itself away by beginning with a whole number.
        first = next((n for n, line in enumerate(lines) if NUMBER.fullmatch(line.strip())), None)
        if first is not None and not any("," in line for line in lines[max(first - 1, 0) :][:2]):
            return None
    if separator == "\t":
        rows = [line for line in lines if all(map(NUMBER.fullmatch, line.split()))]
        return None if tabs_only_align(rows) else separator
    return separator


def tabs_only_align(lines: list[str]) -> bool:
    """Recognise rows with equally many values, and more or fewer tabs between them."""
    return (
        len({line.rstrip().count("\t") for line in lines}) > 1
        and len({len(line.split()) for line in lines}) == 1
    )


def _first_row(path: Path, rows: list[list[str]], is_heading: IsHeading) -> int:
    """Find the first row with numbers where the last rows have them, or a faulty one above."""

    def numeric(cells: list[str]) -> list[int]:
        return [place for place, cell in enumerate(cells) if NUMBER.fullmatch(cell)]

    places: list[int] = []
    for cells in reversed(rows[-_SAMPLE_ROWS:]):
        if places and not numeric(cells) and any(map(is_heading, cells)):
            break  # Above a short table's header, a title may have more numbers than its rows.
        places = max(places, numeric(cells), key=len)
    if not places:
        raise FactoryError(
            f"{path} holds no table of numbers in its first {MOST_TITLE_LINES} lines. "
            "Save the values as plain text, without units or thousands separators in the cells."
        )
    start = next(n for n, cells in enumerate(rows) if set(places) <= set(numeric(cells)))
    if len(rows[-1]) == 1 and len(numeric(rows[start])) < len(rows[start]) and rows[start][0]:
        start = min(start + 1, len(rows) - 1)  # "100 pA", over a single column
    # Under a clear header, a name that is a number must not hide the rows above it.
    top = start
    while top and numeric(rows[top - 1]) and not any(map(is_heading, rows[top - 1][1:])):
        top -= 1
    if top and len(rows[top - 1]) == len(rows[start]) and sum(map(is_heading, rows[top - 1])) > 1:
        start = top
    while start > 0 and _is_faulty_row(rows, start - 1, places[0], is_heading):
        start -= 1
    is_headed = start > 0 and any(map(is_heading, rows[start - 1]))
    if not is_headed and _numbers_the_columns(rows[start:]):
        start += 1
    return start


def _is_faulty_row(rows: list[list[str]], index: int, first: int, is_heading: IsHeading) -> bool:
    """A row with a gap or a typing error must be named as such, and not be taken for a header.

    `first` is the place of the first column of numbers.
    """
    cells, following = rows[index], rows[index + 1]
    above = rows[index - 1] if index else []
    filled = [cell for cell in cells if cell]
    leading = cells[first] if first < len(cells) else ""
    is_headed = len(above) >= len(cells) and any(map(is_heading, above))
    if is_headed and any(NUMBER.fullmatch(cell) for cell in filled):
        return True
    if is_headed and re.match(r"[+-]?\.?\d", leading):
        return True
    if any(is_heading(cell) and not MISSING.match(cell) for cell in filled):
        return False
    if not leading and following[first : first + 1] in (["0"], ["1"], ["0.0"]):
        return False  # an unnamed index, beside columns that are headed by numbers
    if all(NUMBER.fullmatch(cell) or MISSING.match(cell) for cell in filled):
        return True
    return len(cells) == len(following) and (
        bool(NUMBER.fullmatch(leading))
        or any(MISSING.match(cell) or ("." in cell and NUMBER.fullmatch(cell)) for cell in cells)
    )


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Recognise the 0, 1, 2 that pandas puts over columns without names."""
    if len(rows) < 2 or len(rows[0]) < 2 or rows[0] != [str(n) for n in range(len(rows[0]))]:
        return False
    # "0,1" could be a time and a value, but then the next time would be later.
    return len(rows[0]) > 2 or bool(re.fullmatch(r"-.+|0([.,]0*)?", "".join(rows[1][:1])))


def _find_header(
    path: Path,
    above: list[Line],
    first: Line,
    rows: list[list[str]],
    separator: str | None,
    is_heading: IsHeading,
) -> tuple[list[str], list[Line]]:
    """Return the headings, and the lines that they came from."""
    nearest = list(islice(reversed(above), MOST_TITLE_LINES))
    last_plain = next((line for line in nearest if not line.is_comment), None)
    # NumPy writes its header as a comment, and other comments may follow it.
    candidates = nearest[: nearest.index(last_plain) + 1] if last_plain else nearest
    if last_plain and any(map(is_heading, split_cells(last_plain.text, separator))):
        candidates = [last_plain, *candidates[:-1]]
    for line in candidates:
        header = fit_header(line.text, first.text, rows, separator, is_heading)
        if not header or (line.is_comment and not any(map(is_heading, header))):
            continue
        for upper in nearest[nearest.index(line) + 1 :][:1]:
            names = fit_header(upper.text, first.text, rows, separator, is_heading)
            if names and _continues(names, header, is_heading):
                return list(map(join_headings, names, header)), [upper, line]
        return header, [line]
    for line in nearest[:1]:
        _refuse_misfit(path, line, first, len(rows[0]), separator, is_heading)
    return [], []


def _with_index_name_lifted(above: list[Line], separator: str | None) -> list[Line]:
    """Under a header of several levels, pandas gives the index's name a line of its own."""
    if len(above) < 3 or not separator or not above[-1].text.endswith(separator):
        return above
    name = split_cells(above[-1].text, separator)
    if len(name) > 1 or not all(line.text.startswith(separator) for line in above[-3:-1]):
        return above
    return [*above[:-2], Line(above[-2].number, name[0] + above[-2].text)]


def _refuse_misfit(
    path: Path, line: Line, first: Line, width: int, separator: str | None, is_heading: IsHeading
) -> None:
    """A header shows that a column is lost, or that decimal commas have split the numbers."""
    for cells in ways_to_split(line.text, separator):
        known = sum(is_heading(cell) and not _is_only_units(cell) for cell in cells)
        is_separated = bool(re.search(r"[,;|\t]", line.text))  # else it may be a sentence
        is_header = known > 1 and (known == len(cells) or (is_separated and 2 * known > len(cells)))
        # "time, voltage" may well stand over many sweeps.
        is_loose = len(cells) == 2 and width > 2 and (separator != "," or "." in first.text)
        if is_header and not is_loose:
            raise FactoryError(
                f"{path}, line {line.number}: {len(cells)} headings, but line {first.number} has "
                f"{width} values. Give each column one heading, and write decimals with a point."
            )


def _is_only_units(cell: str) -> bool:
    return len(cell) > 1 and bool(_UNITS.fullmatch(cell))


def fit_header(
    text: str, first_row: str, rows: list[list[str]], separator: str | None, is_heading: IsHeading
) -> list[str]:
    """Split a line into a heading for each column of these rows, if that is possible."""
    width = max(map(len, rows))
    filled = [place for place in range(width) if any(row[place:] and row[place] for row in rows)]
    widths = range(len(rows[0]), max(width, first_row.count(separator or "\n") + 1) + 1)
    own = split_cells(text, separator)
    for cells in ways_to_split(text, separator):
        is_known = any(map(is_heading, cells))
        if (not is_known and cells != own and width > 1) or _joins_headings(cells, is_heading):
            continue
        if separator is None and _is_a_title(cells, is_heading):
            continue
        # A title of one word, over times that count the milliseconds, is not R's header.
        is_header = first_row.startswith('"') or (is_known and len(cells) > 1)
        lacks_one = len(cells) == width - 1 and cells[0] and is_header
        if lacks_one and _has_row_names(first_row, rows, separator):
            return ["", *cells]
        if len(cells) in widths:
            return cells
        named = [cell for cell in cells if cell]
        if len(named) == len(filled):  # the two are indented or aligned differently
            by_place = dict(zip(filled, named, strict=True))
            return [by_place.get(place, "") for place in range(width)]
    # Columns at the end may be empty, or lack a heading, so long as they hold no numbers.
    if separator and len(own) > 1 and (any(map(is_heading, own)) or is_units_row(own)):
        if len(own) > width and not any(map(is_heading, own[width:])):
            return own
        if len(own) < width and not any(map(NUMBER.fullmatch, rows[0][len(own) :])):
            return own + [""] * (width - len(own))
    return []


def _joins_headings(cells: list[str], is_heading: IsHeading) -> bool:
    """Return whether two headings share a cell. "Current, pA" is only one."""
    for cell in cells:
        parts = [part.strip() for part in re.split(r"[,;|\t]", cell)]
        if sum(is_heading(part) and not _is_only_units(part) for part in parts) > 1:
            return True
    return False


def _is_a_title(words: list[str], is_heading: IsHeading) -> bool:
    """Recognise "Cell 7", but not "time -50 50" or pandas' "0 1 2"."""
    counts = words == [str(n) for n in range(len(words))]
    return any(map(NUMBER.fullmatch, words)) and not is_heading(words[0]) and not counts


def ways_to_split(text: str, separator: str | None) -> Iterator[list[str]]:
    """People type NumPy's header themselves, and often with another separator than the values'."""
    text = re.sub(r"^\s*(%+|//)", "", text)
    ways = [split_cells(text, separator)] if separator else []
    ways += [split_cells(text.strip(), other) for other in "\t,;|" if other in text]
    if '"' in text:
        ways.append(split_cells(text, None))
    ways.append(re.split(r"\s{2,}", text.strip()))
    for units in (f"{_UNITS_IN_BRACKETS}|{_UNITS_AS_WORDS}", _UNITS_IN_BRACKETS):
        ways.append(re.findall(rf"(?:{_UNITS_IN_BRACKETS}|\S)+(?: +(?:{units}))?", text))
    ways.append([text.strip().strip("\"'")])
    return (cells for cells in ways if cells)


def _has_row_names(first_row: str, rows: list[list[str]], separator: str | None) -> bool:
    """R's write.table gives each row a name or a number, and that column no heading."""
    names = ["".join(cells[:1]) for cells in rows]
    counts = names in ([str(n + first) for n in range(len(names))] for first in (0, 1))
    is_quoted = first_row.startswith('"')
    if separator == ",":  # the cell too many could come from a decimal comma
        return counts and (is_quoted or "." in first_row)
    return len(set(names)) == len(names) and (
        counts or is_quoted or not any(map(NUMBER.fullmatch, names))
    )


def is_units_row(cells: list[str]) -> bool:
    return all(_UNITS.fullmatch(cell) and not cell[0].isdecimal() for cell in cells if cell)


def _continues(upper: list[str], lower: list[str], is_heading: IsHeading) -> bool:
    """Recognise a header of two lines: names over units, or over the sweeps' labels."""
    if len(upper) != len(lower):
        return False
    if is_units_row(lower):
        return len(upper) > 1 or is_heading(upper[0])
    return all(is_heading(cell) for cell in upper if cell) and not any(map(is_heading, lower))


def join_headings(upper: str, lower: str) -> str:
    if _UNITS.fullmatch(lower):
        units = lower.strip("()[]-")
        return f"{upper} ({units})".strip() if units else upper
    return f"{upper} {lower}".strip()
