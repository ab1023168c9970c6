"""The cells that `cell.kind` names."""

from pathlib import Path

from factory.cells.mechanisms import BUILT_IN_FOLDER, mod_files_in
from factory.cells.morphology import AXON
from factory.cells.morphology.grow import grow_stellate
from factory.cells.morphology.reading import read_morphology
from factory.cells.sources import CellFormat, CellSource
from factory.cells.spec import CellSpec
from factory.support.files import sha256


class BuiltInFormat(CellFormat):
    builder = "factory.engines.neuron.cell.builders.built_in:build"

    def detect(self, path: Path) -> list[Path]:
        return []

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        kind = str(spec.kind)
        folder = BUILT_IN_FOLDER / "generic" if kind == "generic" else BUILT_IN_FOLDER
        mod_files = [] if kind == "passive" else mod_files_in(folder)
        source = CellSource(kind, self, spec, mod_files, entry)
        if spec.morphology:
            source.morphology = shape = read_morphology(entry)
            source.hashes = {"cell.morphology": sha256(entry)}
            if axon_um := sum(branch.length_um for branch in shape.branches if branch.type == AXON):
                fate = "give way to the model's own axon" if kind == "mainen" else "are left out"
                source.notes = [f"The {axon_um:,.0f} µm of axon in {entry.name} {fate}."]
        elif kind == "mainen":
            source.name = "synthetic-stellate"
            source.morphology = grow_stellate(spec.morphology_seed)
            source.notes = [
                f"The morphology is synthetic, grown from seed {spec.morphology_seed} to the size "
                "of Mainen and Sejnowski's stellate cell. Set cell.morphology to use a real one."
            ]
        return source
