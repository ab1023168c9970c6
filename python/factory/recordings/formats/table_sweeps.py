"""Recordings from tables: voltages in columns, perhaps beside times, currents and labels."""

import re
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from factory.recordings.checks.plausible import (
    UNUSUAL_CURRENT_NA,
    is_absurd_current,
    is_stepwise,
    units_of_injected_current,
    units_of_resting_voltage,
)
from factory.recordings.checks.usable import AS_VOLTAGE_CLAMP
from factory.recordings.formats.columns import (
    SIGNALS,
    TableColumn,
    describe,
    identify_traces,
    with_role,
)
from factory.recordings.formats.stacked import SweepRows, find_blocks, sweep_numbers
from factory.recordings.formats.timing import Timing, read_timing
from factory.recordings.recording import Hints, Recording, Sweep, unknown_units
from factory.support.errors import FactoryError, listing
from factory.tables.cells import RawTable, Rows
from factory.tables.headings import Role

_FEWEST_SAMPLES = 3
_COMMAND = re.compile(r"\bv?(command|cmd)\b")

Pair = tuple[TableColumn | None, TableColumn | None]  # a voltage and its current


@np.errstate(invalid="ignore", over="ignore")  # infinite values are refused by name
def from_table(table: RawTable, hints: Hints) -> Recording:
    """Return a sweep for each voltage, or if there is none, for each current."""
    table = _with_time_downwards(table)
    columns = identify_traces(table, Role.VOLTAGE, hints.is_current_clamp)
    if hints.voltage_clamp:
        columns = _of_a_clamp(table, columns)
    notes = list(table.notes)
    blocks = find_blocks(table, columns)
    if not (with_role(columns, Role.TIME) or hints.dt_ms):
        raise FactoryError(
            f"{table.path} has no column of times, so its frame rate is unknown. "
            "Give the sampling interval with `dt=`, in ms."
        )
    columns = _with_voltage_units(table, columns, hints, notes)
    columns = _with_current_units(table, columns, notes)
    pairs = _pair(table, columns, hints, notes)
    if table.has_header or len(columns) > 1:
        notes.insert(0, describe(columns))

    # Empty cells at the end of the only trace are no padding, but a fault.
    may_be_padded = len(blocks) * len(pairs) > 1 or len(with_role(columns, *SIGNALS)) > 1
    reader = _SweepReader(table, columns, hints, notes, may_be_padded)
    places = zip(sweep_numbers(blocks, len(pairs)), product(blocks, pairs), strict=True)
    sweeps = [s for number, (block, pair) in places if (s := reader.read(number, block, pair))]
    if not sweeps:
        raise FactoryError(f"{table.path}: every voltage is 0 or empty. Check the export.")
    if len(blocks) > 1:
        notes.append(f"Its rows hold {len(blocks)} sweeps, which were taken apart.")
        sweeps = _on_one_clock(sweeps, notes)
    return Recording(table.path, sweeps, list(dict.fromkeys(notes)))


def _is_command(column: TableColumn) -> bool:
    return column.role is Role.VOLTAGE and bool(_COMMAND.search(column.heading.name))


def _of_a_clamp(table: RawTable, columns: list[TableColumn]) -> list[TableColumn]:
    """Beside a command, other voltages are passed over."""
    if bare := [column for column in with_role(columns, Role.CURRENT) if not column.units]:
        raise FactoryError(
            f"{table.path}: the current {bare[0]} has no units, and a clamp's current may have any "
            "size. Head it with its units, as in 'I (pA)'."
        )
    if not any(map(_is_command, columns)):
        return columns
    others = [column for column in with_role(columns, Role.VOLTAGE) if not _is_command(column)]
    return [replace(c, role=Role.OTHER) if c in others else c for c in columns]


def _with_time_downwards(table: RawTable) -> RawTable:
    width = len(table.columns)
    if width > len(table) and not table.has_header:
        numeric = [column for column in table.columns if not column.is_text]
        if len(numeric) == width:
            for column in numeric[: _FEWEST_SAMPLES if table.lines is not None else 0]:
                table.numbers(column)
            table = RawTable.of_array(table.path, np.array([column.values for column in numeric]))
    if len(table) < _FEWEST_SAMPLES and width < 50:
        raise FactoryError(f"{table.path} has only {len(table)} samples: the trace is too short.")
    if len(table.columns) >= max(50, 2 * len(table)):
        raise FactoryError(
            f"{table.path} has {len(table)} rows and {width} columns, so its sweeps seem to be "
            "rows. Transpose it, or save the values alone, without labels."
        )
    return table


