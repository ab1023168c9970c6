"""Blue Brain cell packages (Markram et al. 2015), built by their own hoc code, without synapses."""

import os
import re

from neuron import h

from factory.cells.formats.blue_brain import package_conditions
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.builders.script import run_hoc, section_lists
from factory.engines.neuron.cell.cell import Cell
from factory.support.errors import FactoryError
from factory.support.files import read_text

# A package seeds StochKv's generators with 10,000 times the cell's number, in 32 bits.
_MOST_GIDS = 2**32 // 10_000 - 1


def build(source: CellSource) -> Cell:
    path = source.path / "template.hoc"
    text = read_text(path)
    template = re.search(r"^\s*begintemplate\s+(\w+)", text, re.MULTILINE)
    if not template:
        raise FactoryError(f"{path} defines no template. Restore the file from the package.")
    # The synapses' template needs mechanisms that do not compile, so an empty one stands in.
    text = re.sub(r'load_file\("[^"]*synapses\.hoc"\)', "", text)
    for name in set(re.findall(r"\bnew\s+(synapses_\w+)", text)):
        run_hoc(f"begintemplate {name}\nendtemplate {name}\n", path)
    if source.spec.axon == "full":
        text = re.sub(r"^[ \t]*replace_axon\(\)[ \t]*$", "", text, flags=re.MULTILINE)
    os.chdir(source.path)
    run_hoc(text, path)
    instance = getattr(h, template[1])(0)  # 0: no synapses

    for name, value in package_conditions(source.path).items():
        setattr(h, name, value)
    cell = Cell(section_lists(instance), owner=instance)
    if "StochKv" in cell.mechanisms():
        cell.reseed = lambda seed: instance.re_init_rng(1 + seed % _MOST_GIDS)
    return cell
