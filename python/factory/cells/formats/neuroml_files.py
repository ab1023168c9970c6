"""NeuroML 2: finding a cell, and all that it refers to, among `.nml` files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring, tostring

from factory.support.errors import FactoryError, listing, suggest
from factory.support.files import read_text

_CELLS = ("cell", "cell2CaPools")
_DEFINITIONS = ("Dimension", "Unit", "Constant")
_REFERENCES = ("ionChannel", "concentrationModel", "morphology", "biophysicalProperties")
_HOLDS_A_CELL = re.compile(r"<(?:\w+:)?cell(?:2CaPools)?\s")
_TEMPERATURE = re.compile(r"\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(degC|K)\s*")
_ZERO_CELSIUS_K = 273.15


@dataclass(frozen=True)
class NeuroMLCell:
    name: str
    parts: list[Element]  # the cell last, after whatever it needs
    files: list[Path]  # all that decide it
    celsius: float | None
    notes: list[str]


def holds_neuroml_cell(path: Path, name: str | None) -> bool:
    """Judge by the text without parsing it, since a folder may hold many large cells."""
    if path.suffix.lower() != ".nml":
        return False
    text = read_text(path)
    return bool(_HOLDS_A_CELL.search(text)) and (name is None or _mentions(text, "id", name))


def read_neuroml_cell(path: Path, name: str | None, needs_temperature: bool) -> NeuroMLCell:
    documents = _Documents(path)
    cell = _choose_cell(documents, name)
    parts, celsius = documents.needed_by(cell), None
    notes = [
        f"{file.name} is read too: it defines '{wanted}', which {path.name} uses without including."
        for wanted, file in documents.borrowed.items()
    ]
    if any(part.tag == "network" for part in documents.parts):
        notes.append("The network's inputs, synapses and other cells are left out.")
    if needs_temperature and (stated := documents.temperature_of(cell.attrib["id"])):
        celsius, file = stated
        notes.append(f"The temperature, {celsius:g} °C, is that of the network in {file.name}.")
    return NeuroMLCell(cell.attrib["id"], parts, documents.files, celsius, notes)


def _choose_cell(documents: "_Documents", name: str | None) -> Element:
    path = documents.files[0]
    cells = {part.get("id", ""): part for part in documents.parts if part.tag in _CELLS}
    if not cells:
        held = listing(dict.fromkeys(part.tag for part in documents.parts)) or "nothing"
        raise FactoryError(
            f"{path} holds no <cell> with a morphology and channels, but {held}. Set cell.path to "
            "a file that does. Abstract cells, such as iafCell, are not read."
        )
    if name is None and len(cells) > 1:
        raise FactoryError(f"{path} holds the cells {listing(cells, 20)}. Set cell.template.")
    name = next(iter(cells)) if name is None else name
    if name not in cells:
        raise FactoryError(f"cell.template: {path} has no cell '{name}'. {suggest(name, cells)}")
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise FactoryError(
            f"{path}: give the cell '{name}' an id that hoc can take, such as cell_1."
        )
    return cells[name]


class _Documents:
    """A file with all that it includes. Files beside it fill in what only its network includes."""

    def __init__(self, path: Path) -> None:
        self.files: list[Path] = []
        self.parts: list[Element] = []
        self.borrowed: dict[str, Path] = {}
        self._origins: dict[Element, Path] = {}
        self._add(path)
        beside = sorted(file for file in path.parent.glob("[!.]*.nml") if file.is_file())
        self._beside = {file: read_text(file) for file in beside if file not in self.files}

    def needed_by(self, cell: Element) -> list[Element]:
        needed, seen = [cell], set[tuple[str, str]]()
        for part in needed:
            for wanted in dict.fromkeys(_references_in(part)):
                if wanted not in seen and (found := self._find(*wanted)) is not None:
                    needed.append(found)
                seen.add(wanted)
        # These are used within texts, where no reference can be followed.
        shared = {tostring(part): part for part in self.parts if part.tag in _DEFINITIONS}
        return [*shared.values(), *reversed(needed)]

    def temperature_of(self, cell: str) -> tuple[float, Path] | None:
        """Return the temperature that the cell's networks state, and its file."""
        networks = [(part, self._origins[part]) for part in self.parts if part.tag == "network"]
        if not networks:
            networks = [
                (part, file)
                for file, text in self._beside.items()
                if _mentions(text, "component", cell)
                for part in _parse(file).iter("network")
            ]
        stated = {
            _celsius(network.attrib["temperature"], file): file
            for network, file in reversed(networks)
            if "temperature" in network.attrib
            and any(p.get("component") == cell for p in network.iter("population"))
        }
        if len(stated) > 1:
            each = listing(f"{celsius:g} °C in {file.name}" for celsius, file in stated.items())
            raise FactoryError(f"The networks of {cell} run at {each}. Set cell.celsius.")
        self.files += [file for file in stated.values() if file not in self.files]
        return next(iter(stated.items()), None)

    def _add(self, path: Path) -> None:
        if path in self.files:
            return
        self.files.append(path)
        for part in _parse(path):
            if part.tag not in ("include", "Include"):
                self.parts.append(part)
                self._origins[part] = path
                continue
            name = part.get("href") or part.get("file", "")
            if (other := (path.parent / name).resolve()).is_file():
                self._add(other)
            elif part.tag == "include":  # an absent <Include> is one of the types in jNeuroML
                raise FactoryError(
                    f"{path} includes '{name}', which is not a file. Put it there; nothing is "
                    "downloaded."
                )

    def _find(self, key: str, name: str) -> Element | None:
        """Return a component by its `id` or a type by its `name`, unless it is NeuroML's own."""

        def matches(part: Element) -> bool:
            return part.get(key) == name and (part.tag == "ComponentType") == (key == "name")

        found = [(part, self._origins[part]) for part in self.parts if matches(part)]
        is_borrowed = not found
        found = found or [
            (part, file)
            for file, text in self._beside.items()
            if (key == "id" or "ComponentType" in text) and _mentions(text, key, name)
            for part in filter(matches, _parse(file))
        ]
        if len({"".join(tostring(part, "unicode").split()) for part, _ in found}) > 1:
            raise FactoryError(
                f"'{name}' is defined differently in {listing(file for _, file in found)}. Make "
                f"{self.files[0].name} include just one."
            )
        if not found and key == "id":
            raise FactoryError(
                f"{self.files[0]} uses '{name}', which no file that it includes, and none beside "
                "it, defines in NeuroML. Add that file."
            )
        if found and is_borrowed:
            self.borrowed[name] = found[0][1]
            self._add(found[0][1])
        return found[0][0] if found else None


