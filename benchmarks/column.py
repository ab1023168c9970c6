"""The column: the engines' agreement, their speed on one core, and how cost grows with size."""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import numpy as np
from common import print_header, print_row
from factory.engines.network.interface import DT_MS
from factory.models import load_recipe
from factory.models.column.anatomy import LAYER_OF_CLASS, LAYERS
from factory.models.column.column import prepare_column
from factory.models.column.simulation import Activity, Simulation
from factory.models.column.synapses import expected_synapses
from factory.support.launch import available_cores

PROCESSES = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
BASE = np.array([35.0, 0, 0, 0, 0, 0])


def apart(work: Callable, *arguments: object) -> object:
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def measure(engine: str, fraction: float, duration_ms: float, threads: int = 1) -> dict:
    overrides = {"column.fraction": fraction, "duration": duration_ms}
    column = prepare_column(load_recipe("column", overrides), engine)
    started = time.perf_counter()
    with closing(Simulation(column, threads=threads)) as simulation:
        simulation.begin(BASE, 0)
        first_ms = simulation.proceed() * DT_MS  # with the initialisation, which counts as building
        built = time.perf_counter()
        while not isinstance(activity := simulation.proceed(), Activity):
            ended = time.perf_counter()
    return {
        "cells": len(column.census),
        "segments": column.segments,
        "synapses": expected_synapses(column.census),
        "build_s": built - started,
        "run_s": (ended - built) * duration_ms / (duration_ms - first_ms),
        "gb": max(resource.getrusage(who).ru_maxrss for who in PROCESSES) * 1024 / 1e9,
        "activity": activity,
        "layer": LAYER_OF_CLASS[column.census.kind],
    }


def print_costs(*runs: tuple) -> list[dict]:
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
        found.append(own := apart(measure, *run))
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


def agreement() -> None:
    ours, theirs = (apart(measure, engine, 0.004, 300) for engine in ("vector", "neuron"))
    runs: list[Activity] = [ours["activity"], theirs["activity"]]
    print_header("Spikes", *LAYERS)
    for name, run in zip(("vector", "NEURON"), runs, strict=True):
        print_row(name, *np.bincount(ours["layer"][run.firing.source], minlength=len(LAYERS)))
    first, second = (run.potentials_mv["ecog"] for run in runs)
    print(
        f"{ours['cells']} cells. The potentials differ by "
        f"{np.std(first - second) / np.std(second):.2%} RMS."
    )


def speed() -> None:
    ours, theirs = print_costs(("vector", 0.1, 20), ("neuron", 0.1, 20))
    print(
        f"Ratio: {theirs['run_s'] / ours['run_s']:.0f} to run, "
        f"{theirs['build_s'] / ours['build_s']:.0f} to build"
    )


def scaling() -> None:
    print_costs(*(("vector", fraction, 100) for fraction in (0.01, 0.02, 0.05, 0.1)))


def whole() -> None:
    """The preset's lead-in and one of its trials, on every core."""
    (found,) = print_costs(("vector", 1, 500, available_cores()))
    print(f"Spikes: {len(found['activity'].firing.step):,}")


def main() -> None:
    tables = {table.__name__: table for table in (agreement, speed, scaling, whole)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    for name in parser.parse_args().tables:
        tables[name]()
        print()


if __name__ == "__main__":
    main()
