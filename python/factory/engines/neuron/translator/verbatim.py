"""The few pieces of C in VERBATIM blocks whose meaning is certain."""

import re
from dataclasses import dataclass

_COMMENT = re.compile(r"/\*.*?\*/|//(?:\\\n|[^\n])*", re.DOTALL)
_HEADER = re.compile(r'^[ \t]*#[ \t]*include[ \t]*(<[^>\n]+>|"[^"\n]+")', re.MULTILINE)
_MACRO = re.compile(r"^[ \t]*#[ \t]*(?:define|undef)[ \t]+(\w+)", re.MULTILINE)
_STRING = re.compile(r'"(?:[^"\\\n]|\\.)*"')
_PRINT = re.compile(r'f?printf\s*\(\s*(?:std(?:err|out)\s*,\s*)?""(?:\s*,\s*\w+)*\s*\)')
# All the words of C that only rewinds a mechanism's random stream.
_OF_A_STREAM = re.compile(
    r"if|else|usingR123|_p_\w+|nrnran123_(setseq|State)|nrn_random_reset|Rand"
)
_RETURN = re.compile(r"return(\s+0\.?0*|\s*\(\s*0\.?0*\s*\))?")
_READ_ION = re.compile(r"(\w+)\s*=\s*_ion_(\w+)")


@dataclass(frozen=True)
class Verbatim:
    """All that a block does, in this order."""

    reads: list[tuple[str, str]]  # a variable, and the ion variable that it is set to
    returns: bool


def understand(code: str) -> Verbatim | None:
    """Return a block's meaning, or None for any C but comments, #include, printing, rewinding a
    random stream, `cai = _ion_cai;` and `return 0;`."""
    code = bare(code)
    if _only_rewinds(code):
        return Verbatim([], returns=False)
    statements = code.split(";")
    if statements[-1].strip():  # it runs on into the NMODL that follows
        return None
    reads: list[tuple[str, str]] = []
    for statement in filter(None, map(str.strip, statements)):
        if _RETURN.fullmatch(statement):
            return Verbatim(reads, returns=True) if "}" not in "".join(statements) else None
        if _PRINT.fullmatch(statement):
            continue
        if not (read := _READ_ION.fullmatch(statement)):
            return None
        reads.append((read[1], read[2]))
    return Verbatim(reads, returns=False)


def changes_other_code(code: str, words: set[str]) -> bool:
    """Tell whether C makes a macro of one of these words, or leaves an #if open."""
    code = bare(code)
    opened, closed = (len(re.findall(rf"#\s*{word}", code)) for word in ("if", "endif"))
    return opened != closed or not words.isdisjoint(_MACRO.findall(code))


def bare(code: str) -> str:
    """Strip C of its comments and headers, and empty every string."""
    parts = re.compile(f"({_STRING.pattern})|{_COMMENT.pattern}", re.DOTALL)
    return parts.sub(lambda part: '""' if part[1] else " ", _HEADER.sub("", code))


def _only_rewinds(code: str) -> bool:
    words = re.findall(r"\b[A-Za-z_]\w*", code)
    is_whole = code.count("{") == code.count("}") and code.rstrip().endswith((";", "}"))
    return is_whole and "=" not in code and all(map(_OF_A_STREAM.fullmatch, words)) and bool(words)
