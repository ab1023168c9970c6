"""An Allen model, built by the rules of the Allen SDK."""

from neuron import h

from factory.cells.formats.allen import AllenFit, read_allen_fit
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.cell import Cell, Section
from factory.engines.neuron.cell.paths import hoc_path
from factory.support.errors import FactoryError

_STUB_UM, _STUB_DIAMETER_UM = 30.0, 1.0  # each of the two sections that replace the axon
_UM_PER_PAIR_OF_SEGMENTS = 40.0


def build(source: CellSource) -> Cell:
    fit = read_allen_fit(source.path)
    # NEURON's own reader, since the values were fitted on the sections that it makes.
    reader = h.Import3d_SWC_read()
    reader.quiet = 1
    assert source.spec.morphology
    reader.input(hoc_path(source.spec.morphology))
    h.Import3d_GUI(reader, 0).instantiate(None)
    for section in h.allsec():
        section.nseg = 1 + 2 * int(section.L / _UM_PER_PAIR_OF_SEGMENTS)
    _replace_axon(fit.is_all_active and source.spec.axon != "thin")
    cell = Cell()
    try:
        _set_values(cell, fit)
    except (AttributeError, LookupError, ValueError) as error:
        raise FactoryError(
            f"{source.path}: {error} Set cell.mechanisms to the model's folder of .mod files."
        ) from None
    return cell


def _replace_axon(is_measured: bool) -> None:
    soma, axon = h.soma[0], [section for section in h.allsec() if section.name().startswith("axon")]
    diameters_um = [_STUB_DIAMETER_UM] * 2
    if is_measured and axon:  # as thick as the real axon at its start, and beyond the stub
        beyond = (s for s in axon if h.distance(soma(0), s(0.5)) > 2 * _STUB_UM)
        diameters_um = [axon[0].diam, next(beyond, axon[0]).diam]
    for section in axon:
        h.delete_section(sec=section)
    h("create axon[2]")
    for section, diameter_um in zip(h.axon, diameters_um, strict=True):
        section.L, section.diam = _STUB_UM, diameter_um
    h.axon[0].connect(soma(1 if is_measured else 0.5))
    h.axon[1].connect(h.axon[0](1))


def _set_values(cell: Cell, fit: AllenFit) -> None:
    def region(name: str) -> list[Section]:
        if name not in ("all", "soma", "axon", "dend", "apic"):
            raise FactoryError(f"The fit file names an unknown section, '{name}'.")
        return cell.regions.get(name, [])

    passive, conditions = fit.passive[0], fit.conditions[0]
    h.celsius, h.v_init = conditions.celsius, conditions.v_init
    for section in cell.sections:
        section.insert("pas")
        section.Ra = passive.ra
        if passive.e_pas is not None:
            section.e_pas = passive.e_pas
    for capacitance in passive.cm:
        for section in region(capacitance.section):
            section.cm = capacitance.cm
    for gene in fit.genome:
        for holder in [h] if gene.section == "glob" else region(gene.section):
            if gene.mechanism and holder is not h:
                holder.insert(gene.mechanism)
            setattr(holder, gene.name, gene.value)
    for reversals in conditions.erev:
        for section in region(reversals.section):
            for ion in ("na", "k"):
                if section.has_membrane(f"{ion}_ion"):
                    setattr(section, f"e{ion}", getattr(reversals, f"e{ion}"))
