"""What the benchmarks share."""

import argparse
import os
import resource
import subprocess
import sys
from pathlib import Path

import psutil

BBP_CELLS = ("L5_TTPC1_cADpyr232_1", "L5_DBC_bAC217_1", "L5_NGC_bNAC219_1")
ROOT = Path(__file__).resolve().parent.parent
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))


def parser(doc: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=doc)
    default = os.environ.get("FACTORY_BBP", ROOT / ".cache/bbp/MEArec/cell_models/bbp")
    result.add_argument("--bbp", type=Path, default=default, help="folder of Blue Brain packages")
    shared = Path(os.environ.get("FACTORY_SHARED", ROOT.parent / "shared"), "data")
    result.add_argument("--shared", type=Path, default=shared, help="folder of reference data")
    return result


def case(name: str, bbp: Path) -> tuple[str, dict]:
    """A preset's or a Blue Brain cell's name, as a recipe and its overrides."""
    return ("bbp", {"cell.path": str(bbp / name)}) if name.startswith("L5_") else (name, {})


def lfp_morphologies(shared: Path) -> dict:
    """Overrides for the two cells of Skaar et al. (2020)."""
    names = {"excitatory": "L4E_53rpy1_cut", "inhibitory": "L4I_oi26rbc1"}
    return {f"lfp.{key}_morphology": shared / f"lfp/{name}.swc" for key, name in names.items()}


def generate_command(recipe: str, overrides: dict, folder: Path, *flags: object) -> list[str]:
    settings = [f"--set={key}={value}" for key, value in overrides.items()]
    command = [sys.executable, "-m", "factory", "generate", recipe, "-o", folder, *settings, *flags]
    return [str(part) for part in command]


def patched_command(constants: dict[str, object], *arguments: object) -> list[str]:
    """`factory-generate`, with some of the package's constants changed."""
    lines = [f"import factory.{name.rpartition('.')[0]}" for name in constants]
    lines += [f"factory.{name} = {value!r}" for name, value in constants.items()]
    program = "; ".join([*lines, "import factory.cli", "factory.cli.main_generate()"])
    return [sys.executable, "-c", program, *map(str, arguments)]


def descendants(pid: int) -> list[int]:
    try:
        return [child.pid for child in psutil.Process(pid).children(recursive=True)]
    except psutil.Error:
        return []


def cpu_seconds(command: list[str]) -> float:
    """User and system time of a command and all its descendants."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")
