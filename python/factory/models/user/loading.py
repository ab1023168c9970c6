"""Importing a user's model, in the process that will run it, from exactly the hashed files."""

import importlib.machinery as machinery
import importlib.util
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, ModuleType

from factory.support.errors import FactoryError
from factory.support.files import sha256
from factory.support.installed import import_from_source


@dataclass(frozen=True)
class Sources:
    model: Path
    hashes: dict[str, str]  # SHA-256, by path from the model's folder

    @property
    def root(self) -> Path:
        return self.model.parent

    @property
    def names(self) -> dict[str, str]:
        """Each file's short name, by its full path."""
        return {str(self.root / name): name for name in self.hashes}


class Importer:
    """Takes over this process's working folder and its imports from there."""

    def __init__(self, sources: Sources) -> None:
        self._sources, root = sources, sources.root
        for name, expected in sources.hashes.items():
            if not (root / name).is_file() or sha256(root / name) != expected:
                raise FactoryError(f"{root / name} changed while it was in use. Restore it.")
        # Read now, since an import inside a function may come hours later.
        self._texts = {p: Path(p).read_bytes() for p in sources.names if p.endswith(".py")}
        # An environment may be inside the model's folder.
        self._installed = [Path(p) for p in (sys.prefix, *sys.path) if root in Path(p).parents]

    def import_model(self) -> ModuleType:
        model, root = self._sources.model, self._sources.root
        os.chdir(root)
        sys.path.insert(0, str(root))
        import_from_source()
        sys.path_hooks.insert(0, self._finder)
        # Under its own name, unless that would hide a module that is in use.
        name = "user_model" if model.stem in sys.modules else model.stem
        spec = importlib.util.spec_from_loader(name, self._loader(name, str(model)))
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def _finder(self, entry: str) -> machinery.FileFinder:
        folder = Path(entry).absolute()
        is_installed = any(map(folder.is_relative_to, self._installed))
        if is_installed or not (folder.is_relative_to(self._sources.root) and folder.is_dir()):
            raise ImportError("left to Python's own finders")
        return machinery.FileFinder(
            os.path.normpath(folder),
            (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
            (self._loader, machinery.SOURCE_SUFFIXES),  # type: ignore[arg-type]
        )

    def _loader(self, name: str, path: str) -> machinery.SourceFileLoader:
        return _HashedLoader(name, path, self._texts.get(path))


class _HashedLoader(machinery.SourceFileLoader):
    """Neither reads nor writes `__pycache__`, whose code need not be that of the hashed text."""

    def __init__(self, name: str, path: str, text: bytes | None) -> None:
        super().__init__(name, path)
        self._text = text

    def get_code(self, fullname: str) -> CodeType:
        if self._text is None:
            raise FactoryError(
                f"no import statement names {self.path}, so it has no hash. List it in the "
                "recipe's `files`."
            )
        Path(self.path).open().close()  # so that it is seen to be among the files in use
        return compile(self._text, self.path, "exec", dont_inherit=True)
