"""Which density mechanisms the vector engine translates, and whether they give NEURON's answers.

Takes any folders, and finds the .mod files under them. Each mechanism goes into a small section
of its own, which hangs by a resistance from a large spiking soma: the soma sweeps its voltage,
and its own current moves it by a measurable amount. A conductance that is zero or too weak for
that is raised, and a mechanism that writes a concentration gets currents to feed it and to show it.
A FUNCTION_TABLE gets made-up values.
One that draws random numbers has other noise on each engine, so a dataset's audit judges it.

The manual's figures are for kernels compiled with -O1.
"""

import argparse
import json
import logging
import re
import tempfile
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import factory
import numpy as np
from common import print_header, print_row
from factory.cells.mechanisms import by_mechanism, compile_mechanisms, mod_files_in, portable_text
from factory.cells.porting import NOT_CODE
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows
from factory.support.files import replacing

BATCH = 16  # mechanisms in one cell, and so in one kernel
TOLERANCE_MV = 0.05  # RMS
WANTED_MV = 1  # RMS: how far a mechanism should move its section
FELT_MV = 0.1  # RMS. A mechanism that moves its section by less has not been put to the test.
RESULT = "outcome", "reason", "error_mv", "effect_mv"
AUDITED_ROWS, BY_STATISTICS = 4, "it is random, and its statistics agree"
DRAWS = re.compile(
    r"\b(?:RANDOM|scop_random|(?:norm|exp|pois)rand|nrn_random_pick|nrnran123_\w+)\b"
)

CALCIUM = """
NEURON { SUFFIX checker_calcium  USEION ca READ cai WRITE ica  NONSPECIFIC_CURRENT i }
ASSIGNED { v  cai  ica  i }
BREAKPOINT {
    ica = 2e-4*(v - 120)/(1 + exp(-(v + 20)/6))
    i = 5e-3*(cai/(fabs(cai) + 1e-3) - 5e-5/(5e-5 + 1e-3))*(v + 90)
}
"""
CELL = """
celsius = 16
create soma, part[{count}]
soma {{ L = 1800  diam = 1800  insert hh }}
for index = 0, {count} - 1 part[index] {{ L = 10  diam = 10  nseg = 2  Ra = 1e5  insert pas }}
for index = 0, {count} - 1 connect part[index](0), soma(0.5)
objref knots, levels
knots = new Vector(16)
levels = knots.indgen(-100, 10).c().mul(0.03).apply("sin").mul(0.4).add(0.5)
"""
RECIPE = """
duration = 80
[cell]
path = "cell.hoc"
mechanisms = "mod"
[stimulus]
kind = "step"
start = 10
stop = 60
amplitude = 1500
[parameters]
leak = { targets = "soma.hh.gl", low = 0.9, high = 1.1, mode = "scale" }
"""


@dataclass
class Case:
    path: Path
    name: str
    code: str  # without comments
    outcome: str = ""  # "translated", "refused", or "not run by NEURON"
    reason: str = ""
    error_mv: float = np.nan
    effect_mv: float = np.nan
    gain: float = 1  # on its conductances

    @property
    def is_random(self) -> bool:
        return bool(DRAWS.search(self.code))

    @property
    def accumulates(self) -> bool:
        return bool(re.search(r"\bWRITE\s+(\w+\s*,\s*)*(ca|na|k)[io]\b", self.code))


def distinct_cases(folders: list[Path]) -> list[Case]:
    """Files that differ only in comments and spacing count once."""
    cases: dict[str, Case] = {}
    for path in sorted(path for folder in folders for path in folder.rglob("*.[mM][oO][dD]")):
        try:
            text = portable_text(path)
        except factory.FactoryError as error:
            print(f"Skipped: {error}")
            continue
        code = NOT_CODE.sub(lambda part: part["verbatim"] or "", text)
        if (suffix := re.search(r"\bSUFFIX\s+(\w+)", code)) and suffix[1] != "nothing":
            cases.setdefault("".join(code.split()), Case(path, suffix[1], code))
    return list(cases.values())


def batches(cases: list[Case]) -> list[list[Case]]:
    """Files of one folder, which were written to be loaded together."""
    found: list[list[Case]] = []
    for case in cases:
        for batch in found:
            fits = len(batch) < BATCH and batch[0].path.parent == case.path.parent
            if fits and all(other.name != case.name for other in batch):
                batch.append(case)
                break
        else:
            found.append([case])
    return found


