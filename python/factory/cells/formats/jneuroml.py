"""A NeuroML cell as hoc and .mod files, by jNeuroML's export for NEURON.

That export passes over some of the language without a word. Such a cell is mended or refused here;
where the export only reads it in a way of its own, which its author will have seen, a note says so.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

from factory.cells.formats.neuroml_files import NeuroMLCell
from factory.cells.mechanisms import mod_files_in
from factory.support.cache import cached
from factory.support.errors import FactoryError, listing
from factory.support.extras import require
from factory.support.progress import log

_REVISION = "1"  # of what is done here to the exported files, for the cache's key
_LIMIT_S = 600
_CABLE = "sao864921383"  # NeuroLex's name for an unbranched group, which becomes a section
_NOT_EXPORTED = ("channelPopulation", "extracellularProperties", "path", "subTree")
_SIMULATION = """<Lems>
<Target component="factory_simulation"/>
<Include file="Cells.xml"/><Include file="Networks.xml"/><Include file="Simulation.xml"/>
<Include file="cell.nml"/>
<network id="factory_network"><population id="cells" component="{name}" size="1"/></network>
<Simulation id="factory_simulation" length="1ms" step="0.025ms" target="factory_network"/>
</Lems>
"""


def export_cell(cell: NeuroMLCell) -> tuple[Path, list[str]]:
    """Return the cell's template, which has its .mod files beside it, and notes."""
    document = Element("neuroml", xmlns="http://www.neuroml.org/schema/neuroml2", id="factory")
    document.extend(cell.parts)
    groups = _Groups(document, cell.files[0])
    _refuse_what_is_dropped(document, groups)
    text, jar = tostring(document, "unicode"), _find_jar()

    def build(folder: Path) -> None:
        _run(jar, text, cell, folder)
        _fill_groups(folder / f"{cell.name}.hoc", groups)
        _free_reversals(folder / f"{cell.name}.hoc")

    folder = cached("neuroml", [_REVISION, jar.name, text], build)
    template = folder / f"{cell.name}.hoc"
    summary, fixed = read_summary(template), fixed_reversals(mod_files_in(folder))
    _refuse_what_is_merged(summary, fixed, groups)
    return template, _count_properties(summary, document, groups.path) + _cautions(summary, fixed)


def read_summary(template: Path) -> dict[str, Any]:
    """Return the comment in which jNeuroML describes the cell, in NEURON's units."""
    return json.loads(template.read_text().partition("/*")[2].partition("*/")[0])


class _Groups:
    """The ids of the segments in each segment group."""

    def __init__(self, document: Element, path: Path) -> None:
        self.path = path
        self._elements = {group.get("id", ""): group for group in document.iter("segmentGroup")}
        self._known = {"all": {segment.get("id", "") for segment in document.iter("segment")}}
        self.cables = [n for n, g in self._elements.items() if g.get("neuroLexId") == _CABLE]

    def segments(self, name: str, within: tuple[str, ...] = ()) -> set[str]:
        if name not in self._known:
            if name not in self._elements or name in within:
                raise FactoryError(
                    f"{self.path}: the segment group '{name}' is not defined, or includes itself."
                )
            included = (i.get("segmentGroup", "") for i in self._elements[name].iter("include"))
            inner = (self.segments(other, (*within, name)) for other in included)
            self._known[name] = self.members(name).union(*inner)
        return self._known[name]

    def members(self, name: str) -> set[str]:
        """Return the segments that a group lists directly."""
        return {member.get("segment", "") for member in self._elements[name].iter("member")}