def _with_voltage_units(
    table: RawTable, columns: list[TableColumn], hints: Hints, notes: list[str]
) -> list[TableColumn]:
    settled, guessed = [], dict[str, TableColumn]()
    for column in columns:
        if column.role is not Role.VOLTAGE:
            pass
        elif hints.units:
            column = replace(column, units=hints.units)
        elif column.factor:
            if hints.intracellular:
                _refuse_volts_headed_mv(table, column)
        elif hints.imaging or not np.nan_to_num(column.values).any():
            pass  # any units will do; or there is nothing to convert
        else:
            can_guess = hints.intracellular and not column.units
            if not (can_guess and (units := units_of_resting_voltage(column.values))):
                raise _unknown_units(table, column)
            column = replace(column, units=units)
            guessed.setdefault(units, column)
        settled.append(column)
    if len(guessed) > 1:
        raise FactoryError(
            f"{table.path}: {guessed['mV']} and {guessed['V']} have no units, and differ a "
            "thousandfold. Head each column with its units, as in 'V (mV)' and 'I (nA)'."
        )
    notes += [f"The voltage has no units; by its size it was read as {u}." for u in guessed]
    return settled


def _unknown_units(table: RawTable, column: TableColumn) -> FactoryError:
    if len(table.columns) == 1:
        return unknown_units(table.path, column.units)
    give = "Head each column with its units, as in 'V (mV)' and 'I (pA)'; or, if all are voltages,"
    return unknown_units(f"{table.path}, {column}", column.units, f"{give} give")


def _refuse_volts_headed_mv(table: RawTable, column: TableColumn) -> None:
    if column.factor != 1 or column.heading.named is not Role.VOLTAGE:
        return
    values = column.values[np.isfinite(column.values)]
    if len(values) and np.abs(values).max() < 0.2 and -0.1 < np.median(values) < -0.04:
        raise FactoryError(
            f"{table.path}: {column} stays near {np.median(values):.2g} mV, which looks like a "
            "membrane potential in V. Correct the heading, or give `units=`."
        )


def _with_current_units(
    table: RawTable, columns: list[TableColumn], notes: list[str]
) -> list[TableColumn]:
    currents = with_role(columns, Role.CURRENT)
    peaks = {c: float(np.nanmax(np.abs(c.values), initial=0)) for c in currents}
    if bare := [column for column in currents if not column.units]:
        peak = max(peaks[column] for column in bare)
        if not (units := units_of_injected_current(peak)):
            raise FactoryError(
                f"{table.path}: the current {bare[0]} has no units, and its size ({peak:g}) does "
                "not settle them. Head it with its units, as in 'I (pA)'."
            )
        notes.append(f"The current has no units; by its size it was read as {units}.")
        columns = [replace(c, units=units) if c in bare else c for c in columns]
    peak_na = 0.0
    for column, peak in zip(with_role(columns, Role.CURRENT), peaks.values(), strict=True):
        if not column.factor:
            raise FactoryError(
                f"{table.path}: the current {column} has units that do not fit. "
                "Use pA, nA, uA or A."
            )
        peak_na = max(peak_na, peak * column.factor)
    if np.isfinite(peak_na) and is_absurd_current(peak_na):
        raise FactoryError(
            f"{table.path}: the current in {listing(currents, 3)} reaches {peak_na:.3g} nA, so its "
            "units must be wrong. Correct the heading."
        )
    if peak_na >= UNUSUAL_CURRENT_NA:
        notes.append(f"The current reaches {peak_na:.3g} nA, which no pipette passes. Is it in pA?")
    return columns


