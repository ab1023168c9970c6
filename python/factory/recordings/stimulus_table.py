"""A stimulus from a table of currents or voltage commands, by default in nA, mV and ms."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from factory.recordings.checks.plausible import (
    SHORTEST_STEP_MS,
    UNUSUAL_CURRENT_NA,
    is_absurd_current,
)
from factory.recordings.formats.columns import TableColumn, describe, identify_traces, with_role
from factory.recordings.formats.stacked import find_blocks, sweep_numbers
from factory.recordings.formats.table_sweeps import from_table
from factory.recordings.formats.timing import first_uneven
from factory.recordings.recording import Hints, Recording, Sweep
from factory.support.errors import FactoryError, listing
from factory.tables.cells import RawTable, read_table
from factory.tables.headings import FACTORS, Role, is_trace_heading

# Without units, a current of this many nA may be in pA. Published ones in nA reach 7.
_DOUBTFUL_NA, _REFUSED_NA = 5.0, 10.0
# Without units, a stimulus of this many ms is more likely in s.
_REFUSED_MS, _REFUSED_STEP_MS = 20.0, 0.002
# A command beyond the first is in the wrong units; one that stays within the second is in V.
_MOST_MV, _LEAST_MV = 500.0, 0.2
_DEFAULT_UNITS = {Role.TIME: "ms", Role.CURRENT: "nA", Role.VOLTAGE: "mV"}
# Units that a title names, and not as part of an amount such as "a step of 100 pA".
_MENTIONS = {
    Role.CURRENT: re.compile(r"(?<![\d.])(?<!\d )(?<![^\W_])([pnuµμ]A)(?![^\W_])"),
    Role.VOLTAGE: re.compile(r"(?:\bin |[(\[])([muµμ]?V|volts)\b"),
    Role.TIME: re.compile(r"(?:\bin |[(\[]|(?<=[a-z])_)([muµμ]?s|m?sec|(?:milli)?seconds)\b"),
}


@dataclass(frozen=True)
class StimulusKeys:
    """What the recipe says about its file."""

    dt_ms: float | None = None
    scale: float = 1.0
    drives_in_na: bool = True  # false for a model whose input is no real current


@dataclass(frozen=True)
class Stimuli:
    recording: Recording
    warnings: list[str] = field(default_factory=list)


@np.errstate(invalid="ignore", over="ignore")  # Infinite values are refused by name.
def read_stimuli(path: Path, keys: StimulusKeys, clamp: str = "current") -> Stimuli:
    """Read currents, or a voltage clamp's commands. A table with both is read as a recording."""
    table, is_clamp = read_table(path, is_trace_heading), clamp == "voltage"
    role, response = (Role.VOLTAGE, Role.CURRENT) if is_clamp else (Role.CURRENT, Role.VOLTAGE)
    not_a_stimulus = FactoryError(
        f"{path} has {len(table)} rows and {len(table.columns)} columns. A stimulus has one "
        f"sample on each line: a {role.value} ({_DEFAULT_UNITS[role]}), or a time (ms) and a "
        f"{role.value}, with decimal points. Head any further columns with their units."
    )
    if len(table) < 2:
        raise not_a_stimulus
    columns = identify_traces(table, role, intracellular=not is_clamp)
    stimuli, responses = with_role(columns, role), with_role(columns, response)
    if not stimuli:
        raise FactoryError(
            f"{path} holds no voltage command: {responses[0]} is a current. Give a file in mV, or "
            'remove stimulus.clamp = "voltage".'
            if is_clamp
            else f"{path} holds no injected current: {responses[0]} is a voltage, or has units "
            "that do not fit. Head the current with its units: pA, nA, uA or A."
        )
    if responses:
        return Stimuli(from_table(table, Hints(dt_ms=keys.dt_ms, clamp=clamp)))
    if len(stimuli) > 1 and any(not c.units and c.heading.role is not role for c in stimuli):
        raise not_a_stimulus
    return _StimulusReader(table, columns, keys, role).read()


