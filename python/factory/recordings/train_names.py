"""The names in a spike table: spellings of one unit, and rows that are no unit."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path

import numpy as np

from factory.support.errors import FactoryError, listing
from factory.support.progress import log
from factory.tables.layout import MISSING

_SUMMARY = re.compile(
    r"(.+ )?(sub)?totals?:?|(sum|summe|mean|average|count|gesamt):?", re.IGNORECASE
)
_WHOLE_AS_DECIMAL = re.compile(r"(-?\d+)[.,]0+")
_DECORATION = re.compile(r"^[^\w-]+|\W+$")
_NUMPY_FLOAT = re.compile(r"-?\d\.\d+e[+-]\d\d")


def tidy_units(path: Path, trains: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Join the spellings of each unit, and drop rows of totals."""
    summaries = [name for name in trains if len(trains[name]) == 1 and _SUMMARY.fullmatch(name)]
    if summaries:
        log.warning(f"{path}: the row {_quoted(summaries)} sums up others, and was left out.")
    spellings = defaultdict(list)
    for name in trains:
        if name not in summaries:
            spellings[_plain(name)].append(name)
    units = {}
    for plain, names in spellings.items():
        if len(names) > 1:
            log.warning(f"{path}: {_quoted(names)} are spellings of one name, and were joined.")
            units[plain] = np.concatenate([trains[name] for name in names])
        else:
            # Alone, "1.0" may be the first cluster of a tetrode, and stays as it is written.
            units[plain if _NUMPY_FLOAT.fullmatch(names[0]) else names[0]] = trains[names[0]]
    _check_names(path, list(units))
    return units


def _plain(name: str) -> str:
    if _NUMPY_FLOAT.fullmatch(name) and float(name).is_integer():
        return str(int(float(name)))
    if whole := _WHOLE_AS_DECIMAL.fullmatch(name):
        return whole[1]
    return unicodedata.normalize("NFC", name)


def _check_names(path: Path, names: list[str]) -> None:
    alike = defaultdict(list)
    for name in names:
        alike[_DECORATION.sub("", name.casefold()).lstrip("0")].append(name)
    if doubtful := [name for group in alike.values() if len(group) > 1 for name in group]:
        log.warning(
            f"{path}: {_quoted(doubtful)} differ only in case, punctuation or leading zeros, and "
            "were kept apart. Spell each unit in one way."
        )
    if missing := [name for name in names if MISSING.match(name) or name.lower() == "nan"]:
        raise FactoryError(
            f"{path}: the spikes marked {_quoted(missing)} have no unit. Remove their rows, or "
            "give them a name if they are of one unit."
        )


def _quoted(names: list[str]) -> str:
    return listing(repr(name[:40]) for name in names)
