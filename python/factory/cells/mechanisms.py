"""Compiling .mod files for NEURON, once for each content and machine kind."""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from factory.cells.porting import NOT_CODE, port
from factory.support.cache import cached
from factory.support.compiler import compiler
from factory.support.errors import FactoryError, listing
from factory.support.files import read_text
from factory.support.progress import log

BUILT_IN_FOLDER = Path(__file__).parent / "mod"
IN_NEURON = {"pas", "hh", "fastpas", "extracellular", "na_ion", "k_ion", "ca_ion"}
IN_NEURON |= {"IClamp", "SEClamp", "VClamp", "AlphaSynapse", "ExpSyn", "Exp2Syn", "APCount"}

_COMMENTS = re.compile(r"\bCOMMENT\b.*?\bENDCOMMENT\b|[:?][^\n]*|\bTITLE\b[^\n]*", re.DOTALL)
_DECLARATION = re.compile(r"\b(?:SUFFIX|POINT_PROCESS|ARTIFICIAL_CELL)\s+(\w+)")
_INCLUDE = re.compile(r'^[ \t]*(INCLUDE|#include)\s*"([^"]+)"', re.MULTILINE)
_CONSTANT = re.compile(
    r"^\s*static double (\w+) = (-?0x[0-9a-f.]+p[+-]\d+|[-+.\de]+);", re.MULTILINE
)


@dataclass(frozen=True)
class Library:
    """A folder in the cache, with the compiled mechanisms and the text they were made from."""

    folder: Path

    @property
    def binary(self) -> Path:
        return self.folder / "libnrnmech.so"

    def sources(self) -> dict[str, Path]:
        return by_mechanism(sorted(self.folder.glob("*.mod")))

    def constants(self, source: Path) -> dict[str, float]:
        """Return the values that NEURON gave a file's unit factors, such as FARADAY."""
        return json.loads((self.folder / "constants.json").read_text()).get(source.stem, {})


def files_in(folder: Path, *endings: str) -> list[Path]:
    return sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() in endings and p.is_file())


def mod_files_in(folder: Path) -> list[Path]:
    return files_in(folder, ".mod")


def by_mechanism(files: Sequence[Path]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in files:
        declared = _DECLARATION.search(_COMMENTS.sub("", read_text(path)))
        name = declared[1] if declared and declared[1] != "nothing" else path.stem
        if found.setdefault(name, path) != path:
            raise FactoryError(f"{found[name]} and {path} both define '{name}'. Remove one.")
    return found


def compile_mechanisms(files: Sequence[Path]) -> Library:
    # NEURON makes a C++ name of each file's name, and its makefiles cannot take a space.
    originals = {re.sub(r"\W", "_", path.stem, flags=re.ASCII) + ".mod": path for path in files}
    if len(originals) < len(files):
        raise FactoryError(f"Two of {listing(files, 50)} have nearly the same name. Rename one.")
    texts = {name: port(portable_text(path))[0] for name, path in originals.items()}
    machine = [version("neuron"), platform.system(), platform.machine(), *platform.libc_ver()]
    key = [*machine, json.dumps(texts, sort_keys=True)]
    return Library(cached("mechanisms", key, lambda folder: _build(texts, originals, folder)))


def ported(files: Sequence[Path]) -> list[str]:
    """Return a note for each file that `compile_mechanisms` changes in its own copy."""
    return [
        f"{path.name} was compiled from a copy ported to NEURON 9: {'; '.join(changes)}."
        for path in files
        if (changes := port(portable_text(path))[1])
    ]


def portable_text(path: Path, depth: int = 0) -> str:
    """Return a file in ASCII, which is all that NEURON reads, with its includes written out."""

    def included(match: re.Match[str]) -> str:
        other = path.parent / match[2]
        if match[1] == "#include" and not other.is_file():
            return match[0]  # one of NEURON's or the system's headers
        if any(match.start() in comment for comment in comments):
            # It means nothing there. Stored hashes cover the text of one that can be written out.
            with suppress(FactoryError):
                if "ENDCOMMENT" not in (inner := written_out(other)):
                    return inner
            return match[0]
        return written_out(other)

    def written_out(other: Path) -> str:
        if depth >= 10:
            raise FactoryError(f"{path} includes itself, or includes nest over 10 deep.")
        return portable_text(other, depth + 1)

    text = read_text(path).replace("\u00a0", " ").encode("ascii", errors="replace").decode()
    comments = [range(*part.span()) for part in NOT_CODE.finditer(text) if part["comment"]]
    return _INCLUDE.sub(included, text) + "\n"


def find_nrnivmodl() -> str:
    scripts = sysconfig.get_path("scripts")
    if not (found := shutil.which("nrnivmodl", path=scripts) or shutil.which("nrnivmodl")):
        raise FactoryError("NEURON's nrnivmodl is not on the PATH. Run `pip install neuron`.")
    return found


def _build(texts: dict[str, str], originals: dict[str, Path], folder: Path) -> None:
    if not shutil.which(compiler()[0]):
        raise FactoryError(f"There is no C++ compiler '{compiler()[0]}'. Install one, or set CXX.")
    environment = os.environ | ({"CXX": shlex.join(compiler())} if "CXX" in os.environ else {})
    log.info(f"Compiling {len(texts)} .mod files for NEURON (once; the result is cached)")
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in texts.items():
            Path(scratch, name).write_text(text)
            (folder / name).write_text(text)
        result = subprocess.run(
            [find_nrnivmodl()], cwd=scratch, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT, text=True, errors="replace", env=environment,
        )  # fmt: skip
        binaries = list(Path(scratch).glob("*/libnrnmech.*"))
        if result.returncode or not binaries:
            raise FactoryError(_explain(result.stdout, originals))
        shutil.copy(binaries[0], Library(folder).binary)
        constants = {
            path.stem: {
                name: float.fromhex(value) if "x" in value else float(value)
                for name, value in _CONSTANT.findall(path.read_text(errors="replace"))
            }
            for path in binaries[0].parent.glob("*.cpp")
        }
        (folder / "constants.json").write_text(json.dumps(constants))


def _explain(output: str, originals: dict[str, Path]) -> str:
    output = re.sub(r"\x1b\[[0-9;]*m", "", output).split("Traceback (most recent call last)")[0]
    failed = re.findall(r"\*\*\* \[(?:.*[ /])?(\w+)\.(?:o|cpp)\]", output)
    culprits = [originals[f"{stem}.mod"] for stem in failed if f"{stem}.mod" in originals]
    telling = re.compile(r"error\b|at line \d+|illegal|not found|No such file", re.IGNORECASE)
    lines = [line.strip() for line in output.splitlines() if telling.search(line)]
    detail = "\n  ".join([line for line in lines if "***" not in line][:6] or [output[-800:]])
    return (
        f"{listing(culprits or originals.values())} does not compile under NEURON "
        f"{version('neuron')}:\n  {detail}\n"
        "Mend the file, and check that make and a C++ compiler are installed. VERBATIM code "
        "written for NEURON 8 or earlier often needs porting to C++."
    )
