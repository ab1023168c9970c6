"""A NeuroML cell, built from jNeuroML's template and started as its scripts start it."""

from neuron import h

from factory.cells.formats.jneuroml import read_summary
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.builders.described import start_at, usual_regions
from factory.engines.neuron.cell.cell import Cell, Section
from factory.engines.neuron.cell.paths import hoc_path
from factory.support.errors import FactoryError

_CONCENTRATIONS = {"i": "initialConcentration", "o": "initialExtConcentration"}


def build(source: CellSource) -> Cell:
    template = source.exported
    assert template
    try:
        h.xopen(hoc_path(template))
        instance = getattr(h, template.stem)()
    except RuntimeError:
        raise FactoryError(
            f"{template}, which jNeuroML made of {source.path}, stops with a hoc error."
        ) from None
    sections, summary = list(h.allsec()), read_summary(template)
    for section in sections:
        section.v = h.v_init
    instance.set_initial_v()
    kept = [instance, start_at({section: section(0.5).v for section in sections}, source.spec)]

    for species in summary["species"]:
        for side, key in _CONCENTRATIONS.items():
            setattr(h, f"{species['ion']}{side}0_{species['ion']}_ion", float(species[key]))

    names = [group["name"] for group in summary["groups"]]
    groups = {name: list(dict.fromkeys(getattr(instance, name))) for name in names}
    return Cell(_usual_groups(groups, sections) | groups, owner=kept)


def _usual_groups(
    groups: dict[str, list[Section]], sections: list[Section]
) -> dict[str, list[Section]]:
    """NeuroML has standard names for the soma, the axon and all dendrites."""
    regions = usual_regions(sections)
    apical = [members for name, members in groups.items() if "apic" in name.lower()]
    regions["apical"] = max([regions.get("apical", []), *apical], key=len)
    basal = [s for s in groups.get("dendrite_group", []) if s not in set(regions["apical"])]
    named = {
        "somatic": groups.get("soma_group"),
        "axonal": groups.get("axon_group"),
        "basal": basal,
    }
    return regions | {name: members for name, members in named.items() if members}
