"""A NetPyNE cell rule, built in the order in which NetPyNE builds it."""

import os
import runpy
import sys
from typing import Any

from neuron import h

from factory.cells.formats.netpyne import NetPyNECell, SectionRule, choose_rule, read_netpyne_cell
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.builders.described import start_at, usual_regions
from factory.engines.neuron.cell.builders.script import describe_failure
from factory.engines.neuron.cell.cell import Cell, Section
from factory.support.errors import FactoryError
from factory.support.extras import require
from factory.support.installed import import_from_source


class _NetworkBegins(BaseException):
    """The signal that stops a script as it hands its netParams and simConfig to NetPyNE."""


def build(source: CellSource) -> Cell:
    is_script = source.path.suffix.lower() == ".py"
    model = (
        _run_script(source) if is_script else read_netpyne_cell(source.path, source.spec.template)
    )
    rules = model.rule.secs
    # The root first: the first section is where a cell without a `soma` is recorded.
    sections = {n: h.Section(name=n) for n in sorted(rules, key=lambda n: bool(rules[n].topol))}
    kept: list[object] = [sections]
    try:
        for name, rule in rules.items():
            if rule.topol:
                parent = sections[rule.topol.parent]
                sections[name].connect(parent, rule.topol.parent_x, rule.topol.child_x)
        for name, rule in rules.items():
            place = f"the section {name}"
            _shape(sections[name], rule)
            _fill(sections[name], rule)
        for process in model.point_processes:
            place = f"the {process.mod} in {process.section}"
            kept.append(getattr(h, process.mod)(sections[process.section](process.loc)))
            for name, value in process.values.items():
                setattr(kept[-1], name, value)
    except (AttributeError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise FactoryError(
            f"{source.path}, {place}: {error}. Check the name against its .mod file."
        ) from None
    # NetPyNE sets the globals of mechanisms that the cell does not use, too.
    unknown = [name for name in model.globals if not h.name_declared(name)]
    for name, value in model.globals.items():
        if name not in unknown:
            setattr(h, name, value)
    stated_mv = {section: rules[name].vinit for name, section in sections.items()}
    starts_mv = {section: h.v_init if mv is None else mv for section, mv in stated_mv.items()}
    kept.append(start_at(starts_mv, source.spec))
    lists = {name: [sections[n] for n in names] for name, names in model.rule.lists.items()}
    notes = [f"The global {name} belongs to none of the cell's mechanisms." for name in unknown]
    return Cell(usual_regions(list(sections.values())) | lists, kept, notes=model.notes + notes)


def _shape(section: Section, rule: SectionRule) -> None:
    for name in ("nseg", "L", "diam", "Ra", "cm"):
        if (value := getattr(rule.geom, name)) is not None:
            setattr(section, name, value)
    if rule.geom.pt3d is not None:
        section.pt3dclear()
        for point in rule.geom.pt3d:
            section.pt3dadd(*point)


def _fill(section: Section, rule: SectionRule) -> None:
    def assign(holders: list[Any], name: str, values: list[float | None]) -> None:
        for holder, value in zip(holders, values * (len(holders) // len(values)), strict=True):
            if value is not None:
                setattr(holder, name, value)

    for mechanism, variables in rule.mechs.items():
        section.insert(mechanism)
        for name, values in variables.items():
            assign([getattr(segment, mechanism) for segment in section], name, values)
    for name, ion in rule.ions.items():
        if not h.name_declared(f"{name}_ion"):  # no mechanism of the cell uses it
            continue
        section.insert(f"{name}_ion")
        assign(list(section), f"e{name}", ion.e)
        for side, values in (("i", ion.i), ("o", ion.o)):
            assign(list(section), f"{name}{side}", values)
            assign([h], f"{name}{side}0_{name}_ion", values[-1:])  # where a simulated one starts


def _run_script(source: CellSource) -> NetPyNECell:
    """Return the rule in a script's netParams, without building its network."""
    path, files = source.path, source.files
    assert files
    os.environ["MPLBACKEND"] = "Agg"
    sys.path[:0] = [str(path.parent), str(files.working_folder)]
    sys.argv, sys.dont_write_bytecode = [str(path)], True  # the model's folder is only ever read
    os.chdir(files.working_folder)
    import_from_source()
    netpyne = require("netpyne", "netpyne")

    def stop(netParams: Any = None, simConfig: Any = None, *_: Any, **__: Any) -> None:
        raise _NetworkBegins(netParams, simConfig)

    netpyne.sim.initialize = stop  # every way of creating a network begins with it
    try:
        made = list(runpy.run_path(str(path), run_name="__main__").values())
        networks = [each for each in made if isinstance(each, netpyne.specs.NetParams)]
        settings = [each for each in made if isinstance(each, netpyne.specs.SimConfig)]
    except _NetworkBegins as begun:
        networks, settings = ([each] if each else [] for each in begun.args)
    except (Exception, SystemExit) as error:
        raise FactoryError(describe_failure(error, path)) from None
    if len(set(map(id, networks))) != 1 or len(set(map(id, settings))) > 1:
        raise FactoryError(
            f"{path} does not make just one netParams and at most one simConfig. Save the rule "
            'with netParams.saveCellParamsRule(label, "cell.json"), and set cell.path to that.'
        )
    for section in list(h.allsec()):  # of the cells that importCellParams has read
        h.delete_section(sec=section)
    hoc_values = _keys_of(settings[0]).get("hParams", {}) if settings else {}
    return choose_rule(_keys_of(networks[0]), dict(hoc_values), source.spec.template, path)


def _keys_of(specification: Any) -> dict[str, Any]:
    """Return plain containers, since NetPyNE's own make up any key that is asked for."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.tolist() if hasattr(value, "tolist") else value

    return plain(specification if isinstance(specification, dict) else vars(specification))
