"""The column: the engines' agreement, speed on one core, and what size, audit and reduction cost.

With --packages its cells are Blue Brain's.
"""

import argparse
import json
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import factory
import numpy as np
from common import print_header, print_row
from factory.column_study.findings import find
from factory.dataset.layout import list_shards
from factory.dataset.shard import read_shard_log
from factory.engines.circuit.interface import DT_MS, CircuitSize
from factory.engines.neuron.process import isolate
from factory.models import load_recipe, prepare_model
from factory.models.column.anatomy import LAYER_OF_CLASS, LAYERS
from factory.models.column.column import BuiltColumn
from factory.models.column.electrodes import CLASS_SHAPE
from factory.models.column.inputs import OUTSIDE_TRAINS, outside_firing
from factory.models.column.preparation import prepare_column
from factory.models.column.simulation import Activity, Simulation
from factory.models.column.synapses import expected_synapses
from factory.parallel.launch import available_cores
from peers import load_for_coreneuron

PROCESSES = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
BASE = np.array([35.0, 0, 0, 0, 0, 0])


def apart(work: Callable, *arguments: object) -> object:
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def column_of(keys: dict, engine: str, fraction: float, duration_ms: float) -> BuiltColumn:
    overrides = keys | {"column.fraction": fraction, "duration": duration_ms}
    return prepare_column(load_recipe("column", overrides), engine)


def measure(keys: dict, engine: str, fraction: float, duration_ms: float, threads: int = 1) -> dict:
    column = column_of(keys, engine, fraction, duration_ms)
    started = time.perf_counter()
    with closing(Simulation(column, threads=threads)) as simulation:
        simulation.cells.begin(BASE, 0)
        # The first stage has the initialisation, which counts as building.
        first_ms = simulation.cells.proceed() * DT_MS
        built = time.perf_counter()
        while not isinstance(activity := simulation.cells.proceed(), Activity):
            ended = time.perf_counter()
    return {
        "cells": len(column.census),
        "segments": column.segments,
        "synapses": expected_synapses(column.recipe, column.census),
        "build_s": built - started,
        "run_s": (ended - built) * duration_ms / (duration_ms - first_ms),
        "gb": max(resource.getrusage(who).ru_maxrss for who in PROCESSES) * 1024 / 1e9,
        "activity": activity,
        "metrics": find(column, {BASE[0]: activity}, BASE[0]).metrics,
        "templates": len(column.census.origins),
        "compartments": column.compartments,
        "layer": LAYER_OF_CLASS[column.census.kind],
    }


def time_peers(keys: dict, fraction: float, duration_ms: float) -> dict[str, tuple[float, int]]:
    """CPU seconds and spikes. They only step, in one call, and so are spared the potentials."""
    column = column_of(keys, "neuron", fraction, duration_ms)
    isolate()
    from factory.engines.circuit import reference
    from neuron import coreneuron, h

    reference.load_mechanisms = load_for_coreneuron
    makers = [partial(column.group, cells) for cells in column.share(0, 1)]
    setting = CircuitSize(len(column.census) + OUTSIDE_TRAINS, int(np.prod(CLASS_SHAPE)), 0)
    circuit = reference.NeuronCircuit(column.templates, setting, makers)
    outside = outside_firing(column.recipe, BASE[0], len(column.census), 0)
    h.CVode().use_fast_imem(0)

    def run(end_ms: float) -> float:
        circuit.start(outside, *column.opsins(BASE[1:]), 0)
        started = time.process_time()
        h.ParallelContext().psolve(end_ms)
        return time.process_time() - started

    found = {}
    for name in ("NEURON", "CoreNEURON"):
        coreneuron.enable, coreneuron.verbose = name == "CoreNEURON", 0
        start_up = run(DT_MS)  # for CoreNEURON, handing over the model
        found[name] = run(duration_ms) - start_up, len(circuit.firing().step)
    return found


