"""Factors to the project's units, by the lower-case names that files use."""

import re
from dataclasses import replace

from factory.support.tables import NumberTable, split_units

_MICRO = ("u", "µ", "μ")

TO_MV = {"mv": 1.0, "millivolts": 1.0, "v": 1e3, "volt": 1e3, "volts": 1e3}
TO_MV |= {f"{prefix}v": 1e-3 for prefix in _MICRO}
TO_NA = {"pa": 1e-3, "na": 1.0, "ma": 1e6, "a": 1e9, "ampere": 1e9, "amperes": 1e9}
TO_NA |= {f"{prefix}a": 1e3 for prefix in _MICRO}
TO_MS = {"ms": 1.0, "msec": 1.0, "s": 1e3, "sec": 1e3, "seconds": 1e3}
TO_MS |= {f"{prefix}s": 1e-3 for prefix in _MICRO}


def units_of(heading: str) -> str:
    """The units in a heading such as `I (pA)`, `I [pA]` or `I_pA`; empty if it has none."""
    name, units = split_units(heading)
    last = re.split(r"[_/ ]", name)[-1]
    # One letter is more often a name, as in "V" or "Cell A", unless it follows an underscore.
    if units or (len(last) == 1 and not name.endswith(("_" + last, "/" + last))):
        return units
    return last if last.lower() in TO_MV | TO_NA | TO_MS else ""


def time_first(table: NumberTable) -> NumberTable:
    """With the column whose heading has units of time, if there is one, moved to the front."""
    timed = [units_of(heading).lower() in TO_MS for heading in table.header]
    if not any(timed[1:]):
        return table
    order = sorted(range(len(timed)), key=lambda column: not timed[column])
    return replace(table, header=[table.header[i] for i in order], values=table.values[:, order])
