"""What the name of a file, or of a wave, says: `X_IDrest_ch1_312` is sweep 312 of IDrest."""

import re
from dataclasses import dataclass

_CHANNEL = re.compile(r"(?<![a-z])(?:channel|chan|ch|adc|ad|in)[ _-]?(\d+)(?!\d)", re.IGNORECASE)
_QUANTITY = re.compile(
    r"v|vm|vmem|vmon|volts?|voltages?|response|resp|mv"
    r"|i|im|imem|imon|iinj|curr|currents?|stim|stimulus|command|cmd|pa|na",
    re.IGNORECASE,
)
_FILLER = re.compile(
    r"x|exp|sweeps?|traces?|waves?|w|data|recording|rec|file|cell\w*", re.IGNORECASE
)
_CELL = re.compile(r"(?:(\d{4,})[ _-]+)?(?<![a-z])(?:cell|neuron)[ _-]?(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class FileName:
    words: tuple[str, ...]  # A voltage and its current share these.
    channel: int | None

    @property
    def number(self) -> int | None:
        return next((int(word) for word in reversed(self.words) if word.isdecimal()), None)

    @property
    def protocol(self) -> str:
        """The last word before the number that is more than a filler; perhaps empty."""
        if not (self.words and self.words[-1].isdecimal()):
            return ""
        named = [word for word in self.words if re.search(r"[^\W\d]{2}", word)]
        return next((word for word in reversed(named) if not _FILLER.fullmatch(word)), "")


def parse_name(stem: str) -> FileName:
    channel = _CHANNEL.search(stem)
    words = re.findall(r"(?:(?<![^_ ])[+-])?[^\W_]+", _CHANNEL.sub("_", stem, count=1))
    if words and (joined := re.fullmatch(r"([^\W\d]+)(\d+)", words[-1])):  # as in "Vm12"
        words[-1:] = joined.groups()
    kept = tuple(word for word in words if not _QUANTITY.fullmatch(word))
    return FileName(kept, int(channel[1]) if channel else None)


def cell_in_name(stem: str) -> tuple[str, int] | None:
    """Return any date and the number in a name such as `0603_cell08_+50pA`."""
    found = _CELL.search(stem)
    return (found[1] or "", int(found[2])) if found else None


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a key that puts 9 before 10."""
    return [(len(part) * part.isdecimal(), part) for part in re.split(r"(\d+)", name)]


def file_order(name: str) -> list[tuple[int, str]]:
    """Return the natural order without regard to case or leading zeros."""
    return natural_order(re.sub(r"(?<!\d)0+(?=\d)", "", name.lower()))
