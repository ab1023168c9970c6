"""The NEURON engine, as seen from outside the process that holds the cell."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from factory.cells.mechanisms import Library, compile_mechanisms
from factory.cells.morphology import Morphology
from factory.cells.sources import CellSource
from factory.engines.interface import (
    Experiment,
    Injection,
    PassiveMembrane,
    Pipette,
    Traces,
    Trials,
)
from factory.parallel.child import Child
from factory.support.errors import FactoryError

_HOC_ERROR = re.compile(r"NEURON: (.+)\n in (.+) near line (\d+)")


def isolate() -> None:
    """Before a process imports NEURON."""
    # On import, NEURON loads any mechanisms compiled in the working folder, and those would
    # clash with ours.
    os.chdir("/")
    os.environ.pop("NRN_NMODL_PATH", None)
    os.environ.pop("NEURON_INIT_MPI", None)
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"


def _start_host(source: CellSource, library: Library | None) -> object:
    isolate()
    from factory.engines.neuron.host import NeuronHost

    return NeuronHost(source, library)


def _start_passive_host(*arguments: Any) -> object:
    isolate()
    from factory.engines.neuron.passive_host import PassiveHost

    return PassiveHost(*arguments)


def start_passive_cell(morphology: Morphology, membrane: PassiveMembrane, dt_ms: float) -> Child:
    """It serves the methods of `PassiveHost`."""
    return Child("NEURON, with a passive cell,", _start_passive_host, morphology, membrane, dt_ms)


class NeuronEngine:
    """One cell, built once in a NEURON process of its own."""

    lanes = 1

    def __init__(self, source: CellSource) -> None:
        library = compile_mechanisms(source.mod_files) if source.mod_files else None
        self._host = Child(f"NEURON, with the cell {source.name},", _start_host, source, library)
        self._experiment: Experiment | None = None
        try:
            self.segments: int = self._host.call("count_segments")
        except FactoryError as error:
            output, first = self._host.output(), self._first_hoc_error()
            self.close()
            said = f"\nNEURON said:\n{output}" if output not in str(error) else ""
            cause = f" The first error was {first}." if first else ""
            raise FactoryError(f"{error}{cause}{said}") from None
        # A model that loads its parts with execute1() goes on after an error in one of them.
        self.ignored_error = self._first_hoc_error()

    def _first_hoc_error(self) -> str:
        if not (found := _HOC_ERROR.search(self._host.output_from_start())):
            return ""
        return f'"{found[1].strip()}", in {Path(found[2]).name} near line {found[3]}'

    def ask(self, question: str, *arguments: object) -> Any:
        """The answer of one of `NeuronHost`'s methods."""
        return self._host.call(question, *arguments)

    def set_up(self, experiment: Experiment) -> None:
        if experiment is not self._experiment:
            self._host.call("set_up", experiment)
            self._experiment = experiment

    def adopt(self, experiment: Experiment) -> None:
        """In place of an equal one, for which it is set up."""
        self._experiment = experiment

    def run(self, experiment: Experiment, trials: Trials) -> Traces:
        self.set_up(experiment)
        traces = Traces([])
        series_mohm = trials.pipette.series_mohm if trials.pipette else None
        for number, injection in enumerate(trials.injections):
            rows = trials.rows_of(number)
            shape = len(rows), experiment.channels, injection.samples
            traces.values.append(np.zeros(shape, np.float32))
            for row, kept in zip(rows, traces.values[-1], strict=True):
                if row in traces.failures:
                    continue
                values, seed = trials.values[row].tolist(), int(trials.seeds[row])
                own_mohm = None if series_mohm is None else float(series_mohm[row])
                result = self._host.call("run_row", values, seed, injection, own_mohm)
                if isinstance(result, str):
                    traces.failures[row] = result
                    continue
                if trials.pipette:
                    result[0] = _reading(result[0], injection, experiment, trials.pipette, row)
                kept[:] = _sampled(result[:, experiment.settling_steps :], injection)
        return traces

    def close(self) -> None:
        self._host.close()


def _reading(
    channel: np.ndarray, injection: Injection, experiment: Experiment, pipette: Pipette, row: int
) -> np.ndarray:
    """The first channel, from the start of the settling, as the pipette shows it."""
    from scipy.signal import lfilter  # slow to import

    command = injection.with_settling(experiment.settling_steps)
    unfiltered = channel[1:] + pipette.bridge_mohm[row] * command[: len(channel) - 1]
    share = pipette.following(experiment.dt_ms)[row]
    reading, _ = lfilter([share], [1, share - 1], unfiltered, zi=[(1 - share) * channel[0]])
    return np.append(channel[0], reading)


def _sampled(at_steps: np.ndarray, injection: Injection) -> np.ndarray:
    if injection.steps_per_sample == 1:
        return at_steps[:, : injection.samples]
    places = np.arange(injection.samples) * injection.steps_per_sample
    return np.array([np.interp(places, np.arange(len(trace)), trace) for trace in at_steps])
