"""A .mod file's declarations and blocks, as NEURON's own parser sees them."""

import re
from dataclasses import dataclass, field
from typing import Any

from neuron.nmodl import dsl

from factory.cells.porting import NOT_CODE
from factory.engines.interface import Unsupported
from factory.engines.neuron.translator.verbatim import Verbatim, changes_other_code, understand

Ast = Any

_ROUTINES = (
    "ProcedureBlock", "FunctionBlock", "FunctionTableBlock", "DerivativeBlock", "KineticBlock",
    "LinearBlock", "NonLinearBlock",
)  # fmt: skip
_IGNORED = (
    "Model", "LineComment", "BlockComment", "UnitState", "IndependentBlock", "UnitBlock", "Define",
    "ThreadSafe", "OntologyStatement", "ConductanceHint", "ConstructorBlock", "DestructorBlock",
    "RandomVarList", "ElectrodeCurrent",
)  # fmt: skip
_MOMENTS = ("BEFORE INITIAL", "AFTER INITIAL", "BEFORE BREAKPOINT", "AFTER SOLVE", "BEFORE STEP")


@dataclass(eq=False)
class Mechanism:
    name: str
    constants: dict[str, float]
    defaults: dict[str, float] = field(default_factory=dict)  # every declared variable
    states: list[str] = field(default_factory=list)
    assigned: list[str] = field(default_factory=list)  # those of its ASSIGNED block
    reads: list[str] = field(default_factory=list)  # ion variables
    writes: dict[str, str] = field(default_factory=dict)  # ion variable: its ion
    is_point_process: bool = False
    currents: list[str] = field(default_factory=list)  # in mA/cm2, or nA for a point process
    is_electrode: bool = False  # its currents then count inwards, and pass no membrane
    pointers: list[str] = field(default_factory=list)
    # A file may have several blocks of these two kinds. NEURON runs them in turn, as one function.
    initial: list[Ast] = field(default_factory=list)
    breakpoint: list[Ast] = field(default_factory=list)
    net_receive: Ast = None
    routines: dict[str, Ast] = field(default_factory=dict)
    hooks: list[tuple[str, Ast]] = field(default_factory=list)  # such as "BEFORE STEP", its block
    ranges: set[str] = field(default_factory=set)
    globals: set[str] = field(default_factory=set)  # unless they are also in `ranges`
    is_thread_safe: bool = False  # as NEURON's compiler judges it, or when in doubt

    def unsupported(self, construct: str) -> Unsupported:
        return Unsupported(f"{construct} in the mechanism {self.name}")

    def is_global(self, variable: str) -> bool:
        """Tell whether all segments share one value of a variable."""
        name = variable.partition("[")[0]
        of_the_segment = (*self.ranges, *self.reads, *self.writes, *self.currents, *self.states)
        return name in self.globals and name not in (*of_the_segment, *self.pointers)

    @property
    def stored(self) -> list[str]:
        """What it writes to its ions, other than currents."""
        return [name for name in self.writes if name not in self.currents]

    @property
    def writes_concentration(self) -> bool:
        return any(name in (f"{ion}i", f"{ion}o") for name, ion in self.writes.items())


def kind_of(node: Ast) -> str:
    return node.get_node_type_name()


def is_ignored(node: Ast) -> bool:
    return kind_of(node) in _IGNORED


def keyword_of(node: Ast) -> str:
    """Return the word that starts a construct in the file, such as NET_RECEIVE."""
    return re.split(r"[\s({]", dsl.to_nmodl(node).strip())[0]


def name_of(node: Ast) -> str:
    return node.get_node_name()


def number_of(node: Ast) -> float:
    return float(node.eval())


def verbatim_of(node: Ast) -> Verbatim | None:
    return understand(node.statement.eval())


def find_all(root: Ast, kind: str) -> list[Ast]:
    """Return the nodes of one kind, such as VERBATIM, at any depth."""
    return dsl.visitor.AstLookupVisitor().lookup(root, getattr(dsl.ast.AstNodeType, kind))


def names_in(root: Ast) -> set[str]:
    return {name_of(name) for name in find_all(root, "NAME")} if root else set()


