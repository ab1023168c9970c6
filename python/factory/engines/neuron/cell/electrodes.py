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
    """Recognise NEURON's own clamps, and the copies that models bring."""
    return "clamp" in kind_of(process).lower() and bool(_durations(process))


def is_live_clamp(process: PointProcess) -> bool:
    """Ignore the amplitude, since a Vector may play into that."""
    return is_clamp(process) and any(duration[0] > 0 for duration in _durations(process))


def switch_off_clamps(cell: Cell) -> list[str]:
    """Return the names of the clamps that were on."""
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
    """Return which of fstim and fsyn are set. NEURON tells that only in print."""
    with redirect_stdout(io.StringIO()) as printed:
        h.prstim()
    return re.findall(r"^(f\w+)\(\d+\)$", printed.getvalue(), re.MULTILINE)


def _durations(process: PointProcess) -> list[Any]:
    """Return references to a clamp's durations."""
    if hasattr(process, "dur") and not isinstance(process.dur, float):
        return [process._ref_dur[level] for level in range(len(process.dur))]
    names = ("dur", "dur1", "dur2", "dur3", "off")
    return [getattr(process, f"_ref_{name}") for name in names if hasattr(process, name)]


def is_silent(process: PointProcess) -> bool:
    return kind_of(process) in _OBSERVERS or (is_clamp(process) and not is_live_clamp(process))


def acting(cell: Cell) -> list[PointProcess]:
    """Return the point processes that may change the voltage, as any unknown kind may."""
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
