"""A model's own point processes: the clamps that are switched off, and those that do nothing."""

import io
import re
from contextlib import redirect_stdout
from typing import Any

from neuron import h

from factory.engines.neuron.cell.cell import Cell

PointProcess = Any

_OBSERVERS = ("APCount", "PointProcessMark")
_SYNAPSES = ("ExpSyn", "Exp2Syn")


def kind_of(process: PointProcess) -> str:
    return process.hname().partition("[")[0]


def point_processes(cell: Cell) -> list[PointProcess]:
    segments = (segment for section in cell.sections for segment in section.allseg())
    found = {p.hname(): p for segment in segments for p in segment.point_processes()}
    return list(found.values())


def is_clamp(process: PointProcess) -> bool:
    """NEURON's own, and the copies of them that models bring."""
    return "clamp" in kind_of(process).lower() and bool(_durations(process))


def is_live_clamp(process: PointProcess) -> bool:
    """Whatever its amplitude is now: a Vector may play into that."""
    return is_clamp(process) and any(duration[0] > 0 for duration in _durations(process))


def switch_off_clamps(cell: Cell) -> list[str]:
    """Returns the names of those that were on."""
    clamps = list(filter(is_live_clamp, point_processes(cell)))
    for clamp in clamps:
        for duration in _durations(clamp):
            duration[0] = 0
    names = [clamp.hname() for clamp in clamps]
    if "fstim" in obsolete_stimuli():
        h.fstim(0)
        names.append("fstim")
    return names


def obsolete_stimuli() -> list[str]:
    """Which are set of the pulses (fstim) and synapses (fsyn) from before point processes.

    No section lists them. NEURON tells of them only in print.
    """
    with redirect_stdout(io.StringIO()) as printed:
        h.prstim()
    return re.findall(r"^(f\w+)\(\d+\)$", printed.getvalue(), re.MULTILINE)


def _durations(process: PointProcess) -> list[Any]:
    """References to them."""
    if hasattr(process, "dur") and not isinstance(process.dur, float):
        return [process._ref_dur[level] for level in range(len(process.dur))]
    names = ("dur", "dur1", "dur2", "dur3", "off")
    return [getattr(process, f"_ref_{name}") for name in names if hasattr(process, name)]


def is_silent(process: PointProcess) -> bool:
    """An observer, or a clamp that is off."""
    return kind_of(process) in _OBSERVERS or (is_clamp(process) and not is_live_clamp(process))


def acting(cell: Cell) -> list[PointProcess]:
    """Those that may change the voltage. One whose kind is unknown is taken to."""
    driven = {
        connection.syn().hname()
        for connection in h.List("NetCon")
        if connection.syn() and connection.active() and connection.weight[0] and _fires(connection)
    }

    def is_idle(process: PointProcess) -> bool:
        kind = kind_of(process)
        if kind in _SYNAPSES:
            return process.hname() not in driven
        return is_silent(process) or (kind == "AlphaSynapse" and not process.gmax)

    return [process for process in point_processes(cell) if not is_idle(process)]


def _fires(connection: Any) -> bool:
    source = connection.pre()
    return not (source and kind_of(source) == "NetStim" and source.number < 1)