def print_costs(keys: dict, *runs: tuple) -> list[dict]:
    print_header(
        "Engine",
        "Cells",
        "Segments",
        "Synapses",
        "Simulated (ms)",
        "Build (s)",
        "Run (s)",
        "Memory (GB)",
    )
    found = []
    for run in runs:
        found.append(own := apart(measure, keys, *run))
        sizes = (f"{own[key] / 1e6:.3g} million" for key in ("segments", "synapses"))
        print_row(
            run[0],
            f"{own['cells']:,}",
            *sizes,
            run[2],
            f"{own['build_s']:.1f}",
            f"{own['run_s']:.2f}",
            f"{own['gb']:.2f}",
        )
    return found


def agreement(keys: dict) -> None:
    ours, theirs = (apart(measure, keys, engine, 0.004, 300) for engine in ("vector", "neuron"))
    runs: list[Activity] = [ours["activity"], theirs["activity"]]
    print_header("Spikes", *LAYERS)
    for name, run in zip(("vector", "NEURON"), runs, strict=True):
        print_row(name, *np.bincount(ours["layer"][run.firing.source], minlength=len(LAYERS)))
    first, second = (run.potentials_mv["ecog"] for run in runs)
    print(
        f"{ours['cells']} cells. The potentials differ by "
        f"{np.std(first - second) / np.std(second):.2%} RMS."
    )


def speed(keys: dict) -> None:
    size = 0.01, 100
    ours = apart(measure, keys, "vector", *size)
    print_header("Engine", "Seconds", "Ratio", "Spikes")
    print_row("vector", f"{ours['run_s']:.2f}", "", len(ours["activity"].firing.step))
    for name, (seconds, spikes) in apart(time_peers, keys, *size).items():
        print_row(name, f"{seconds:.1f}", f"{seconds / ours['run_s']:.0f}", spikes)


def scaling(keys: dict) -> None:
    print_costs(keys, *(("vector", fraction, 100) for fraction in (0.01, 0.02, 0.05, 0.1)))


def audit(keys: dict) -> None:
    """The share of a default dataset's time that its audit takes."""
    with tempfile.TemporaryDirectory() as folder:
        data = factory.generate_dataset("column", 4, folder, overrides=keys, workers=1)
        logs = [read_shard_log(data.folder / shard.name)[1] for shard in list_shards(data.folder)]
        found, total_s = data.metadata["audit"], sum(log.core_seconds for log in logs)
        with closing(prepare_model(load_recipe("column", keys), "vector")) as model:
            rows = factory.Rows.of(data.parameters([0]))
            batch, started = model.simulate(rows), time.perf_counter()
            model.replay(rows, batch, 0)
            replay_s = time.perf_counter() - started
    print(
        f"Of 4 rows in {total_s:.0f} s, {found['rows']} audited at {replay_s:.1f} s each: "
        f"{found['rows'] * replay_s / total_s:.1%}. {found['replay']}"
    )


def reduction(keys: dict) -> None:
    """Reduced cells beside whole ones, in one circuit under the same outside spikes."""
    print_header("cell.reduce", "Compartments", "Run (s)", "Spikes", "Baseline (Hz)", *LAYERS)
    for more in ({}, {"cell.reduce": 1.0}):
        found = apart(measure, keys | more, "vector", 0.02, 3000)
        rates_hz = found["metrics"]["baseline_rates_hz"].values()
        print_row(
            more.get("cell.reduce", "none"),
            f"{found['compartments']:,}",
            f"{found['run_s']:.1f}",
            f"{len(found['activity'].firing.step):,}",
            f"{min(rates_hz):.1f} to {max(rates_hz):.1f}",
            *(f"{share:.0%}" for share in found["metrics"]["by_layer"]["shares"].values()),
        )


def whole(keys: dict) -> None:
    """The preset's lead-in and one stimulus, on every core."""
    (found,) = print_costs(keys, ("vector", 1, 300, available_cores()))
    print(f"Templates: {found['templates']}. Spikes: {len(found['activity'].firing.step):,}")
    print(json.dumps(found["metrics"]))


def main() -> None:
    tables = {t.__name__: t for t in (agreement, speed, scaling, audit, reduction, whole)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--packages", type=Path, help="a folder of all the Blue Brain packages")
    given = parser.parse_args()
    for name in given.tables:
        tables[name]({"cell.path": given.packages} if given.packages else {})
        print()


if __name__ == "__main__":
    main()
