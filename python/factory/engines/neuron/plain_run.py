"""One run of a model as its user would make it by hand, in a NEURON process of its own.

It is the witness for how cells are loaded, so it must not load or start one with `neuron.cell`.
It is given the compiled mechanisms, and what `model_files` reads from the text of the files.
"""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from factory.cells.formats.blue_brain import BlueBrainFormat
from factory.cells.mechanisms import compile_mechanisms
from factory.cells.sources import CellSource
from factory.cells.spec import CellParameter
from factory.engines.neuron.process import NeuronProcess
from factory.parallel.child import ChildDied
from factory.support.errors import FactoryError


@dataclass(frozen=True)
class PlainJob:
    source: CellSource
    parameters: dict[str, tuple[CellParameter, float]]
    site: str  # a region, whose first section is stimulated and recorded at its middle
    current_ua_per_cm2: np.ndarray  # (steps), for the area of the whole cell
    dt_ms: float
    is_second_run: bool = False  # NEURON has been initialised once before


@dataclass(frozen=True)
class PlainResult:
    current_na: np.ndarray
    voltage_mv: np.ndarray  # empty, if anything was overwritten
    celsius: float
    overwritten: list[str]  # the parameters, and `cell.` keys, that did not outlast init()


class NoPlainWay(FactoryError):
    """The model does not run without help. The message is the reason."""


def run_plainly(job: PlainJob, limit_s: float) -> PlainResult:
    source = job.source
    if not source.format.runs_in_plain_neuron:
        raise NoPlainWay("it has no script that NEURON could run")
    if isinstance(source.format, BlueBrainFormat) and source.spec.axon == "full":
        raise NoPlainWay("the package's own code cannot keep its full axon")
    library = compile_mechanisms(source.mod_files).binary if source.mod_files else None
    child = NeuronProcess[object]("NEURON", "neuron.plain_host:PlainHost", job, library)
    with closing(child):
        child.send("run")
        if not child.connection.poll(limit_s):
            raise NoPlainWay(f"by itself, it does not end within {limit_s:.0f} s")
        try:
            return child.receive()
        except FactoryError as error:
            said = "" if isinstance(error, ChildDied) else child.output()
            reason = " ".join(f"{error} {said}".split())[:400]
            raise NoPlainWay(f"by itself, it does not run ({reason})") from None
