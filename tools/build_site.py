"""Builds the manual into FOLDER/site: python tools/build_site.py FOLDER

The pages of the commands and of the Python API are filled from the code, in a copy of docs/.
"""

import inspect
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

import factory
import factory.signals
from factory.cli.application import _COMMANDS, _application
from typer.testing import CliRunner

ROOT = Path(__file__).resolve().parent.parent


def commands() -> Iterator[str]:
    application = _application(*_COMMANDS)
    for name in (command.name for command in application.registered_commands):
        shown = CliRunner().invoke(
            application, [name, "--help"], prog_name="factory", catch_exceptions=False
        )
        yield f"## factory {name}\n\n```text\n{shown.output}```"


def names(package: ModuleType) -> Iterator[str]:
    """mkdocstrings reads the source, where a name that is imported on first use cannot be seen."""
    for name in sorted(package.__all__, key=str.lower):
        home = getattr(inspect.unwrap(getattr(package, name)), "__module__", package.__name__)
        public = f"{package.__name__}.{name}"
        yield f"::: {home}.{name}\n    options: {{heading: {public}, toc_label: {public}}}"


def append(page: Path, sections: Iterable[str]) -> None:
    with page.open("a", encoding="utf-8") as file:
        file.writelines(f"\n{section}\n" for section in sections)


def build(folder: Path) -> int:
    pages = folder / "docs"
    shutil.rmtree(pages, ignore_errors=True)
    shutil.copytree(ROOT / "docs", pages)
    append(pages / "reference/commands.md", commands())
    append(pages / "reference/api.md", [*names(factory), *names(factory.signals)])
    shutil.copy(ROOT / "mkdocs.yml", folder)
    zensical = sys.executable, "-m", "zensical", "build", "--strict", "--clean"
    return subprocess.call(zensical, cwd=folder)


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1])))
