"""What a column's heading says: which quantity it holds, and in which units."""

import re
from dataclasses import dataclass
from enum import Enum

from factory.signals.units import TO_MS, TO_MV, TO_NA


class Role(Enum):
    """What a column is, in the words that tell the user."""

    INDEX = "row numbers"
    TIME = "time"
    VOLTAGE = "voltage"
    CURRENT = "current"
    SWEEP = "the sweep of each row"
    UNIT = "the unit of each spike"
    PARAMETER = "parameters"
    NOTE = "names or notes"
    OTHER = "another quantity"
    UNKNOWN = "unknown"


FACTORS = {Role.TIME: TO_MS, Role.VOLTAGE: TO_MV, Role.CURRENT: TO_NA}

# These match a whole name: its words in lower case, joined by spaces, without the units.
_WHOLE_NAMES = {
    Role.INDEX: r"|unnamed \d+( level \d+)?|level \d+|x|index|idx|n|no|nr|number"
    r"|(row|sample|frame|point)s?( ?(index|idx|id|names?|no|nr|num|number))?",
    Role.TIME: r"t|((spike|elapsed|sample|sweep|relative) ?)?(times?|time ?stamps?)( \d+)?"
    r"|spike t|elapsed|zeit|temps|tiempo|tempo|tijd",
    Role.SWEEP: r"(sweep|trial|episode|repeat|repetition|rep|trace|run|step|segment)"
    r"( ?(index|idx|id|name|no|nr|num|number))?",
    Role.UNIT: r"(unit|cluster|neuron|cell|train|source|sender)s?( ?(id|name))?|id|label",
    Role.NOTE: r"(name|note|comment|remark|description|condition|date|file|filename)s?",
}
# These match any one word of a name, and the first such word counts.
_WORDS = {
    Role.VOLTAGE: r"v|vm|vmem|vsoma|voltages?|potential|spannung",
    Role.CURRENT: r"^i|im|imem|iinj|istim|icmd|iapp|iext|currents?(?! (clamp|step))|strom",
    Role.OTHER: r"temp|temperature|ttl|trigger",
}
_OTHER_UNITS = re.compile(r"k?Hz|°C|degC|[pnuµμm]S|[kMG](Ohm|ohm|Ω)|[pnuµμ]F|[nuµμm]M|mmHg|mbar")
_BRACKETS = re.compile(r"[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]")
# "-50 pA", "step_100pA", and R's "X100.pA"; but not the channel's number in "ch2_pA".
_STEP_SIZE = re.compile(
    r"(?:(?<![^\W_])|(?<=^X))([+-]?\d+(?:[.,]\d+)?)[ _.]?([pn]A)(?![^\W_])", re.IGNORECASE
)
_AMOUNT = re.compile(r"(?<![^\W_])\d+(?:[.,]\d+)? ?(?:[muµμ]?s|sec|k?Hz)(?![^\W_])")
_JOINED_UNITS = re.compile(r"(?<=[A-Za-z])(mV|pA|nA)$|(?<=[a-z])(Ms|Sec|Seconds)$")
_NOT_TIME_UNITS = re.compile(r"(sample|frame|point|tick|step|bin|min|minute|hour)s?|h|ns|index")
_LONGEST_HEADING = 500


@dataclass(frozen=True)
class Heading:
    role: Role  # by its units, or else by its name
    named: Role  # by its name alone
    name: str  # its words in lower case, without the units
    units: str = ""  # as they are written, and perhaps unknown
    step: tuple[float, str] | None = None  # a current that it names, as in "-50 pA"

    @property
    def factor(self) -> float | None:
        """The factor to ms, mV or nA, if the units are known."""
        return FACTORS.get(self.role, {}).get(self.units.lower())

    @property
    def tag(self) -> str:
        """What tells it from other columns of its kind: "2" for both V2 (mV) and I_2."""
        kinds = f"{_WORDS[Role.VOLTAGE]}|{_WORDS[Role.CURRENT]}"
        words = [word for word in self.name.split() if not re.fullmatch(kinds, word)]
        return " ".join(words + ([f"{self.step[0]:g}"] if self.step else []))


def read_heading(text: str) -> Heading:
    """Read `I (pA)`, `I [pA]`, `I_pA`, `I/pA`, `current in pA`, or R's `I..pA.`."""
    text = re.sub(r"(?<=[A-Za-z)\]])\.\d+$", "", text[:_LONGEST_HEADING])  # pandas' second "V"
    step = None
    if found := _STEP_SIZE.search(text):
        step = (float(found[1].replace(",", ".")), found[2])
        text = text.replace(found[0], " ", 1)
    text, units = _take_brackets(_AMOUNT.sub(" ", text))
    words = re.findall(r"[^\W_]+", _JOINED_UNITS.sub(r" \g<0>", text))
    if not units or not _quantity(units):
        is_suffix = bool(re.search(r"[_/]\w$", text))
        words, units = _take_last_word(words, units, is_suffix)
    elif len(words) > 1 and words[-1] == units:  # "time_ms", over a row of units
        words.pop()
    name = _name(words)
    named = _role_of_name(name)
    if step and named not in (Role.VOLTAGE, Role.CURRENT):
        named = Role.UNKNOWN
    return Heading(_quantity(units) or named, named, name, units, step)


def is_trace_heading(text: str) -> bool:
    """Return whether a text heads a time, a voltage or a current."""
    return read_heading(text).role in FACTORS


def _quantity(units: str) -> Role | None:
    if _OTHER_UNITS.fullmatch(units) and units != "mS":  # That is a common slip for ms.
        return Role.OTHER
    return next((role for role, factors in FACTORS.items() if units.lower() in factors), None)


def _take_brackets(text: str) -> tuple[str, str]:
    """Split off units in brackets. A number in brackets is a position."""
    inside = [found for found in _BRACKETS.finditer(text) if re.search(r"[^\d\s.]", found[1])]
    known = [found for found in inside if _quantity(found[1])]
    at_end = [found for found in inside if found.end() == len(text.rstrip())]
    for found in (known or at_end)[-1:]:
        return text[: found.start()] + " " + text[found.end() :], found[1]
    return text, ""


def _take_last_word(words: list[str], units: str, is_suffix: bool) -> tuple[list[str], str]:
    """Split off the last word if it is units."""
    numbers = words[-1:] if len(words) > 2 and words[-1].isdecimal() else []  # as in "V_mV_2"
    *rest, last = words[: len(words) - len(numbers)] or [""]
    if rest[-1:] == ["in"]:
        rest.pop()
    quantity, named = _quantity(last), _role_of_name(_name(rest))
    if not quantity:
        if named is Role.TIME and _NOT_TIME_UNITS.fullmatch(last.lower()):
            return rest, last  # "time_samples" must not pass for a time without units
        return words, units
    # One letter is more often a name, as in "V", "Cell A" or "V_s", unless it fits the name.
    fits = named is quantity or (is_suffix and named not in FACTORS)
    if len(last) == 1 and not (rest and fits):
        return words, units
    return rest + numbers, last


def _name(words: list[str]) -> str:
    return " ".join(re.findall(r"\d+|[^\W\d]+", " ".join(words).lower()))


def _role_of_name(name: str) -> Role:
    for role, pattern in _WHOLE_NAMES.items():
        if re.fullmatch(pattern, name):
            return role
    found = {
        match.start(): role
        for role, pattern in _WORDS.items()
        if (match := re.search(rf"\b({pattern})\b", name))
    }
    return found[min(found)] if found else Role.UNKNOWN