def _references_in(part: Element) -> Iterator[tuple[str, str]]:
    for element in part.iter():
        yield from (("id", element.attrib[key]) for key in _REFERENCES if key in element.attrib)
        yield from (("name", element.attrib[k]) for k in ("type", "extends") if k in element.attrib)
        yield "name", element.tag


def _mentions(text: str, key: str, value: str) -> bool:
    return value in text and bool(re.search(rf"""\b{key}\s*=\s*["']{re.escape(value)}["']""", text))


def _parse(path: Path) -> Element:
    """Drop the namespaces, and the free text that jNeuroML would paste into its code."""
    try:
        root = fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path)))
    except ParseError as error:
        raise FactoryError(f"{path} is not valid XML: {error}.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key: value for key, value in element.items() if "}" not in key}
    if root.tag not in ("neuroml", "Lems") or root.find("cells") is not None:
        raise FactoryError(f"{path} is not NeuroML 2. Convert a file of NeuroML 1 first.")
    for parent in list(root.iter()):
        # A segment group's annotation may hold its number of compartments.
        free = ("notes",) if parent.tag == "segmentGroup" else ("notes", "annotation")
        parent[:] = [child for child in parent if child.tag not in free]
    return root


def _celsius(text: str, file: Path) -> float:
    if not (match := _TEMPERATURE.fullmatch(text)):
        raise FactoryError(f"{file}: '{text}' is not a temperature. Write it as 34 degC.")
    zero = _ZERO_CELSIUS_K if match[2] == "K" else 0
    return round(float(match[1]) - zero, 9)
