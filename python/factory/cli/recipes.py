import tomllib
from typing import Annotated

from typer import Argument

from factory.cli.options import print_table
from factory.recipe.source import preset_names, preset_path


def recipes(name: Annotated[str | None, Argument(help="A preset to print.")] = None) -> None:
    """List the presets, or print one as commented TOML to start from."""
    if name:
        print(preset_path(name).read_text("utf-8"), end="")
        return
    texts = {name: preset_path(name).read_text("utf-8") for name in preset_names()}
    print_table(
        ["Preset", "Model"], [(name, tomllib.loads(texts[name])["description"]) for name in texts]
    )
