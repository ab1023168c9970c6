"""The NEURON engine, as seen from outside the process that holds the cell."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from factory.cells.mechanisms import compile_mechanisms
from factory.cells.sources import CellSource
from factory.engines.interface import (
    CellEngine,
    Experiment,
    Injection,
    Pipette,
    PreparedCell,
    RowStarter,
    Traces,
    Trials,
)
from factory.engines.neuron.process import NeuronProcess
from factory.support.errors import FactoryError

if TYPE_CHECKING:
    from factory.engines.neuron.host import NeuronHost

_HOC_ERROR = re.compile(r"NEURON: (.+)\n in (.+) near line (\d+)")


class NeuronEngine(CellEngine):
    """One cell, built once in a NEURON process of its own. `host` is the proxy of that process."""

    name = "neuron"
    needs_audit = runs_in_process = False
    most_open = 2  # a process takes about 100 MB

    def __init__(self, source: CellSource) -> None:
        library = compile_mechanisms(source.mod_files) if source.mod_files else None
        self._child = NeuronProcess["NeuronHost"](
            f"NEURON, with the cell {source.name},", "neuron.host:NeuronHost", source, library
        )
        self.host: NeuronHost = self._child.host
        try:
            self.host.count_segments()
        except FactoryError as error:
            output, first = self._child.output(), self._first_hoc_error()
            self.close()
            said = f"\nNEURON said:\n{output}" if output not in str(error) else ""
            cause = f" The first error was {first}." if first else ""
            raise FactoryError(f"{error}{cause}{said}") from None
        # A model that loads its parts with execute1() goes on after an error in one of them.
        self.ignored_error = self._first_hoc_error()

    def _first_hoc_error(self) -> str:
        if not (found := _HOC_ERROR.search(self._child.output_from_start())):
            return ""
        return f'"{found[1].strip()}", in {Path(found[2]).name} near line {found[3]}'

    @classmethod
    def open(cls, cell: PreparedCell, neuron: Callable[[], RowStarter]) -> Self:
        engine = cls(cell.source)
        try:
            engine.set_up(cell.experiment)
        except BaseException:
            engine.close()
            raise
        return engine

    def set_up(self, experiment: Experiment) -> None:
        self.host.set_up(experiment)
        self._experiment = experiment

    def run(self, trials: Trials) -> Traces:
        traces, experiment = Traces([]), self._experiment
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
                result = self.host.run_row(values, seed, injection, own_mohm)
                if isinstance(result, str):
                    traces.failures[row] = result
                    continue
                if trials.pipette:
                    result[0] = _reading(result[0], injection, experiment, trials.pipette, row)
                kept[:] = _sampled(result[:, experiment.settling_steps :], injection)
        return traces

    def close(self) -> None:
        self._child.close()


def _reading(
    channel: np.ndarray, injection: Injection, experiment: Experiment, pipette: Pipette, row: int
) -> np.ndarray:
    """Return the first channel, from the start of the settling, as the pipette shows it."""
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
