"""A user's own model: a hoc or Python script that builds a cell."""

from pathlib import Path

from factory.cells.model_files import ModelFiles, is_script, text_before
from factory.cells.sources import CellFormat, CellSource
from factory.cells.spec import CellSpec
from factory.support.errors import FactoryError


class ScriptFormat(CellFormat):
    builder = "factory.engines.neuron.cell.builders.script:build"
    defines_own_init = runs_in_plain_neuron = True

    def detect(self, path: Path) -> list[Path]:
        return [path] if path.is_file() and is_script(path) else []

    def is_script(self, entry: Path) -> bool:
        return True

    def resolve(self, entry: Path, spec: CellSpec) -> CellSource:
        given = spec.arguments.values() if isinstance(spec.arguments, dict) else spec.arguments
        named = [p for p in (*given, spec.morphology) if isinstance(p, Path) and p.is_file()]
        if spec.until and text_before(entry, spec.until) is None:
            raise FactoryError(
                f"cell.until: no line of {entry} starts with '{spec.until}', outside any block or "
                "comment."
            )
        if spec.morphology and spec.arguments:
            raise FactoryError(
                "Give the morphology among cell.arguments, and not as cell.morphology."
            )
        return self.with_mechanisms(ModelFiles(entry, (*spec.load, *named)), spec)
