"""A recording from named arrays, such as `t`, `V` and `I_pA`. The names serve as headings."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from factory.recordings.formats.table_sweeps import from_table
from factory.recordings.recording import Hints, Recording
from factory.signals.units import TO_MS
from factory.support.errors import FactoryError, listing
from factory.tables.cells import RawTable
from factory.tables.headings import FACTORS, Role, read_heading

_FEWEST_SAMPLES = 3
_INTERVAL = re.compile(r"(?:dt|si|(?:sampl\w*?_?)?interval|time_?step)_?(ms|s|us|sec)?")
_RATE = re.compile(r"(?:fs|sr|(?:sampl\w*?_?)?(?:rate|freq|frequency))_?(k?hz)?")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str  # its own, without those of the structures that it is in
    values: np.ndarray


def from_variables(path: Path, variables: list[Variable], hints: Hints) -> Recording:
    variables = [replace(each, values=np.squeeze(each.values)) for each in variables]
    variables = [each for each in variables if each.values.dtype.kind in "fiu"]
    traces = [
        v for v in variables if v.values.ndim in (1, 2) and max(v.values.shape) >= _FEWEST_SAMPLES
    ]
    roles = {each: read_heading(each.name).role for each in traces}
    voltages = [each for each in traces if roles[each] is Role.VOLTAGE]
    if not traces:
        raise FactoryError(
            f"{path} holds no array of samples. Save the voltage as (samples) or (sweeps, "
            "samples), under a name such as V_mV, beside I_pA and t_ms or dt_ms."
        )
    # What is much shorter than the voltage holds settings or results, such as the steps' sizes.
    samples = max(max(each.values.shape) for each in voltages or traces)
    kept = [
        each
        for each in traces
        if each in voltages
        or (max(each.values.shape) > samples / 2 and (roles[each] in FACTORS or not voltages))
    ]
    notes = []
    if passed := [each.name for each in traces if each not in kept]:
        notes.append(f"Passed over: the variables {listing(dict.fromkeys(passed))}.")

    has_times = any(roles[each] is Role.TIME for each in kept)
    if not hints.dt_ms and not has_times:
        hints = replace(hints, dt_ms=_interval_ms(path, variables, notes))
    header, columns = _as_columns(kept)
    table = np.full((max(map(len, columns)), len(columns)), np.nan)
    for place, column in enumerate(columns):
        table[: len(column), place] = column
    is_plain = len(kept) == 1 and roles[kept[0]] not in FACTORS  # such as `data`
    recording = from_table(RawTable.of_array(path, table, [] if is_plain else header), hints)
    return replace(recording, notes=recording.notes + notes)


def _as_columns(variables: list[Variable]) -> tuple[list[str], list[np.ndarray]]:
    """Time runs along the longer axis. Columns of one name are numbered, to be paired by that."""
    by_name: dict[str, list[np.ndarray]] = {}
    for each in variables:
        rows = np.atleast_2d(each.values)
        by_name.setdefault(each.name, []).extend(rows.T if len(rows) > rows.shape[1] else rows)
    header: list[str] = []
    columns: list[np.ndarray] = []
    for name, found in by_name.items():
        if read_heading(name).role is Role.TIME:  # each sweep may have a copy
            longest = max(found, key=len)
            is_shared = all(
                np.allclose(np.diff(f), np.diff(longest[: len(f)]), rtol=1e-3) for f in found
            )
            if not is_shared:
                raise ValueError(f"the sweeps' times in {name} differ; save each in a file")
            header.insert(0, name)
            columns.insert(0, longest)
        else:
            header += [name] if len(found) == 1 else [f"{n} {name}" for n in range(len(found))]
            columns += found
    return header, columns


def _interval_ms(path: Path, variables: list[Variable], notes: list[str]) -> float | None:
    """Read a number such as `dt` or `fs`. Nobody samples below 1 kHz or above 200 kHz."""
    found = {}
    for each in variables:
        if each.values.size != 1 or not 0 < (value := float(each.values)) < np.inf:
            continue
        if named := _INTERVAL.fullmatch(each.name.lower()):
            units = named[1] or ("s" if value <= 1e-3 else "ms" if 0.005 <= value < 1 else "")
            dt_ms = value * TO_MS[units] if units else None
        elif named := _RATE.fullmatch(each.name.lower()):
            units = named[1] or ("hz" if value >= 1000 else "")
            dt_ms = {"hz": 1000 / value, "khz": 1 / value}.get(units)
        else:
            continue
        if dt_ms is None:
            raise FactoryError(
                f"{path}: the units of {each.name} = {value:g} are unknown. Give `dt=`, in ms."
            )
        found[float(f"{dt_ms:.7g}")] = f"{each.name} = {value:g}"
    if len(found) > 1:
        raise FactoryError(
            f"{path}: {listing(found.values())} give different sampling rates. Give `dt=`, in ms."
        )
    notes += [f"By {said}, the samples are {dt_ms:g} ms apart." for dt_ms, said in found.items()]
    return next(iter(found), None)