def parse_mechanism(name: str, text: str, constants: dict[str, float]) -> Mechanism:
    mechanism = Mechanism(name, dict(constants))
    # NMODL's parser, unlike NEURON's compiler, stumbles over a VERBATIM within a COMMENT.
    text = NOT_CODE.sub(
        lambda part: "\n" * part[0].count("\n") if part["comment"] else part[0], text
    )
    try:
        program = dsl.NmodlDriver().parse_string(text)
    except RuntimeError as error:
        detail = str(error).strip().splitlines()[0]
        raise mechanism.unsupported(f"syntax that NMODL rejects ({detail})") from None
    types = dsl.ast.AstNodeType
    code = dsl.to_nmodl(
        program, {types.BLOCK_COMMENT, types.LINE_COMMENT, types.VERBATIM, types.MODEL}
    )
    words = set(re.findall(r"\w+", code))
    # Other C is judged where a step reaches it, since most of it serves only calls from hoc.
    if any(changes_other_code(c.statement.eval(), words) for c in find_all(program, "VERBATIM")):
        raise mechanism.unsupported("C code in VERBATIM that redefines the code around it")
    for block in program.blocks:
        _declare(mechanism, block)
    if electrodes := find_all(program, "ELECTRODE_CURRENT"):
        if mechanism.currents:
            raise mechanism.unsupported("an ELECTRODE_CURRENT beside a membrane current")
        mechanism.currents = [name_of(current) for node in electrodes for current in node.currents]
        mechanism.is_electrode = True
    set_names = re.findall(r"^\s*(\w+)(?:\[.*\])? = ", code, re.MULTILINE)
    sets_a_global = any(map(mechanism.is_global, {*set_names} & {*mechanism.assigned}))
    mechanism.is_thread_safe = "THREADSAFE" in words or not sets_a_global
    return mechanism


def _declare(mechanism: Mechanism, node: Ast) -> None:
    match kind_of(node):
        case "NeuronBlock":
            for statement in node.statement_block.statements:
                _declare(mechanism, statement)
        case "Useion":
            ion = name_of(node.name)
            mechanism.reads += [name_of(variable) for variable in node.readlist]
            mechanism.writes |= {name_of(variable): ion for variable in node.writelist}
            mechanism.currents += [f"i{ion}"] if f"i{ion}" in mechanism.writes else []
        case "Range":
            mechanism.ranges |= {name_of(variable) for variable in node.variables}
        case "Global":
            mechanism.globals |= {name_of(variable) for variable in node.variables}
        case "Nonspecific":
            mechanism.currents += [name_of(current) for current in node.currents]
        case "Suffix":
            mechanism.is_point_process = name_of(node.type) != "SUFFIX"
        case "Pointer" | "BbcorePointer":
            mechanism.pointers += [name_of(variable) for variable in node.variables]
        case "ParamBlock":
            for item in node.statements:
                names = elements(name_of(item.name), getattr(item.name, "length", None))
                value = number_of(item.value) if item.value else 0
                mechanism.defaults |= dict.fromkeys(names, value)
                mechanism.globals.add(name_of(item.name))
        case "ConstantBlock":
            for item in node.statements:
                mechanism.constants[name_of(item.constant)] = number_of(item.constant.value)
        case "AssignedBlock" | "StateBlock":
            for item in node.definitions:
                names = elements(name_of(item.name), item.length)
                start = number_of(item.start) if item.start else 0
                mechanism.defaults |= dict.fromkeys(names, start)
                declared = mechanism.states if kind_of(node) == "StateBlock" else mechanism.assigned
                declared.extend(names)
        case "LocalListStatement":
            mechanism.defaults |= dict.fromkeys(local_names(node), 0)
            mechanism.globals |= {name_of(variable) for variable in node.variables}
        case "Verbatim":
            pass  # outside a block, C only declares what a block may call
        case "BeforeBlock" | "AfterBlock":
            moment = f"{keyword_of(node)} {dsl.to_nmodl(node.bablock.type)}"
            if moment not in _MOMENTS:
                raise mechanism.unsupported(moment)
            mechanism.hooks.append((moment, node.bablock.statement_block))
        case "InitialBlock":
            mechanism.initial.append(node.statement_block)
        case "NetReceiveBlock":
            mechanism.net_receive = node
        case "BreakpointBlock":
            mechanism.breakpoint.append(node.statement_block)
        case kind if kind in _ROUTINES:
            mechanism.routines[name_of(node)] = node
        case _ if not is_ignored(node):
            raise mechanism.unsupported(keyword_of(node))


def elements(name: str, length: Ast) -> list[str]:
    """Return a name for each index of an array, or a scalar's own."""
    return [f"{name}[{i}]" for i in range(int(number_of(length)))] if length else [name]


def local_names(statement: Ast) -> list[str]:
    return [
        element
        for variable in statement.variables
        for element in elements(name_of(variable), getattr(variable.name, "length", None))
    ]