class _StimulusReader:
    def __init__(
        self, table: RawTable, columns: list[TableColumn], keys: StimulusKeys, role: Role
    ) -> None:
        self._table, self._columns, self._keys, self._role = table, columns, keys, role
        self._notes, self._warnings = list(table.notes), list[str]()

    def read(self) -> Stimuli:
        table, columns = self._table, self._columns
        signals, clocks = with_role(columns, self._role), with_role(columns, Role.TIME)
        if len(clocks) > 1:
            raise FactoryError(
                f"{table.path}: {listing(clocks)} all hold times. Keep one column of them."
            )
        blocks, sweeps, peak = find_blocks(table, columns), list[Sweep](), 0.0
        numbers = sweep_numbers(blocks, len(signals))
        stated_ms = self._keys.dt_ms or math.nan
        for block in blocks:
            traces = [table.numbers(c.raw, block.rows) * self._conversion(c) for c in signals]
            dt_ms = self._step_ms(clocks[0], block.rows) if clocks else stated_ms
            for values in traces:
                number = numbers[len(sweeps)]
                if self._role is Role.VOLTAGE:
                    sweeps.append(Sweep(number, dt_ms, values, clamp="voltage"))
                else:
                    sweeps.append(Sweep(number, dt_ms, None, values))
                peak = max(peak, np.abs(values).max())
        (self._check_command if self._role is Role.VOLTAGE else self._check_size)(signals, peak)
        if not (clocks or self._keys.dt_ms):
            counts = with_role(columns, Role.INDEX)
            only_counts = f" ({counts[0]} counts rows)" if counts else ""
            raise FactoryError(
                f"{table.path} has no column of times{only_counts}. Give stimulus.dt, the ms "
                "between its samples, such as 0.1 for 10 kHz; or a column headed 'time (ms)'."
            )
        shown = [replace(c, units=c.units or _DEFAULT_UNITS.get(c.role, "")) for c in columns]
        notes = list(dict.fromkeys([describe(shown), *self._notes]))
        warnings = list(dict.fromkeys(self._warnings))
        return Stimuli(Recording(table.path, sweeps, notes), warnings)

    def _factor(self, column: TableColumn) -> float:
        if column.factor:
            return column.factor
        if column.units:
            raise FactoryError(
                f"{self._table.path}: the column {column} has units that do not fit. "
                "Use pA, nA, uA or A for a current, mV or V for a voltage, and us, ms or s for the "
                "time."
            )
        if column.role is Role.CURRENT and self._keys.scale < 0.01:
            return 1.0  # the scale converts it
        named = _MENTIONS[column.role].findall("\n".join(self._table.titles))
        if named and all(FACTORS[column.role][units.lower()] != 1 for units in named):
            raise FactoryError(
                f"{self._table.path}: {column} has no units, but a line above it names {named[0]}. "
                "Give each column a heading with its units, as in 'time (ms),current (pA)'."
            )
        return 1.0

    def _conversion(self, signal: TableColumn) -> float:
        factor, units = self._factor(signal), _DEFAULT_UNITS[self._role]
        if factor != 1 and math.isclose(abs(self._keys.scale), factor):
            if self._table.header_is_comment:  # recipes convert by hand what NumPy's header hides
                self._notes.append(
                    f"stimulus.scale converts {signal} to {units}; that was done once."
                )
                return 1.0
            raise FactoryError(
                f"{self._table.path}: {signal} is converted to {units} by its heading, and "
                f"stimulus.scale would multiply it by {factor:g} again. Remove stimulus.scale."
            )
        return factor

    def _check_command(self, commands: list[TableColumn], peak: float) -> None:
        peak_mv = peak * abs(self._keys.scale)
        if peak_mv > _MOST_MV or (0 < peak_mv < _LEAST_MV and not commands[0].units):
            raise FactoryError(
                f"{self._table.path}: {listing(commands, 3)} gives a command of up to "
                f"{peak_mv:.3g} mV, so its units or stimulus.scale must be wrong. Head the column "
                "'command (mV)' or 'command (V)'."
            )

    def _check_size(self, currents: list[TableColumn], peak: float) -> None:
        if not self._keys.drives_in_na:
            return
        path, name = self._table.path, listing(currents, 3)
        peak_na = peak * abs(self._keys.scale)
        size = f"{name} reaches {peak:.3g} nA"
        size += f" ({peak_na:.3g} nA with stimulus.scale)" if peak_na != peak else ""
        if not any(current.units for current in currents):
            remedy = (
                "Head the column with its units: 'I (pA)', 'I (A)', or 'I (nA)' if it is meant."
            )
            if min(peak, peak_na) >= _REFUSED_NA or is_absurd_current(peak_na):
                raise FactoryError(f"{path}: without units, {size}, which fits no cell. {remedy}")
            if min(peak, peak_na) >= _DOUBTFUL_NA:
                self._warnings.append(f"Without units, {size}, which is much for a cell. {remedy}")
        elif is_absurd_current(peak_na):
            raise FactoryError(f"{path}: {size}, so its units must be wrong. Correct the heading.")
        elif peak_na >= UNUSUAL_CURRENT_NA:
            self._warnings.append(f"{size}, which no pipette passes. Check its units.")

    def _step_ms(self, clock: TableColumn, rows: slice | np.ndarray) -> float:
        table = self._table
        time_ms = table.numbers(clock.raw, rows) * self._factor(clock)
        if (row := first_uneven(time_ms) if len(time_ms) > 1 else 0) is not None:
            raise FactoryError(
                f"{table.where(row, rows)}: {clock} must hold times that rise evenly. If this is "
                "one column with decimal commas, save it with decimal points."
            )
        dt_ms = float(f"{np.diff(time_ms).mean():.9g}")
        if abs(time_ms[0]) > 1.5 * dt_ms:
            self._notes.append(f"Its first sample, at {time_ms[0]:g} ms, is played at 0 ms.")
        if self._keys.dt_ms:
            return dt_ms  # the recipe confirms it, or the two are found to differ
        length_ms = dt_ms * len(time_ms)
        size = f"samples {dt_ms:g} ms apart, for {length_ms:g} ms in all"
        remedy = "Head the column 'time (s)', or 'time (ms)' if it is meant."
        if clock.units:
            if dt_ms < SHORTEST_STEP_MS:
                raise FactoryError(
                    f"{table.path}: {clock} gives {size}, so its units must be wrong. Correct the "
                    "heading, or confirm it with stimulus.dt."
                )
        elif dt_ms < _REFUSED_STEP_MS or length_ms < _REFUSED_MS:
            raise FactoryError(
                f"{table.path}: without units, {clock} gives {size}, so it looks like seconds. "
                f"{remedy}"
            )
        return dt_ms
