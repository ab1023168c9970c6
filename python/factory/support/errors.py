"""The error that users see, and help with wording it."""

import errno
from collections.abc import Iterable
from difflib import get_close_matches


class FactoryError(Exception):
    """A fault that the user can mend. The message names the cause and the remedy.

    A message names an argument as Python spells it, in backticks and with its equals sign: `dt=`
    or `engine="neuron"`. The commands show each such mention as its flag, in the log too.

    Examples:
        >>> try:
        ...     factory.simulate("hh-7", {"gk_some": 10})
        ... except factory.FactoryError as error:
        ...     print(error)
        The recipe has no parameter 'gk_some'. Did you mean 'gk_soma'?
    """


class BadValue(FactoryError, ValueError):
    """A bad argument. Callers of `factory.signals` may catch it as they would NumPy's error."""


class NoSuchRow(FactoryError, IndexError):
    """A row that does not exist. It is an IndexError too, as Python expects of a sequence."""


class ReportedElsewhere(FactoryError):
    """Another rank of the job has this error too, and speaks for all."""


def describe_os_error(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = ". What was finished is kept: make room, and run the command again."
    return f"{place}{error.strerror or error}{remedy if full else ''}"


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the known name nearest to a wrong one, or else a list of them."""
    by_lower = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    if not by_lower:
        return "There are none to choose from."
    return f"Choose from: {listing(by_lower.values(), 20)}."


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items with commas, and say how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