def _pair(
    table: RawTable, columns: list[TableColumn], hints: Hints, notes: list[str]
) -> list[Pair]:
    """Pair voltages and currents by the labels in their headings, or else in order."""
    voltages, currents = with_role(columns, Role.VOLTAGE), with_role(columns, Role.CURRENT)
    if not voltages:
        return [(None, current) for current in currents]
    if not currents:
        return [(voltage, None) for voltage in voltages]
    if hints.voltage_clamp and len(voltages) == 1 < len(currents):
        notes.append(f"All {len(currents)} currents were given the command {voltages[0]}.")
        return [(voltages[0], current) for current in currents]
    if hints.voltage_clamp and len(currents) == 1 < len(voltages):
        raise FactoryError(
            f"{table.path} has one current and several voltages ({listing(voltages, 3)}). Head the "
            "clamp's own 'command (mV)'."
        )
    if (
        not hints.voltage_clamp
        and all(is_stepwise(v.values) for v in voltages)
        and not any(
            is_stepwise(current.values) or np.ptp(current.values) == 0 for current in currents
        )
    ):
        raise FactoryError(
            f"{table.path}: {voltages[0]} goes in steps while {currents[0]} varies, so this is a "
            f"voltage-clamp recording. Choose a current-clamp file. {AS_VOLTAGE_CLAMP}"
        )
    if len(currents) == 1:
        tag = currents[0].heading.tag
        own = [voltage for voltage in voltages if voltage.heading.tag == tag]
        if tag.isdecimal() and 0 < len(own) < len(voltages):  # V1 and V2, but only I1
            notes.append(f"By its number, {currents[0]} is the current of {listing(own)} alone.")
            return [(voltage, currents[0] if voltage in own else None) for voltage in voltages]
        if len(voltages) > 1:
            notes.append(f"All {len(voltages)} voltages were given the current {currents[0]}.")
        return [(voltage, currents[0]) for voltage in voltages]
    by_tag = {current.heading.tag: current for current in currents}
    if len(by_tag) == len(currents) and set(by_tag) == {v.heading.tag for v in voltages}:
        return [(voltage, by_tag[voltage.heading.tag]) for voltage in voltages]
    if len(currents) != len(voltages):
        raise FactoryError(
            f"{table.path} has {len(voltages)} columns of voltage and {len(currents)} of current "
            f"({listing(currents, 3)}). Keep one current for all its sweeps, or one for each."
        )
    notes.append("Voltages and currents were paired in the order of their columns.")
    return list(zip(voltages, currents, strict=True))