def _refuse_what_is_dropped(document: Element, groups: _Groups) -> None:
    def refuse(what: str, remedy: str) -> None:
        raise FactoryError(f"{groups.path}: the export to NEURON would lose {what}. {remedy}")

    for needed in ("segment", "specificCapacitance", "initMembPotential"):
        if document.find(f".//{needed}") is None:
            raise FactoryError(f"{groups.path}: the cell has no <{needed}>. Add one.")
    for tag in _NOT_EXPORTED:
        if any(len(found) or set(found.attrib) - {"id"} for found in document.iter(tag)):
            refuse(f"its <{tag}>", "Write that with densities, species and groups of members.")
    cables = [groups.segments(name) for name in groups.cables]
    if cables and (loose := groups.segments("all").difference(*cables)):
        refuse(f"the segments {listing(sorted(loose))}", "Put each in an unbranched group.")
    channels = {part.get("id"): part for part in document}
    for element in _properties(document):
        name = f"<{element.tag}> {element.get('id', '')}".strip()
        if "segment" in element.attrib:
            refuse(f"the segment of {name}", "Give it a segmentGroup.")
        if element.tag == "variableParameter":
            if element.get("parameter") not in ("condDensity", "permeability"):
                refuse(f"the varying {element.get('parameter')}", "Only densities can vary.")
        elif len(element.findall("variableParameter")) > 1:
            refuse(f"all but one <variableParameter> of {name}", "Give each a density of its own.")
        if element.tag in ("channelDensityNonUniformNernst", "channelDensityNonUniformGHK"):
            values = (value.get("value", "") for value in element.iter("inhomogeneousValue"))
            if any(map(_is_a_sum, values)):
                refuse(f"the units of all but the first term of {name}", "Put its sum in brackets.")
        if (channel := channels.get(element.get("ionChannel", ""))) is not None:
            ion, species = element.get("ion", "non_specific"), channel.get("species")
            if ion != "non_specific" and species in (None, "non_specific"):
                refuse(f"the reversal potential of {name}", f'Give its channel species="{ion}".')
        group = element.get("segmentGroup", "all")
        segments = groups.segments(group)
        if any(cable & segments and cable - segments for cable in cables):
            refuse(f"the bounds of '{group}'", "Make it of whole unbranched groups.")


def _properties(document: Element) -> list[Element]:
    """Return all elements of a cell's biophysics, at any depth."""
    holders = [part for part in document.iter() if part.tag.startswith("biophysicalProperties")]
    return [element for holder in holders for element in holder.iter()]


def _find_jar() -> Path:
    package = Path(require("pyneuroml", "neuroml").__path__[0])
    if not (jars := sorted(package.glob("lib/jNeuroML-*.jar"))):
        raise FactoryError(
            f"{package} lacks jNeuroML. Run: pip install --force-reinstall pyneuroml"
        )
    return jars[-1]


