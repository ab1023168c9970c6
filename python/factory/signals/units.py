"""Factors between units. The tables lead to the project's own, by lower-case names."""

import re

PREFIXED_UNITS = re.compile(r"([pnuµμmk]?)(V|A|S|F|M|Hz|s)")

_POWERS = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3}
_POWERS |= {"pico": -12, "nano": -9, "micro": -6, "milli": -3}


def conversion(units: str, wanted: str) -> float | None:
    """Return the factor from `units` to `wanted`, or None unless only their prefixes differ."""
    theirs, ours = PREFIXED_UNITS.fullmatch(units), PREFIXED_UNITS.fullmatch(wanted)
    if theirs and ours and theirs[2] == ours[2]:
        return 10.0 ** (_POWERS[theirs[1]] - _POWERS[ours[1]])
    return None


def _factors(to: str, names: str, prefixes: str) -> dict[str, float]:
    return {
        prefix + name: 10.0 ** (_POWERS[prefix] - _POWERS[to])
        for prefix in ("", *prefixes.split())
        for name in names.split()
    }


TO_MV = _factors("m", "v", "m u µ μ") | _factors("m", "volt volts", "milli micro")
TO_NA = _factors("n", "a", "m u µ μ n p")
TO_NA |= _factors("n", "ampere amperes amp amps", "micro nano pico")
TO_MS = _factors("m", "s", "m u µ μ") | _factors("m", "second seconds sec secs", "milli micro")
TO_MS["msec"] = 1.0
del TO_NA["amp"], TO_MS["second"]  # These more often mean an amplitude, and the one after a first.