@dataclass
class _SweepReader:
    """The reader of single sweeps, without the padding that fills their columns."""

    table: RawTable
    columns: list[TableColumn]
    hints: Hints
    notes: list[str]
    may_be_padded: bool

    def __post_init__(self) -> None:
        self._only_commands = all(map(_is_command, with_role(self.columns, Role.VOLTAGE)))
        response = Role.CURRENT if self.hints.voltage_clamp else Role.VOLTAGE
        self._has_one_column = len(with_role(self.columns, response)) < 2

    def read(self, number: int, block: SweepRows, pair: Pair) -> Sweep | None:
        voltage, current = pair
        is_clamp = self.hints.voltage_clamp
        main = (current or voltage) if is_clamp else (voltage or current)
        assert main is not None
        name = self._name(block, main)
        label = f"Sweep {name[:60]!r}" if name else f"Sweep {number}"
        whole = len(main.values[block.rows])
        samples = self._count_samples(main, block.rows)
        if samples == 0:
            self.notes.append(f"{label} holds only zeros or empty cells, and was left out.")
            return None
        if samples < _FEWEST_SAMPLES:
            raise FactoryError(
                f"{self.table.where(0, block.rows)}: {label} has only {samples} samples: the "
                "trace is too short. Remove it, or correct its label."
            )
        if samples < whole:
            self.notes.append(
                f"{label} ends after {samples:,} samples; the zeros or empty cells below them were "
                "taken for padding."
            )
        rows = slice(0, samples) if isinstance(block.rows, slice) else block.rows[:samples]
        timing = self._timing(main, rows)
        voltage_mv = current_na = None
        if voltage:
            voltage_mv = self._values(voltage, rows)
            self._refuse_false_start(voltage, voltage_mv, rows)
            voltage_mv = timing.on_grid(voltage_mv, hold=is_clamp)
        if current:
            self._refuse_other_clock(voltage or current, current, rows)
            current_na = timing.on_grid(self._values(current, rows), hold=not is_clamp)
        sweep = Sweep(number, timing.dt_ms, voltage_mv, current_na, timing.t0_ms, name=name)
        if voltage and _is_command(voltage) and (is_clamp or (current and self._only_commands)):
            return replace(sweep, clamp="voltage")
        return sweep

    def _name(self, block: SweepRows, main: TableColumn) -> str:
        """A heading names its sweep if it says more than "voltage"."""
        heading = main.raw.heading if main.heading.step or not self._has_one_column else ""
        return ", ".join(part for part in (block.name, heading) if part)

    def _values(self, column: TableColumn, rows: Rows) -> np.ndarray:
        # An array has no lines to name. Its NaNs are judged later, as those of any format are.
        is_array = self.table.lines is None
        values = column.values[rows] if is_array else self.table.numbers(column.raw, rows)
        return values * (column.factor or 1.0)

    def _count_samples(self, column: TableColumn, rows: Rows) -> int:
        values = column.values[rows]
        samples = len(values)
        if self.may_be_padded and np.isnan(values[-1]):
            places = np.arange(len(column.values))[rows]
            while samples and column.raw.is_blank(places[samples - 1]):
                samples -= 1
        if column.role is not Role.VOLTAGE or not self.hints.is_current_clamp:
            return samples
        if not samples or values[samples - 1] != 0:
            return samples
        filled = np.flatnonzero(values[:samples])
        if not len(filled):
            return 0
        # A membrane potential passes through 0, but does not jump there, or stay.
        stop = int(filled[-1]) + 1
        jumps = abs(values[stop - 1] * (column.factor or 1.0)) > 20
        rests = units_of_resting_voltage(values) is not None
        return stop if jumps or (rests and samples - stop >= _FEWEST_SAMPLES) else samples

    def _refuse_false_start(self, column: TableColumn, voltage_mv: np.ndarray, rows: Rows) -> None:
        """Zeros before the trace, or headings that are numbers, would pass for a spike."""
        if not self.hints.is_current_clamp:
            return
        first = 1 if voltage_mv[0] else int((voltage_mv != 0).argmax())
        if voltage_mv[0] and self.table.has_header:
            return
        before, *after = voltage_mv[first - 1 : first + 2]
        if after[0] < -30 and abs(after[0] - before) > 30 and abs(after[-1] - after[0]) < 5:
            raise FactoryError(
                f"{self.table.where(0, rows)}: {column} begins at {before:g} mV and jumps to "
                f"{after[0]:g} mV, so it begins with padding, or with a number as its heading. "
                "Remove those rows, or head the column 'V (mV)'."
            )

    def _clock(self, column: TableColumn) -> TableColumn | None:
        """Return the nearest column of times to the left, or else the first."""
        clocks = with_role(self.columns, Role.TIME)
        before = [clock for clock in clocks if clock.raw.place < column.raw.place]
        return before[-1] if before else next(iter(clocks), None)

    def _timing(self, column: TableColumn, rows: Rows) -> Timing:
        if clock := self._clock(column):
            return read_timing(self.table, clock, rows, self.hints, self.notes)
        assert self.hints.dt_ms
        for index in with_role(self.columns, Role.INDEX):
            first = index.values[rows][0]
            if index.raw.heading or first > 1:  # R counts its unnamed rows from 1
                return Timing(self.hints.dt_ms, float(first * self.hints.dt_ms))
        return Timing(self.hints.dt_ms)

    def _refuse_other_clock(self, voltage: TableColumn, current: TableColumn, rows: Rows) -> None:
        if self._clock(voltage) is self._clock(current):
            return
        ours, theirs = self._timing(voltage, rows), self._timing(current, rows)
        if not np.allclose([ours.dt_ms, ours.t0_ms], [theirs.dt_ms, theirs.t0_ms], rtol=1e-4):
            raise FactoryError(
                f"{self.table.path}: {voltage} and {current} have different times. "
                "Sample them alike."
            )


def _on_one_clock(sweeps: list[Sweep], notes: list[str]) -> list[Sweep]:
    """Where the times run on from sweep to sweep, each begins when the first does."""
    first = sweeps[0]
    end_ms = first.t0_ms + first.duration_ms - first.dt_ms / 2
    if not any(sweep.t0_ms > end_ms for sweep in sweeps):
        return sweeps
    notes.append(f"The times run on between the sweeps; each now begins at {first.t0_ms:g} ms.")
    return [replace(sweep, t0_ms=first.t0_ms) for sweep in sweeps]