def _run(jar: Path, text: str, cell: NeuroMLCell, folder: Path) -> None:
    java = shutil.which("java") or shutil.which(Path(os.environ.get("JAVA_HOME", "/"), "bin/java"))
    if not java:
        raise FactoryError(
            f"{cell.files[0]} is converted by jNeuroML, which needs Java. Install it, as with "
            "`apt-get install default-jre-headless` or `conda install openjdk`."
        )
    log.info(f"Converting {cell.name} with jNeuroML (once; the result is cached)")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "cell.nml").write_text(text, "ascii", "xmlcharrefreplace")
        Path(scratch, "run.xml").write_text(_SIMULATION.format(name=cell.name))
        options = ["-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1"]  # Java starts sooner.
        try:
            result = subprocess.run(
                [java, *options, "-jar", jar, "run.xml", "-neuron", "-nogui"], cwd=scratch,
                stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                text=True, errors="replace", timeout=_LIMIT_S,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            raise FactoryError(f"jNeuroML took over {_LIMIT_S} s on {cell.files[0]}.") from None
        if result.returncode or not Path(scratch, "run_nrn.py").is_file():
            faults = re.findall(r"(?:Exception|Error): *(.+)", result.stdout)
            detail = (faults[-1] if faults else result.stdout[-400:]).strip()[:400]
            raise FactoryError(
                f"jNeuroML cannot convert {cell.files[0]}: {detail}\n"
                "`pynml -validate` on the file may say more."
            )
        for path in [Path(scratch, f"{cell.name}.hoc"), *mod_files_in(Path(scratch))]:
            shutil.copy(path, folder)


def _fill_groups(template: Path, groups: _Groups) -> None:
    """Add the segments that a group lists one by one, which the export omits."""
    summary, text = read_summary(template), template.read_text()
    if groups.cables:
        sections = {name: groups.segments(name) for name in groups.cables}
    else:
        sections = {section["name"]: {section["id"]} for section in summary["sections"]}
    for group in (group["name"] for group in summary["groups"] if "segments" in group):
        members, creation = groups.members(group), f"    {group} = new SectionList()\n"
        names = [name for name, segments in sections.items() if segments & members]
        text = text.replace(creation, creation + "".join(f"{n} {group}.append()\n" for n in names))
    template.write_text(text)


def _free_reversals(template: Path) -> None:
    """Let a channel read its ion's reversal potential, where the ion has only one.

    The export writes it into the channel, where `ek` cannot reach it.
    """
    texts = {path: path.read_text() for path in mod_files_in(template.parent)}
    densities = read_summary(template)["channelDensity"]
    for ion in {density["ion"] for density in densities}:
        reversals = {density["erev"] for density in densities if density["ion"] == ion}
        ion = re.escape(ion)
        if len(reversals) > 1 or any(re.search(rf"\b{ion}i\b", text) for text in texts.values()):
            continue
        for path, text in texts.items():
            text, count = re.subn(rf"(?m)^\s*e{ion} = [-.\dE]+$", "", text)
            if count:
                texts[path] = re.sub(rf"(USEION {ion}) +WRITE", rf"\1 READ e{ion} WRITE", text)
    for path, text in texts.items():
        path.write_text(text)


def _count_properties(summary: dict[str, Any], document: Element, path: Path) -> list[str]:
    """Refuse an export that lost a property, and return a note if it lost first voltages."""
    tags = [element.tag for element in _properties(document)]
    for kind in ("channelDensity", "specificCapacitance", "resistivity", "species"):
        if (written := sum(tag.startswith(kind) for tag in tags)) > len(summary[kind]):
            raise FactoryError(
                f"{path}: the export to NEURON keeps only {len(summary[kind])} of its {written} "
                f"<{kind}> elements. Write the others in another form."
            )
    if tags.count("initMembPotential") > len(summary["initMembPotential"]):
        return ["jNeuroML keeps only the last initMembPotential. Other sections start at -65 mV."]
    return []


def fixed_reversals(mod_files: Iterable[Path]) -> dict[str, str]:
    """Return the name of the reversal potential of each channel that has it as a constant."""
    return {
        path.stem: match[1]
        for path in mod_files
        if (match := re.search(r"(?m)^INITIAL \{\s*(e\w+) = [-.\dE]+$", path.read_text()))
    }


def _refuse_what_is_merged(summary: dict[str, Any], fixed: dict[str, str], groups: _Groups) -> None:
    """The export keeps one value where the file gives several, which makes another cell."""
    path = groups.path
    for one, other in combinations(summary["channelDensity"], 2):
        if (channel := one["ionChannel"]) != other["ionChannel"]:
            continue
        copy = f"give one of them a copy of {channel} under another id"
        if groups.segments(one["group"]) & groups.segments(other["group"]):
            raise FactoryError(
                f"{path}: two densities of {channel} overlap, and the export to NEURON keeps only "
                f"one there. Put them on groups that share no segment, or {copy}."
            )
        if channel in fixed and one["erev"] != other["erev"]:
            raise FactoryError(
                f"{path}: two densities of {channel} have different reversal potentials, and the "
                f"export to NEURON keeps only the first. Make them equal, or {copy}."
            )
    for one, other in combinations(summary["species"], 2):
        keys = ("initialConcentration", "initialExtConcentration")
        if one["ion"] == other["ion"] and any(one[key] != other[key] for key in keys):
            raise FactoryError(
                f"{path}: two pools of {one['ion']} start differently, and the export to NEURON "
                "starts all as the last one. Give them the same initial concentrations."
            )


def _cautions(summary: dict[str, Any], fixed: dict[str, str]) -> list[str]:
    found = []
    if fixed:
        found.append(
            f"The reversal potential of {listing(fixed, 20)} is a constant in the channel, so "
            f"{listing(sorted(set(fixed.values())))} cannot be varied."
        )
    if len(summary["sections"]) > 1 and not summary["resistivity"]:
        found.append("The cell states no resistivity, so it has NEURON's 35.4 Ω cm.")
    return found


def _is_a_sum(expression: str) -> bool:
    while (shorter := re.sub(r"\([^()]*\)", "x", expression)) != expression:
        expression = shorter
    return bool(re.search(r"[\w.]\s*[+-]", re.sub(r"(?<=[\d.])[eE][+-]", "", expression)))
