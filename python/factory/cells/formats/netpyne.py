"""NetPyNE's cell rules, alone or within its `netParams`."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    field_validator,
)

from factory.cells.hashes import hashes_by_path
from factory.cells.model_files import ModelFiles, code_of
from factory.cells.sources import CellFormat, CellSource, refuse_keys
from factory.cells.spec import CellSpec
from factory.support.errors import FactoryError, listing, suggest
from factory.support.files import read_text

_IMPORTS_NETPYNE = re.compile(r"^\s*(?:from|import)\s+netpyne\b", re.MULTILINE)
_DEFINES_RULES = re.compile(r"[cC]ellParams")
_SAVED_RULES = re.compile(r'"(?:secs|cellParams)"\s*:')
# Of a section: what matters only to connections.
_FOR_NETWORKS = ("weightNorm", "spikeGenLoc", "threshold")
_NOT_OF_A_PROCESS = ("mod", "loc", "label", "synList")


def _refuse_formula(value: Any) -> Any:
    if isinstance(value, str):
        raise ValueError(
            f"the formula '{value}' is not read; give a number, or one for each segment"
        )
    return value


Number = Annotated[float, BeforeValidator(_refuse_formula)]
Position = Annotated[Number, Field(ge=0, le=1)]
Size = Annotated[Number, Field(gt=0)]
# One for all segments, or one for each. None leaves a value as it is.
PerSegment = Annotated[
    list[Number | None], BeforeValidator(lambda v: v if isinstance(v, list) else [v])
]


class _OpenKeys(BaseModel, allow_inf_nan=False, extra="allow"):
    """A table whose unknown keys are kept, to be named in a note."""


class Geometry(_OpenKeys):
    L: Size | None = None  # µm
    diam: Size | None = None  # µm
    nseg: Annotated[int, Field(ge=1, le=32767)] | None = None
    Ra: Size | None = None  # Ω cm
    cm: Number | None = None  # µF/cm²
    pt3d: list[tuple[Number, Number, Number, Number]] | None = None

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_null(cls, value: Any) -> Any:
        if value is None:
            raise ValueError("null is no size; give one, or leave the key out for NEURON's default")
        return value


class Attachment(_OpenKeys):
    parent: str = Field(alias="parentSec")
    parent_x: Position = Field(alias="parentX")
    child_x: Position = Field(alias="childX")


class IonRule(_OpenKeys):
    e: PerSegment = [None]  # mV
    i: PerSegment = [None]  # mM
    o: PerSegment = [None]


class Synapse(_OpenKeys):
    label: str
    loc: Position


class SectionRule(_OpenKeys):
    geom: Geometry = Geometry()
    topol: Annotated[Attachment | None, BeforeValidator(lambda value: value or None)] = None
    mechs: dict[str, dict[str, PerSegment]] = {}
    ions: dict[str, IonRule] = {}
    pointps: dict[str, dict[str, Any]] = {}
    synapses: list[Synapse] = Field([], alias="synMechs")
    vinit: Number | None = None  # mV


class CellRule(BaseModel, allow_inf_nan=False):
    secs: Annotated[dict[str, SectionRule], Field(min_length=1)]
    lists: dict[str, list[str]] = Field({}, alias="secLists")
    globals: dict[str, Number] = {}


class PointProcess(BaseModel, allow_inf_nan=False):
    section: str
    mod: str
    loc: Position = 0.5
    values: dict[str, Number]


@dataclass(frozen=True)
class NetPyNECell:
    rule: CellRule
    globals: dict[str, float]
    point_processes: list[PointProcess]
    notes: list[str]

    @property
    def mechanisms(self) -> set[str]:
        inserted = {name for section in self.rule.secs.values() for name in section.mechs}
        return inserted | {process.mod for process in self.point_processes}


class NetPyNEFormat(CellFormat):
    builder = "factory.engines.neuron.cell.builders.netpyne:build"
    defines_own_init = True

    def detect(self, path: Path) -> list[Path]:
        return [path] if path.is_file() and self.describes_cell(path, None) else []

    def describes_cell(self, file: Path, name: str | None) -> bool:
        if self.is_script(file):
            code = code_of(file)
            return bool(_IMPORTS_NETPYNE.search(code) and _DEFINES_RULES.search(code))
        return file.suffix.lower() == ".json" and bool(_SAVED_RULES.search(read_text(file)))

    def is_script(self, entry: Path) -> bool:
        return entry.suffix.lower() == ".py"

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        refuse_keys(spec, f"the NetPyNE file {entry}", "morphology", "axon")
        # What a script's rule needs is known only once it has run.
        rule = None if self.is_script(entry) else read_netpyne_cell(entry, spec.template)
        files = ModelFiles(entry)
        source = self.with_mechanisms(files, spec, rule.mechanisms if rule else set())
        source.hashes |= hashes_by_path(source.name, entry.parent, files.files)
        return source


def read_netpyne_cell(path: Path, label: str | None) -> NetPyNECell:
    """Read the JSON of `saveCellParamsRule`, `netParams.save` or `sim.saveData`."""
    try:
        saved = json.loads(read_text(path))
        if "secs" in saved:
            return choose_rule({"cellParams": {label or path.stem: saved}}, {}, label, path)
        network = saved.get("net", {}).get("params") or saved.get("netParams") or saved
        return choose_rule(network, saved.get("simConfig", {}).get("hParams", {}), label, path)
    except (ValueError, AttributeError, TypeError) as error:
        raise FactoryError(f"{path} is not a NetPyNE cell rule in JSON ({error}).") from None


def choose_rule(
    network: dict[str, Any], settings: dict[str, Any], label: str | None, path: Path
) -> NetPyNECell:
    """Take one rule from a netParams. `settings` are the hParams of any simConfig."""
    rules = {
        # cell.template is a plain name, and a label is any text.
        re.sub(r"[^\w-]|^(?=\d)", "_", str(name)): rule
        for name, rule in network.get("cellParams", {}).items()
        if "secs" in rule
    }
    if not rules:
        raise FactoryError(f"{path} has no cell rule with sections (`secs`) in its cellParams.")
    if label is None and len(rules) > 1:
        raise FactoryError(f"{path} holds the cell rules {listing(rules, 20)}. Set cell.template.")
    label = label or next(iter(rules))
    if label not in rules:
        raise FactoryError(f"cell.template: {path} has no rule '{label}'. {suggest(label, rules)}")
    if network.get("rxdParams"):
        raise FactoryError(f"{path} has rxdParams, but reaction and diffusion are not simulated.")
    synapses = network.get("synMechParams", {})
    try:
        rule = CellRule.model_validate(rules[label])
        processes = _point_processes(rule, synapses, path)
        stated = TypeAdapter(dict[str, Number]).validate_python(settings)
    except ValidationError as error:
        fault = error.errors()[0]
        place, detail = ".".join(map(str, fault["loc"])), fault["msg"].removeprefix("Value error, ")
        raise FactoryError(f"{path}: {place}: {detail}.") from None
    _check_names(rule, path)
    stated.pop("clamp_resist", None)  # NetPyNE's own, for its clamps
    notes = _cautions(rule, stated, synapses)
    conditions = rules[label].get("conds")
    if also := [n for n in rules if n != label and _overlap(conditions, rules[n].get("conds"))]:
        notes.append(f"Only '{label}' is built. NetPyNE may add {listing(also)} to the same cell.")
    if any(network.get(key) for key in ("stimTargetParams", "connParams")):
        notes.append("The network's stimuli, connections and other cells are left out.")
    for section in rule.secs.values():
        section.mechs.pop("dipole", None)  # It only observes.
    return NetPyNECell(rule, rule.globals | stated, processes, notes)


def _point_processes(rule: CellRule, synapses: dict[str, Any], path: Path) -> list[PointProcess]:
    found = []
    for name, section in rule.secs.items():
        placed = [
            synapses[s.label] | {"loc": s.loc} for s in section.synapses if s.label in synapses
        ]
        for keys in [*section.pointps.values(), *placed]:
            if unread := keys.keys() & {"vref", "selfNetCon", "pointerParams"}:
                raise FactoryError(
                    f"{path}: the {keys.get('mod')} in {name} has {listing(unread)}, which is not "
                    "read. A cell's voltage must be its membrane's, with no connections."
                )
            values = {
                key: 0 if value == "gid" else value
                for key, value in keys.items()
                if key not in _NOT_OF_A_PROCESS and not key.startswith("_")
            }
            found.append(PointProcess.model_validate(keys | {"section": name, "values": values}))
    return found


def _check_names(rule: CellRule, path: Path) -> None:
    parents = {name: section.topol.parent for name, section in rule.secs.items() if section.topol}
    listed = [name for names in rule.lists.values() for name in names]
    if unknown := [name for name in [*parents.values(), *listed] if name not in rule.secs]:
        raise FactoryError(f"{path} names no section '{unknown[0]}' in its secs.")
    for name, section in rule.secs.items():
        ancestor, steps = name, 0
        while ancestor in parents and (steps := steps + 1) <= len(parents):
            ancestor = parents[ancestor]
        if ancestor in parents:
            raise FactoryError(f"{path}: the parents of '{name}' form a loop. Mend its topol.")
        segments = section.geom.nseg or 1
        ions = {ion: {"e": keys.e, "i": keys.i, "o": keys.o} for ion, keys in section.ions.items()}
        for owner, variables in (*section.mechs.items(), *ions.items()):
            for variable, values in variables.items():
                if len(values) not in (1, segments):
                    raise FactoryError(
                        f"{path}: {name} has {segments} segments, but {len(values)} values of "
                        f"{owner}.{variable}. Give one, or one for each."
                    )


def _cautions(rule: CellRule, stated: dict[str, float], synapses: dict[str, Any]) -> list[str]:
    notes, unread, undefined = [], set[str](), set[str]()
    for section in rule.secs.values():
        for keys in (section, section.geom, *section.ions.values()):
            unread |= set(keys.model_extra or ()) - set(_FOR_NETWORKS)
        undefined |= {synapse.label for synapse in section.synapses} - set(synapses)
    if unread:
        notes.append(f"The rule's {listing(sorted(unread))} means nothing here, and is ignored.")
    if undefined:
        notes.append(
            f"The synapses {listing(sorted(undefined))} are not defined, and are left out."
        )
    own, used = rule.globals.get("celsius"), stated.get("celsius")
    if own is not None and used is None:
        notes.append(
            f"The temperature is the rule's {own:g} °C. In NetPyNE, simConfig.hParams wins over it."
        )
    elif own not in (None, used):
        notes.append(f"The simConfig's {used:g} °C wins over the rule's {own:g} °C, as in NetPyNE.")
    return notes


def _overlap(one: dict[str, Any] | None, other: dict[str, Any] | None) -> bool:
    """Return whether two rules' conditions might hold for one cell."""

    def agree(a: Any, b: Any) -> bool:
        a, b = (value if isinstance(value, list) else [value] for value in (a, b))
        if all(isinstance(value, int | float) for value in a + b) and len(a) == len(b) == 2:
            return a[0] < b[1] and b[0] < a[1]  # ranges of depth
        return any(value in b for value in a)

    return bool(one and other and all(agree(one[key], other[key]) for key in one if key in other))
