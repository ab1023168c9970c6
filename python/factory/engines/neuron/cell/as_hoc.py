"""A live cell as the text of a hoc template that builds it again, value for value."""

import re
from collections.abc import Iterator

from neuron import h

from factory.cells.spec import HocCell
from factory.engines.neuron.cell.cell import Cell, Section, Segment, mechanisms_in
from factory.engines.neuron.cell.electrodes import acting, kind_of
from factory.engines.neuron.cell.targets import variables_of

_STATEMENTS_PER_PROCEDURE = 200  # hoc limits a procedure's size
_OWN_NAMES = ("all", "init", "FittedCell")
_TOP_LEVEL_SECTION = 3  # an answer of name_declared


def as_hoc(cell: Cell, stimulated: Segment, recorded: Segment) -> HocCell:
    names, declarations = _names(cell)
    body = ["all = new SectionList()"]
    for section in cell.sections:
        if parent := section.parentseg():
            child = f"{names[section]}({section.orientation():g})"
            body.append(f"connect {child}, {names[parent.sec]}({parent.x!r})")
        body += [f"{names[section]} {{ {statement} }}" for statement in _build(section)]
    starts = range(0, len(body), _STATEMENTS_PER_PROCEDURE)
    lines = ['load_file("stdrun.hoc")', *_globals(cell), "", "begintemplate FittedCell"]
    lines += [f"public {name.partition('[')[0]}\ncreate {name}" for name in declarations]
    lines += ["public all", "objref all"]
    for start in starts:
        statements = body[start : start + _STATEMENTS_PER_PROCEDURE]
        lines += [f"proc build_{start}() {{", *(f"  {text}" for text in statements), "}"]
    lines += ["proc init() {", *(f"  build_{start}()" for start in starts), "}"]
    sites = {
        "stimulated": (cell.sections.index(stimulated.sec), stimulated.x),
        "recorded": (cell.sections.index(recorded.sec), recorded.x),
        "input_variable": cell.driven,
        "voltage_variable": cell.recorded,
    }
    return HocCell("\n".join([*lines, "endtemplate FittedCell", ""]), sites, _left_out(cell))


def _names(cell: Cell) -> tuple[dict[Section, str], list[str]]:
    """Return each section's name in hoc, and what to create. Python's can be any text."""
    names, declarations, taken = {}, [], set(_OWN_NAMES)
    for array, members in cell.arrays.items():
        name = re.sub(r"\W|^(?=[\d_])|^$", "x", array, flags=re.ASCII)
        while name in taken or h.name_declared(name) not in (0, _TOP_LEVEL_SECTION):
            name += "_section"
        taken.add(name)
        declarations.append(name if len(members) == 1 else f"{name}[{len(members)}]")
        for index, section in enumerate(members):
            names[section] = name if len(members) == 1 else f"{name}[{index}]"
    return names, declarations


def _build(section: Section) -> Iterator[str]:
    yield f"all.append()  nseg = {section.nseg}  Ra = {section.Ra!r}"
    variables = ["cm"]
    for point in range(section.n3d()):
        place = (get(point) for get in (section.x3d, section.y3d, section.z3d, section.diam3d))
        yield f"pt3dadd({', '.join(f'{value:.9g}' for value in place)})"
    if not section.n3d():
        yield f"L = {section.L!r}"
        variables.append("diam")
    inserted = sorted(mechanisms_in(section(0.5)), key=lambda name: name.endswith("_ion"))
    for mechanism in inserted:
        yield f"insert {mechanism}"
        if not mechanism.endswith("_ion"):
            variables += variables_of(mechanism, 1).values()
            continue
        ion, style = mechanism.removesuffix("_ion"), int(h.ion_style(mechanism, sec=section))
        fields = style & 3, style >> 3 & 3, style >> 5 & 1, style >> 6 & 1, style >> 2 & 1
        yield f'ion_style("{mechanism}", {", ".join(map(str, fields))})'
        variables += [f"e{ion}", f"{ion}i", f"{ion}o"]
    for variable in variables:
        values = {segment.x: getattr(segment, variable) for segment in section}
        if len(set(values.values())) == 1:
            yield f"{variable} = {values.popitem()[1]!r}"
        else:
            yield from (f"{variable}({x!r}) = {value!r}" for x, value in values.items())


def _globals(cell: Cell) -> Iterator[str]:
    names = ["celsius", "v_init"]
    for mechanism in cell.mechanisms():
        names += variables_of(mechanism, -1).values()
        names += [f"usetable_{mechanism}"] if hasattr(h, f"usetable_{mechanism}") else []
    return (f"{name} = {getattr(h, name)!r}" for name in dict.fromkeys(names))


def _left_out(cell: Cell) -> list[str]:
    kinds = set(map(kind_of, acting(cell)))
    kinds |= {name for name in ("FInitializeHandler", "LinearMechanism") if len(h.List(name))}
    return [f"the model's {kind}" for kind in sorted(kinds)]
