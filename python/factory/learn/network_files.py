"""The Python files of a user's own network. A run keeps a copy, and only the hashed text runs."""

import builtins
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from factory.learn.run import CODE_FOLDER, Run
from factory.models.user.files import model_files
from factory.support.consent import NeedsConsent, UserCode, has_run, remember
from factory.support.errors import FactoryError
from factory.support.files import replacing

_REMEDY = "Mend the file; examples/own-network/network.py shows how."


class NetworkFiles(MetaPathFinder, Loader):
    """A file and all that it imports from its folder.

    They are imported as a package of their own, so that neither they nor the process's modules,
    which may be edited copies of them, can take each other's place.
    """

    def __init__(self, entry: Path) -> None:
        if not entry.is_file():
            raise FactoryError(f"{entry} does not exist. Name the network's file with `network=`.")
        self.entry, self._root = entry, entry.absolute().parent
        try:
            files = model_files(entry.absolute(), [])
        except FactoryError as error:
            raise FactoryError(f"{str(error).rstrip('.')}. {_REMEDY}") from None
        self._texts = {f.relative_to(self._root).as_posix(): f.read_bytes() for f in files}
        self.hashes = {name: sha256(text).hexdigest() for name, text in self._texts.items()}
        self.code = UserCode(entry.absolute(), frozenset(self.hashes.values()), "network")
        self._package = "network_" + sha256(f"{self.code.entry}{self.hashes}".encode()).hexdigest()

    def copy_into(self, folder: Path) -> None:
        for name, text in self._texts.items():
            with replacing(folder / CODE_FOLDER / name) as path:
                path.write_bytes(text)

    def load(self) -> ModuleType:
        if self._package not in sys.modules:
            sys.meta_path.append(self)
        return import_module(self._package)

    @contextmanager
    def explaining_errors(self, line: int | None = None) -> Iterator[None]:
        """Give any error the innermost of the user's lines that it came through, or else this."""
        try:
            yield
        except (Exception, SystemExit) as error:
            place = f"{self.entry}, line {line}" if line else str(self.entry)
            for frame, number in traceback.walk_tb(error.__traceback__):
                if frame.f_globals.get("__name__", "").startswith(self._package):
                    place = f"{frame.f_code.co_filename}, line {number}"
            # Keras adds bold type, and a list of the layer's arguments.
            text = re.sub(r"\x1b\[\d+m|Arguments received.*", "", " ".join(str(error).split()))
            kind = "" if isinstance(error, FactoryError) else f"{type(error).__name__}: "
            raise FactoryError(f"{place}: {kind}{text.rstrip('. ')}. {_REMEDY}") from None

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, stem = name.replace(".", "/").partition("/")
        if package != self._package or (stem and not self._holds(stem)):
            return None
        files = [f"{stem}/__init__.py", f"{stem}.py"] if stem else [self.entry.name]
        file = next(filter(self._texts.__contains__, files), None)  # a bare folder has none
        return ModuleSpec(name, self, loader_state=file, is_package=file != f"{stem}.py")

    def exec_module(self, module: Any) -> None:
        module.__builtins__ = vars(builtins) | {"__import__": self._import}
        if file := module.__spec__.loader_state:
            exec(compile(self._texts[file], self._root / file, "exec"), vars(module))

    def _holds(self, stem: str) -> bool:
        return any(name == f"{stem}.py" or name.startswith(f"{stem}/") for name in self._texts)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        if level or not self._holds(top := name.partition(".")[0]):
            return __import__(name, globals, locals, fromlist, level)
        found = __import__(f"{self._package}.{name}", fromlist=fromlist)
        return found if fromlist else sys.modules[f"{self._package}.{top}"]


def files_of_run(run: Run, folder: Path, named: Path | None) -> NetworkFiles | None:
    """Return the files of a run's own network, if the user has `named` them or run them before."""
    if not (run.network_hashes or named):
        return None
    files = NetworkFiles(named or folder / CODE_FOLDER / Path(run.settings.network).name)
    if files.hashes != run.network_hashes:
        raise FactoryError(
            f"{files.entry}, with its imports, is not the network that {folder} was trained with. "
            + ("Leave out `network=`." if named else "Restore it, or name it with `network=`.")
        )
    if named:
        remember(files.code)
    elif not has_run(files.code):
        raise NeedsConsent(
            f"The network of {folder} is code, and you have not run these very files before. If "
            f'you trust them, predict or evaluate once with `network="{files.entry}"`.'
        )
    return files
