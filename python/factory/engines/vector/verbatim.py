"""The few pieces of C in VERBATIM blocks whose meaning is certain."""

import re
from dataclasses import dataclass

_COMMENT = re.compile(r"/\*.*?\*/|//(?:\\\n|[^\n])*", re.DOTALL)
_HEADER = re.compile(r'^[ \t]*#[ \t]*include[ \t]*(<[^>\n]+>|"[^"\n]+")', re.MULTILINE)
_RETURN = re.compile(r"return(\s+0\.?0*|\s*\(\s*0\.?0*\s*\))?")
_READ_ION = re.compile(r"(\w+)\s*=\s*_ion_(\w+)")


@dataclass(frozen=True)
class Verbatim:
    """All that a block does, in this order."""

    reads: list[tuple[str, str]]  # a variable, and the ion variable that it is set to
    returns: bool


def understand(code: str) -> Verbatim | None:
    """None for any C but comments, #include, `cai = _ion_cai;` and `return 0;`."""
    statements = _HEADER.sub("", _COMMENT.sub(" ", code)).split(";")
    if statements[-1].strip():  # it runs on into the NMODL that follows
        return None
    reads: list[tuple[str, str]] = []
    for statement in filter(None, map(str.strip, statements)):
        if _RETURN.fullmatch(statement):
            return Verbatim(reads, returns=True) if "}" not in "".join(statements) else None
        if not (read := _READ_ION.fullmatch(statement)):
            return None
        reads.append((read[1], read[2]))
    return Verbatim(reads, returns=False)
