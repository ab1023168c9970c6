"""Cells in NeuroML 2, which jNeuroML converts for NEURON."""

from pathlib import Path

from factory.cells.formats.jneuroml import export_cell, fixed_reversals
from factory.cells.formats.neuroml_files import holds_neuroml_cell, read_neuroml_cell
from factory.cells.hashes import hash_of, hashes_by_path
from factory.cells.mechanisms import mod_files_in
from factory.cells.model_files import ModelFiles
from factory.cells.sources import CellFormat, CellSource, refuse_keys
from factory.cells.spec import CellSpec
from factory.support.files import read_text


class NeuroMLFormat(CellFormat):
    builder = "factory.engines.neuron.cell.builders.neuroml:build"
    defines_own_init = True

    def detect(self, path: Path) -> list[Path]:
        return [path] if path.suffix.lower() == ".nml" and path.is_file() else []

    def describes_cell(self, file: Path, name: str | None) -> bool:
        return holds_neuroml_cell(file, name)

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        refuse_keys(spec, f"the NeuroML file {entry}", "morphology", "mechanisms", "axon")
        cell = read_neuroml_cell(entry, spec.template, needs_temperature=spec.celsius is None)
        template, notes = export_cell(cell)
        if cell.celsius is not None:
            spec = spec.model_copy(update={"celsius": cell.celsius})
        mod_files = mod_files_in(template.parent)
        hashes = hashes_by_path(cell.name, entry.parent, cell.files)
        # Another jNeuroML might write other equations. Its version stands in a comment.
        equations = (read_text(file).partition("ENDCOMMENT")[2] for file in mod_files)
        hashes[f"{cell.name} as exported"] = hash_of("".join(equations))
        return CellSource(
            cell.name, self, spec, mod_files, entry, hashes=hashes, notes=cell.notes + notes,
            files=ModelFiles(entry), found_files=cell.files, exported=template,
            fixed_reversals=fixed_reversals(mod_files),
        )  # fmt: skip

    def landmark(self, source: CellSource) -> None:
        return None

    def input_files(self, source: CellSource, given: Path) -> list[Path]:
        return source.found_files