def compile_batch(batch: list[Case], folder: Path) -> list[Case]:
    """Those that NEURON compiles, which are left in `folder`."""
    folder.mkdir()
    files = {folder / f"{case.name}_file.mod": case for case in batch}
    for path, case in files.items():
        path.write_text(portable_text(case.path))
    if any(case.accumulates for case in batch):
        (folder / "checker_calcium.mod").write_text(CALCIUM)
    while files:
        try:
            compile_mechanisms(mod_files_in(folder))
            break
        except factory.FactoryError as error:
            heading, detail, *_ = str(error).splitlines()
            for path in [path for path in files if str(path) in heading] or list(files):
                case = files.pop(path)
                case.outcome, case.reason = "not run by NEURON", detail.rpartition("/")[2].strip()
                path.unlink()
    return list(files.values())


def switched_on(case: Case) -> list[str]:
    """Hoc that gives a value to each conductance or permeability, which files often leave at 0."""
    declared = " ".join(re.findall(r"\bPARAMETER\s*\{([^}]*)\}", case.code))
    items = re.findall(r"([A-Za-z]\w*)\s*(?:=\s*([-+.\deE]+))?\s*(?:\([^)]*\))?", declared)
    lines = []
    for name, value in items:
        amount = float(value or 0)
        if re.fullmatch(r"g|[gp]\w*(bar|max)\w*" + ("" if amount else r"|g\w*"), name, re.I):
            amount = case.gain * (amount or (1e-4 if name[0] in "pP" else 2e-3))
            hoc_name = f"{name}_{case.name}"
            lines.append(f'if (name_declared("{hoc_name}")) execute("{hoc_name} = {amount:g}")')
    return lines


def cell_script(cases: list[Case]) -> str:
    """Section 2n has the nth mechanism, and section 2n + 1 is the same without it."""
    lines = [CELL.format(count=2 * len(cases))]
    for number, case in enumerate(cases):
        for index in (2 * number + 1, 2 * number):
            lines.append(f"access part[{index}]")
            lines += ["insert hh", "insert checker_calcium"] if case.accumulates else []
        lines += [f"insert {case.name}", *switched_on(case)]
        tables = re.findall(r"\bFUNCTION_TABLE\s+(\w+)", case.code)
        lines += [f"table_{name}_{case.name}(levels, knots)" for name in tables]
        if not case.accumulates:
            lines.append('if (ismembrane("ca_ion")) execute("cai = 1e-3")')
    return "\n".join([*lines, "access soma", ""])


def write_model(cases: list[Case], folder: Path) -> dict[str, list[str]]:
    """Returns the overrides that record every section."""
    # A script that names them all uses the library that the whole batch was compiled into.
    names = " ".join(by_mechanism(mod_files_in(folder / "mod")))
    (folder / "cell.hoc").write_text(f'{cell_script(cases)}strdef batch\nbatch = "{names}"\n')
    (folder / "recipe.toml").write_text(RECIPE)
    return {"record.sites": [f"part[{index}](0.25)" for index in range(2 * len(cases))]}


def simulate(cases: list[Case], folder: Path, engine: str) -> np.ndarray:
    """The voltage of each section, in mV."""
    # Not `factory.simulate`, whose own check would refuse a cell that is off without saying where.
    recipe = load_recipe(folder / "recipe.toml", write_model(cases, folder))
    with closing(prepare_model(recipe, engine)) as model:
        ((_, voltage_mv),) = model.simulate_whole(Rows.of(np.ones((1, 1))))
    return voltage_mv.astype(float)


def audit_statistics(case: Case, folder: Path) -> None:
    options = {"engine": "vector", "audit": AUDITED_ROWS, "workers": 1}
    try:
        with factory.generate_dataset(
            folder / "recipe.toml", AUDITED_ROWS, folder / case.name,
            overrides=write_model([case], folder), **options,
        ) as dataset:  # fmt: skip
            odd = dataset.metadata["audit"]["disagreeing_rows"]
        case.reason = f"the statistics differ in {len(odd)} rows" if odd else BY_STATISTICS
    except factory.FactoryError as error:
        case.reason = " ".join(str(error).split())[:200]
    case.error_mv = np.nan


def rms(differences: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(differences**2, axis=1))


def raise_weak_conductances(cases: list[Case], folder: Path) -> None:
    with suppress(factory.FactoryError):  # `drive` will find the cause
        neuron = simulate(cases, folder, "neuron")
        for case, effect_mv in zip(cases, rms(neuron[::2] - neuron[1::2]), strict=True):
            if effect_mv < WANTED_MV:
                case.gain = float(f"{WANTED_MV / max(effect_mv, 1e-5):.1g}")


