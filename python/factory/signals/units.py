"""Factors to the project's units, by the lower-case names that files use."""

_MICRO = ("u", "µ", "μ")


def _spelled_out(nouns: tuple[str, ...], prefixes: dict[str, float]) -> dict[str, float]:
    return {
        f"{prefix}{noun}{plural}": factor
        for prefix, factor in prefixes.items()
        for noun in nouns
        for plural in ("", "s")
    }


TO_MV = {"mv": 1.0, "v": 1e3} | {f"{prefix}v": 1e-3 for prefix in _MICRO}
TO_MV |= _spelled_out(("volt",), {"": 1e3, "milli": 1.0, "micro": 1e-3})

TO_NA = {"pa": 1e-3, "na": 1.0, "ma": 1e6, "a": 1e9} | {f"{prefix}a": 1e3 for prefix in _MICRO}
TO_NA |= _spelled_out(("ampere", "amp"), {"": 1e9, "micro": 1e3, "nano": 1.0, "pico": 1e-3})
del TO_NA["amp"]  # more often an amplitude

TO_MS = {"ms": 1.0, "msec": 1.0, "s": 1e3} | {f"{prefix}s": 1e-3 for prefix in _MICRO}
TO_MS |= _spelled_out(("second", "sec"), {"": 1e3, "milli": 1.0, "micro": 1e-3})
del TO_MS["second"]  # more often the one after the first
