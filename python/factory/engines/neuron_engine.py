"""The NEURON engine, as seen from outside the process that holds the cell."""

import os
from typing import Any

import numpy as np

from factory.cells.mechanisms import Library, compile_mechanisms
from factory.cells.morphology import Morphology
from factory.cells.sources import CellSource
from factory.engines.experiment import Experiment, PassiveMembrane, Traces
from factory.support.child import Child
from factory.support.errors import FactoryError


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
    from factory.engines.neuron_host import NeuronHost

    return NeuronHost(source, library)


def _start_passive_host(*arguments: Any) -> object:
    isolate()
    from factory.engines.passive_host import PassiveHost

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
            output = self._host.output()
            self.close()
            said = f"\nNEURON said:\n{output}" if output not in str(error) else ""
            raise FactoryError(f"{error}{said}") from None

    def ask(self, question: str) -> Any:
        """The answer of one of `NeuronHost`'s methods that take no arguments."""
        return self._host.call(question)

    def set_up(self, experiment: Experiment) -> None:
        if experiment is not self._experiment:
            self._host.call("set_up", experiment)
            self._experiment = experiment

    def run(self, experiment: Experiment, values: np.ndarray, seeds: np.ndarray) -> Traces:
        self.set_up(experiment)
        traces = Traces(np.zeros((len(values), *experiment.trace_shape), np.float32))
        for row, seed in enumerate(seeds):
            result = self._host.call("run_row", values[row].tolist(), int(seed))
            if isinstance(result, str):
                traces.failures[row] = result
            else:
                traces.voltage_mv[row] = result
        return traces

    def close(self) -> None:
        self._host.close()
