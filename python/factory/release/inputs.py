"""The recipe and the input files that a release needs for a row to be simulated again."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from factory.dataset.index import Header
from factory.dataset.layout import INPUT_FOLDER
from factory.dataset.resimulate import IMPORTED, refuse_changed_code
from factory.models import Overrides, load_recipe
from factory.support.errors import FactoryError

CHOICES = ("auto", "all", "none")


@dataclass
class Inputs:
    recipe: dict[str, Any]  # with paths from the release's folder, and none of this machine
    copied: list[str] = field(default_factory=list)
    withheld: dict[str, str] = field(default_factory=dict)  # where each belongs, and why it is not
    terms: list[str] = field(default_factory=list)  # that bind some of the copied files


def copy_inputs(header: Header, target: Path, choice: str, overrides: Overrides) -> Inputs:
    found = Inputs(header.recipe)
    if header.engine == IMPORTED:
        return found
    try:
        recipe = load_recipe(header.recipe, overrides)
    except FactoryError as error:
        raise FactoryError(
            "A release needs the files that the dataset was made from; `overrides=` can say where "
            f"they now are. {error}"
        ) from None
    refuse_changed_code(recipe, header.design.hashes)
    places: dict[Path, str] = {}

    def place(path: Path) -> str:
        if path not in places:
            # A folder for each, since two may have the same name, or files with the same name.
            home, inputs = Path(INPUT_FOLDER, str(len(places))), recipe.files_behind(path)
            places[path] = str(home / path.relative_to(inputs.root))
            if choice == "none" or (choice == "auto" and inputs.terms):
                found.withheld[places[path]] = inputs.terms or "withheld by the publisher"
                return places[path]
            found.terms += [inputs.terms] if inputs.terms not in ("", *found.terms) else []
            found.copied += [str(home / file.relative_to(inputs.root)) for file in inputs.files]
            inputs.copy_to(target / home)
        return places[path]

    found.recipe = recipe.model_dump(mode="json", exclude_none=True, context=place)
    return found
