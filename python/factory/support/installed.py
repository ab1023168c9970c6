"""Telling a model's own files from those of the system and of installed software."""

import importlib.machinery as machinery
import importlib.util
import os
import site
import sys
from functools import cache
from itertools import takewhile
from pathlib import Path

from factory.support.cache import cache_folder

_SYSTEM = ("bin", "dev", "etc", "lib", "lib64", "nix", "proc", "run", "sbin", "sys", "usr")
_OF_MACOS = ("Library", "System", "opt/homebrew", "var/db")
_OF_A_PREFIX = ("bin", "etc", "include", "lib", "lib64", "share", "ssl", "pyvenv.cfg")
_NAMING_FOLDERS = ("PATH", "LD_LIBRARY_PATH", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")
_CODE = (".py", ".pyc", ".so")


class Surroundings:
    """All that a model in the folder `top` may open, and that is no input of its own."""

    def __init__(self, top: Path) -> None:
        named = [p for name in _NAMING_FOLDERS for p in os.environ.get(name, "").split(os.pathsep)]
        hidden = [path for home in _both_ways([Path.home()]) for path in home.glob(".*")]
        hidden += _both_ways([Path.home() / "Library" / name for name in ("Caches", "Fonts")])
        folders = [*_software_folders(), *_both_ways([cache_folder()]), *hidden]
        # A user may have put the model's folder, one in it or one above it on a search path.
        folders += [p for p in _both_ways(named) if not (p.is_relative_to(top) or p in top.parents)]
        # They are kept as text, since thousands of files are looked up.
        self._top = _as_prefix(top)
        self._all = tuple(map(_as_prefix, folders))
        self._not_above = tuple(text for text in self._all if not self._top.startswith(text))

    def hold(self, file: str) -> bool:
        """Return whether the file is the system's, an installed package's, or a cache's."""
        is_inside = file.startswith(self._top)
        if f"{file}/".startswith(self._not_above if is_inside else self._all):
            return True
        if "/__pycache__/" in file or "/.git/" in file:
            return True
        return not is_inside and _is_importable(Path(file))


def _as_prefix(folder: Path) -> str:
    return str(folder).rstrip("/") + "/"


def import_from_source() -> None:
    """Make this process ignore `__pycache__`, but for installed software.

    The code in there need not be that of the text which is hashed.
    """

    def finder(folder: str) -> machinery.FileFinder:
        path = Path(folder).absolute()
        if not path.is_dir() or any(map(path.is_relative_to, _software_folders())):
            raise ImportError("left to Python's own finders")
        return machinery.FileFinder(
            folder,
            (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
            (_SourceLoader, machinery.SOURCE_SUFFIXES),
            (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
        )

    sys.path_hooks.insert(0, finder)
    sys.path_importer_cache.clear()


class _SourceLoader(machinery.SourceFileLoader):
    def path_stats(self, path: str) -> dict:
        """Fail, which tells Python to neither read nor write bytecode."""
        raise OSError


@cache
def _software_folders() -> list[Path]:
    return _both_ways(
        [
            *(Path("/", name) for name in (*_SYSTEM, *_OF_MACOS, "var/cache", "var/lib")),
            *(Path(top, name) for top in (sys.prefix, sys.base_prefix) for name in _OF_A_PREFIX),
            *(folder for folder in sys.path if folder.endswith("-packages")),
            site.getusersitepackages(),
            Path(__file__).parents[1],
        ]
    )


def _both_ways(folders: list) -> list[Path]:
    """Return the absolute ones among these folders, as given and with their links followed."""
    given = [path for path in map(Path, folders) if path.is_absolute()]
    return list({*given, *(path.resolve() for path in given)})


def _is_importable(file: Path) -> bool:
    """Return whether the file is of a module or package that Python finds without the model."""
    if any(part.endswith((".egg-info", ".dist-info")) for part in file.parts):
        return True
    if file.suffix in _CODE and file.parent in _both_ways(sys.path):
        return True
    for folder in takewhile(lambda folder: folder.name, file.parents):
        is_package = (folder / "__init__.py").is_file() or file.suffix in _CODE
        if is_package and folder.name.isidentifier() and folder in _places_of(folder.name):
            return True
    return False


def _places_of(package: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return []
    return _both_ways(list(spec.submodule_search_locations or ())) if spec else []