def drive(cases: list[Case], folder: Path) -> None:
    """Fill in each case's outcome. A cell that fails is split until the cause stands alone."""
    if not cases:
        return
    traces = {}
    for engine in ("neuron", "vector"):
        try:
            traces[engine] = simulate(cases, folder, engine)
            problem = "" if np.isfinite(traces[engine]).all() else "the voltage is not finite"
        except factory.FactoryError as error:
            problem = " ".join(str(error).split())
        if not problem:
            continue
        for case in cases:
            if refusal := re.search(rf"(.*) in the mechanism {case.name}\b", problem):
                case.outcome, case.reason = "refused", refusal[1].split("because of ")[-1]
                return drive([other for other in cases if other is not case], folder)
        if len(cases) > 1:
            drive(cases[: len(cases) // 2], folder)
            return drive(cases[len(cases) // 2 :], folder)
        if engine == "neuron" and cases[0].gain > 1:  # the cause may be the checker's own
            cases[0].gain = float(f"{cases[0].gain ** 0.5:.1g}") if cases[0].gain > 10 else 1
            return drive(cases, folder)
        cases[0].outcome = "not run by NEURON" if engine == "neuron" else "translated"
        cases[0].reason = problem[:200]
        return
    ours, neuron = traces["vector"], traces["neuron"]
    errors_mv, effects_mv = rms(ours[::2] - neuron[::2]), rms(neuron[::2] - neuron[1::2])
    for case, error_mv, effect_mv in zip(cases, errors_mv, effects_mv, strict=True):
        case.outcome, case.error_mv, case.effect_mv = "translated", error_mv, effect_mv
        if case.is_random and not error_mv <= TOLERANCE_MV:
            audit_statistics(case, folder)


def report(cases: list[Case]) -> bool:
    """Whether every translated mechanism agrees with NEURON."""
    counts = Counter(case.outcome for case in cases)
    translated = [case for case in cases if case.outcome == "translated"]
    traced = [case for case in translated if case.reason != BY_STATISTICS]
    wrong = [case for case in traced if not case.error_mv <= TOLERANCE_MV]
    idle = [case for case in translated if case.effect_mv < FELT_MV]
    print_header("File", "Outcome", "Detail")
    for case in cases:
        if case not in traced:
            print_row(case.path, case.outcome, case.reason)
        elif case in wrong:
            print_row(case.path, "DISAGREES", case.reason or f"{case.error_mv:.2g} mV RMS")
        elif case in idle:
            print_row(case.path, "translated", f"it moves its section by under {FELT_MV} mV")
    runnable = len(cases) - counts["not run by NEURON"]
    print(f"\n{len(cases)} distinct density mechanisms, of which NEURON runs {runnable}.")
    print(f"Translated: {len(translated)} ({len(translated) / max(runnable, 1):.1%} of those).")
    print(f"Over {TOLERANCE_MV} mV RMS from NEURON: {len(wrong)}. Without effect: {len(idle)}.")
    if errors_mv := [case.error_mv for case in translated if np.isfinite(case.error_mv)]:
        print(f"Difference in mV RMS: median {np.median(errors_mv):.2g}, most {max(errors_mv):.2g}")
    return not wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="searched for .mod files")
    parser.add_argument("--each", action="store_true", help="print each result as it comes")
    parser.add_argument("--results", type=Path, help="kept here, so that a run can be resumed")
    arguments = parser.parse_args()
    logging.getLogger("factory").setLevel(logging.ERROR)
    cases = distinct_cases(arguments.folders)
    kept = arguments.results
    results = json.loads(kept.read_text()) if kept and kept.exists() else {}
    for case in cases:
        vars(case).update(results.get(str(case.path), {}))
    for batch in batches([case for case in cases if not case.outcome]):
        with tempfile.TemporaryDirectory() as scratch:
            if compiled := compile_batch(batch, Path(scratch, "mod")):
                raise_weak_conductances(compiled, Path(scratch))
                drive(compiled, Path(scratch))
        if kept:
            results |= {str(c.path): {key: getattr(c, key) for key in RESULT} for c in batch}
            with replacing(kept) as partial:
                partial.write_text(json.dumps(results, indent=1))
        for case in batch if arguments.each else ():
            figures = f"{case.error_mv:.2g} mV of {case.effect_mv:.2g}"
            print_row(case.path, case.outcome, case.reason or figures)
    raise SystemExit(0 if report(cases) else 1)


if __name__ == "__main__":
    main()
