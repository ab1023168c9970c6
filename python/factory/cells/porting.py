"""Rewrites what NEURON 9 no longer compiles in an old .mod file, without changing what it does."""

import re

# The parts of a file that are not NMODL code. Whichever starts first hides the others.
NOT_CODE = re.compile(
    r"(?P<comment>\bCOMMENT\b.*?\bENDCOMMENT\b)|(?P<verbatim>\bVERBATIM\b.*?\bENDVERBATIM\b)"
    r"|[:?][^\n]*|\bTITLE\b[^\n]*",
    re.DOTALL,
)

# NEURON's own functions, by the type that their first argument has in C++.
_TAKES = {
    "Rand": "nrn_random_(?:pick|reset|isran123)|nrn_random123_[gs]etseq|nrn_[gs]et_random_sequence",
    "IvocVect": "vector_(?:vec|capacity|buffer_size|resize|pobj|append|delete|new2|temp_objvar)",
    "nrnran123_State": "nrnran123_(?:dblpick|ipick|negexp|normal|[gs]etseq|getids3?|deletestream)",
}
_DECLARED_BY_NEURON = "|".join(
    [
        *_TAKES.values(),
        "nrn_random_arg|vector_(?:arg|arg_px|instance_px|new[01]?)|is_vector_arg|ifarg|chkarg",
        "hoc_(?:p?getarg|objgetarg|gargstr|is_(?:double|str|object|pdouble)_arg)|scop_random",
    ]
)
_TYPE = r"(?:extern\s+)?(?:unsigned\s+)?(?:void|double|int|long|char|Object)\b"
_PROTOTYPE = re.compile(rf"\b{_TYPE}[\s*]+(?:{_DECLARED_BY_NEURON})\s*\([^()]*\)\s*;")
# As in `double *x, *hoc_pgetarg();`.
_PROTOTYPE_IN_A_LIST = re.compile(rf"(\b{_TYPE}[\w\s*,]*),[\s*]*(?:{_DECLARED_BY_NEURON})\s*\(\)")
# Any other prototype repeats one of NEURON's, or adds an overload that nothing calls.
_CONFLICT = re.compile(r"^(?:extern\s+)?void\s*\*|\(\s*\)|_random_sequence")
_THREAD_ARGUMENTS = re.compile(r"\b_p\s*,\s*_ppvar\s*,\s*_thread\s*,\s*_nt\b")
_IGNORED_ARGUMENT = re.compile(r"\bscop_random[ \t]*\([ \t]*\d+[ \t]*\)")  # in NMODL too

_USEION = re.compile(r"\bUSEION\s+(\w+)((?:\s+(?:READ|WRITE)\s+\w+(?:\s*,\s*\w+)*)+)")
_CONSTANT_BLOCK = re.compile(r"\bCONSTANT\s*\{[^}]*\}")
_CONSTANT = re.compile(r"\b([A-Za-z]\w*)\s*=\s*[-+.\d][-+.\deE]*[ \t]*(\([^)]*\))?")


def port(text: str) -> tuple[str, list[str]]:
    """Return the text for NEURON 9, with its line numbers kept, and a phrase for each change."""
    changes = []
    if (mended := _drop_ignored_argument(_port_verbatim(text))) != text:
        changes.append("its C declarations and calls of NEURON's functions were brought up to date")
    text, names = _free_ion_variables(mended)
    changes += [f"the ion variable {name} was moved from CONSTANT to ASSIGNED" for name in names]
    return text, changes


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


def _drop_ignored_argument(text: str) -> str:
    if "NRN_VERSION_GTEQ" in text:
        return text
    code = NOT_CODE.sub(lambda part: part["verbatim"] or _blank(part[0]), text)
    for call in reversed(list(_IGNORED_ARGUMENT.finditer(code))):
        text = f"{text[: call.start()]}scop_random(){text[call.end() :]}"
    return text


def _port_verbatim(text: str) -> str:
    code = "\n".join(part["verbatim"] or "" for part in NOT_CODE.finditer(text))
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", code, flags=re.DOTALL)
    if "NRN_VERSION_GTEQ" in code:  # its author has ported it, and keeps the old C for old NEURONs
        return text
    if not (
        any(_CONFLICT.search(prototype) for prototype in _PROTOTYPE.findall(code))
        or any(pattern.search(code) for pattern in (_PROTOTYPE_IN_A_LIST, _THREAD_ARGUMENTS))
    ):
        return text
    return NOT_CODE.sub(lambda part: _as_cpp(part[0]) if part["verbatim"] else part[0], text)


def _as_cpp(code: str) -> str:
    code = _PROTOTYPE.sub(lambda found: _blank(found[0]), code)
    while _PROTOTYPE_IN_A_LIST.search(code):
        code = _PROTOTYPE_IN_A_LIST.sub(r"\1", code)
    code = _THREAD_ARGUMENTS.sub("_threadargs_", code)
    # C turned a void* or a double* into any other pointer by itself.
    for pointee, functions in _TAKES.items():
        code = re.sub(rf"\b(?:{functions})\s*\((?!\s*\))", rf"\g<0>({pointee}*)", code)
    return code


def _free_ion_variables(text: str) -> tuple[str, list[str]]:
    """Move ion variables out of CONSTANT. Old NEURONs overwrote them before each block."""
    code = NOT_CODE.sub(lambda part: _blank(part[0]), text)
    of_ions = {name for _, lists in _USEION.findall(code) for name in re.findall(r"\w+", lists)}
    names = []
    for block in reversed(list(_CONSTANT_BLOCK.finditer(code))):
        for item in _CONSTANT.finditer(code, *block.span()):
            if item[1] in of_ions:
                names.append(item[1])
                inside = text[: item.start()] + _blank(item[0]) + text[item.end() : block.end()]
                text = f"{inside} ASSIGNED {{ {item[1]} {item[2] or ''} }}{text[block.end() :]}"
    return text, names
