from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from factory.cli.options import Assignments, overrides, print_table
from factory.recipe.source import preset_names, preset_path, read_keys
from factory.support.errors import FactoryError


def recipes(
    name: Annotated[str | None, Argument(help="A preset to print.")] = None,
    model: Annotated[
        Path | None,
        Option("--from", metavar="MODEL", help="Print a recipe for a model's file, folder or zip."),
    ] = None,
    settings: Assignments = None,
) -> None:
    """List the presets, or print a recipe as commented TOML to start from."""
    if (model and name) or (settings and not model):
        raise FactoryError("Give a preset's name alone, or --from MODEL with any --set cell.KEY.")
    if model:
        from factory.models.cell.survey import suggest_recipe

        print(suggest_recipe(model, overrides(settings)), end="")
        return
    if name:
        print(preset_path(name).read_text("utf-8"), end="")
        return
    rows = [(name, read_keys(preset_path(name), None)[0]["description"]) for name in preset_names()]
    print_table(["Preset", "Model"], rows)
