"""Results as tables: columns of one length, a CSV file, or a data frame."""

import csv
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from factory.support.arguments import AnyPath, as_path, boolean
from factory.support.errors import FactoryError, describe_os_error
from factory.support.extras import require
from factory.support.files import replacing
from factory.support.outputs import refuse_an_input
from factory.support.public_calls import inputs_of, public_class
from factory.tables.layout import NUMBER

if TYPE_CHECKING:
    import pandas

Columns = dict[str, Sequence[Any] | np.ndarray]

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


@public_class
class Tabular(ABC):
    """A result that has a table. A subclass gives `table`, and its methods are public."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        public_class(cls)

    @abstractmethod
    def table(self) -> Columns:
        """Return each column's values by its name."""

    def to_csv(self, path: AnyPath, *, force: bool = False) -> None:
        """Write `table()` to a CSV file at `path`, in UTF-8. A missing value is an empty cell.

        A file at `path` is replaced. If this result was made from that file, that needs `force`.

        Examples:
            >>> factory.Dataset("data").to_csv("rows.csv")
        """
        path, columns = as_path(path, "path"), self.table()
        if path.suffix.lower() != ".csv":
            raise FactoryError(f"{path}: the name must end in .csv.")
        if not boolean(force, "force"):
            refuse_an_input(path, inputs_of(self))
        try:
            write_csv(path, list(columns), zip(*columns.values(), strict=True))
        except OSError as error:
            raise FactoryError(f"Cannot write {path}: {describe_os_error(error)}") from None

    def to_frame(self) -> "pandas.DataFrame":
        """Return `table()` as a pandas data frame. This needs the extra `pandas`.

        Examples:
            >>> len(factory.Dataset("data").to_frame())
            300
        """
        return require("pandas", "pandas").DataFrame(self.table())


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        plain = csv.writer(file, lineterminator="\n")
        quoting = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for row in chain([header], rows):
            cells = list(map(_cell, row))
            reads_as_comment = str(cells[0]).lstrip().startswith("#")
            (quoting if reads_as_comment else plain).writerow(cells)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        is_formula = value.startswith(_FORMULA_SIGNS) and not NUMBER.fullmatch(value)
        # A spreadsheet would run a formula, and the csv module leaves a carriage return unquoted.
        return "'" * is_formula + re.sub("\r\n?", "\n", value)
    return "" if isinstance(value, float | np.floating) and np.isnan(value) else value
