"""The role of each column in a table of stimuli, recordings, parameters or spikes.

A column's heading proposes its role, and its values decide.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from factory.recordings.checks.plausible import (
    is_clock,
    is_counter,
    is_stepwise,
    noise_of,
    restarts,
    units_of_resting_voltage,
)
from factory.support.errors import FactoryError, listing
from factory.tables.cells import RawColumn, RawTable
from factory.tables.headings import FACTORS, Heading, Role, read_heading

SIGNALS = (Role.VOLTAGE, Role.CURRENT)
_FIELD_POTENTIAL = re.compile(r"(extracellular|lfp|eeg|ecog)\b")
_SPREAD = re.compile(
    r"\b(sd|std|stde?v|stddev|sem?|stderr|var|variance|dev|deviation|err|error|ci|iqr|mad)\b"
)
# "mean - SD" and "CI low" have the size of the trace that they lie around.
_BAND = re.compile(rf"\b(mean|avg|average)\b.*{_SPREAD.pattern}|\bci\b")
_STEP_SIZE = re.compile(r"\b(step|amp|amplitude|level)\b")


@dataclass(frozen=True, eq=False)
class TableColumn:
    raw: RawColumn
    heading: Heading
    role: Role
    units: str  # empty while they are not known

    def __str__(self) -> str:
        return str(self.raw)

    @property
    def values(self) -> np.ndarray:
        return self.raw.values

    @property
    def factor(self) -> float | None:
        """The factor to ms, mV or nA."""
        return FACTORS.get(self.role, {}).get(self.units.lower())


def with_role(columns: Iterable[TableColumn], *roles: Role) -> list[TableColumn]:
    return [column for column in columns if column.role in roles]


def identify(raw: RawColumn) -> TableColumn:
    """Return the role that a column shows by itself."""
    heading = read_heading(raw.heading)
    role = heading.role
    if raw.is_text and role not in (*FACTORS, Role.SWEEP, Role.UNIT):
        role = Role.NOTE
    elif role is Role.INDEX and not is_counter(raw.values):
        role = Role.UNKNOWN
    return TableColumn(raw, heading, role, heading.units)


def identify_traces(
    table: RawTable, expected: Role, intracellular: bool = True
) -> list[TableColumn]:
    """Give each column its role. One that does not say what it holds is `expected`.

    Only `intracellular` voltages have a size and a shape by which to tell them from a current.
    """
    columns = _without_default_names([_in_a_trace_table(identify(raw)) for raw in table.columns])
    columns = _find_clocks(_with_some_signal(columns), expected)
    columns = _without_spreads(table, _find_sweep_labels(columns))
    if intracellular:
        columns = _settle_doubtful_signals(columns)
    unknown = with_role(columns, Role.UNKNOWN)
    if expected is Role.CURRENT and with_role(columns, *SIGNALS):
        expected = Role.VOLTAGE  # more than a current: it is a recording
    if not unknown and not with_role(columns, *SIGNALS):
        unknown = with_role(columns, Role.OTHER)  # Its units are refused or given later.
    if intracellular and expected is Role.VOLTAGE:
        _refuse_unlike_voltages(table, unknown, with_role(columns, Role.VOLTAGE))
    columns = [replace(c, role=expected) if c in unknown else c for c in columns]
    if not with_role(columns, *SIGNALS):
        raise FactoryError(
            f"{table.path} has no column of {expected.value}s. {describe(columns)} Head the "
            "columns with their units, as in 'time (ms)', 'V (mV)' and 'I (pA)'."
        )
    return columns


def identify_spike_columns(raws: Sequence[RawColumn]) -> list[TableColumn]:
    """Judge by a spike table's first rows. At most one column gets the role UNIT."""
    columns = [identify(raw) for raw in raws]
    units = [column for column in columns if column.heading.named is Role.UNIT]
    # An "id" that never comes twice numbers the spikes, and the other column names their units.
    repeating = [c for c in units if len(set(c.raw.cells)) < len(c.raw.cells)]
    specific = [c for c in units if c.heading.name not in ("id", "label")]
    chosen = (repeating or specific or units)[:1]

    def role_of(column: TableColumn) -> Role:
        if column in chosen:
            return Role.UNIT
        if column.heading.named is Role.TIME:
            return Role.TIME
        return column.role if column.role in (Role.INDEX, Role.SWEEP, Role.NOTE) else Role.OTHER

    return [replace(column, role=role_of(column)) for column in columns]


def describe(columns: Iterable[TableColumn], used: Sequence[Role] = (*FACTORS, Role.SWEEP)) -> str:
    """Say what each column was taken for."""
    groups = defaultdict(list)
    for column in columns:
        meaning = column.role.value
        if column.role not in used:
            meaning += " (passed over)"
        elif column.role in FACTORS and column.units:
            meaning += f" in {column.units}"
        groups[meaning].append(column)
    parts = [f"{listing(group, 3)} as {meaning}" for meaning, group in groups.items()]
    return f"Read {'; '.join(parts)}."


def _in_a_trace_table(column: TableColumn) -> TableColumn:
    """Names such as "trace", "cell" and "x" may head labels, or the signal itself."""
    if column.role not in (Role.SWEEP, Role.UNIT):
        return column
    values = column.values
    is_label = column.raw.is_text or bool(np.all((values >= 0) & (values == np.round(values))))
    is_label = is_label or (column.heading.name == "step" and not np.isnan(values).any())
    if column.heading.name == "step" and is_counter(values):
        return replace(column, role=Role.INDEX)
    return replace(column, role=Role.SWEEP if is_label else Role.UNKNOWN)


def _without_default_names(columns: list[TableColumn]) -> list[TableColumn]:
    """R heads its columns V1, V2 and so on, whatever they hold."""
    headed = [column for column in columns if column.raw.heading]
    if any(column.raw.heading != f"V{n}" for n, column in enumerate(headed, start=1)):
        return columns
    return [replace(c, role=Role.UNKNOWN) if c in headed else c for c in columns]


def _with_some_signal(columns: list[TableColumn]) -> list[TableColumn]:
    """If nothing else can be the signal, the last column is, though it be headed "step"."""
    last = columns[-1]
    is_open = last.role in (Role.SWEEP, Role.INDEX, Role.NOTE) and not last.raw.is_text
    if is_open and not with_role(columns, Role.UNKNOWN, *SIGNALS):
        return [*columns[:-1], replace(last, role=Role.UNKNOWN)]
    return columns


def _find_clocks(columns: list[TableColumn], expected: Role) -> list[TableColumn]:
    """Give the role TIME to columns whose headings do not."""
    numeric = [c for c in columns if c.role not in (Role.NOTE, Role.SWEEP)]
    roles = {}
    if clocks := with_role(columns, Role.TIME):
        first = numeric[0]
        is_whole = np.all(first.values == np.round(first.values))
        if first.heading.role is Role.INDEX and (is_whole or is_clock(first.values)):
            roles[first] = Role.INDEX  # The table was thinned or sorted.
    elif clock := _unnamed_clock(numeric, expected):
        clocks, roles[clock] = [clock], Role.TIME
    for clock in clocks[:1]:  # exports often give each sweep a column of times of its own
        for column in with_role(columns[:-1], Role.UNKNOWN):
            if np.array_equal(column.values[:3], clock.values[:3]) and is_clock(column.values):
                roles.setdefault(column, Role.TIME)
    return [replace(column, role=roles.get(column, column.role)) for column in columns]


def _unnamed_clock(numeric: list[TableColumn], expected: Role) -> TableColumn | None:
    if len(numeric) < 2:
        return None
    first, has_header = numeric[0], any(column.raw.heading for column in numeric)
    is_open = first.role is Role.UNKNOWN or not has_header
    if expected is Role.CURRENT and len(numeric) == 2 and is_open:
        return first  # Whether it rises is checked later.
    data = [column for column in numeric if column.role is not Role.INDEX]
    # A title, such as "Voltage trace", can pass for the headings. "I,V" over a ramp is no title.
    is_ramp = first.role is Role.CURRENT and bool(with_role(data, Role.VOLTAGE))
    is_misnamed = first.role in SIGNALS and not is_ramp
    unsure = [c for c in data if c.role is Role.UNKNOWN or (c is first and is_misnamed)]
    for column in unsure if len(data) > 1 else ():
        if not column.units and is_clock(column.values):
            return column
    return first if first.role is Role.INDEX and not has_header else None


def _find_sweep_labels(columns: list[TableColumn]) -> list[TableColumn]:
    """In long format, a column that changes only with the sweep names it, or gives its step."""
    clocks = with_role(columns, Role.TIME) or with_role(columns, Role.INDEX)
    if not clocks or not len(starts := restarts(clocks[0].values)):
        return columns
    labels = []
    for column in with_role(columns, Role.UNKNOWN, Role.CURRENT, Role.NOTE):
        if column.role is Role.CURRENT and not _STEP_SIZE.search(column.heading.name):
            continue
        cells = np.array(column.raw.cells) if column.raw.is_text else column.values
        changes = np.flatnonzero(cells[1:] != cells[:-1]) + 1
        if not len(changes) or (column.raw.is_text and not all(column.raw.cells)):
            continue
        if np.isin(changes, starts).all() or _takes_turns(cells, clocks[0].values):
            labels.append(column)
    if all(column in labels for column in with_role(columns, Role.UNKNOWN, *SIGNALS)):
        labels = with_role(labels, Role.NOTE)
    return [replace(c, role=Role.SWEEP) if c in labels else c for c in columns]


def _takes_turns(cells: np.ndarray, times: np.ndarray) -> bool:
    """Return whether each time has a row for each label, as after R's pivot_longer."""
    count = int((times != times[0]).argmax())
    return count > 1 and len(set(cells[:count])) == count and all(cells[count:] == cells[:-count])


def _without_spreads(table: RawTable, columns: list[TableColumn]) -> list[TableColumn]:
    """Pass over a column that gives the spread of a mean trace, such as its standard deviation.

    The heading is not enough, since "SD" also names a strain of rats: a spread is never negative.
    """
    signals = with_role(columns, Role.UNKNOWN, *SIGNALS)
    named = [c for c in signals if _SPREAD.search(c.heading.name) and np.any(c.values != 0)]
    sizes = [column for column in named if not np.any(column.values < 0)]
    spreads = [column for column in named if column in sizes or _BAND.search(column.heading.name)]
    roles = {column.role for column in signals if column not in spreads}

    def has_mean(column: TableColumn) -> bool:
        return bool(roles if column.role is Role.UNKNOWN else roles & {column.role, Role.UNKNOWN})

    if alone := [c for c in with_role(sizes, Role.VOLTAGE) if not has_mean(c)]:
        raise FactoryError(
            f"{table.path}: {alone[0]} is a spread by its heading, and no trace is beside it. "
            "Add the column of the mean, or head this one 'V (mV)' if it is the trace."
        )
    return [replace(c, role=Role.OTHER) if c in spreads and has_mean(c) else c for c in columns]


def _settle_doubtful_signals(columns: list[TableColumn]) -> list[TableColumn]:
    """Decide by the values where a heading such as "-50 pA" or "cell_A" is ambiguous."""
    voltages = with_role(columns, Role.VOLTAGE)
    has_cell = any(not _FIELD_POTENTIAL.match(c.heading.name) for c in voltages)

    def settle(column: TableColumn) -> TableColumn:
        heading, values = column.heading, column.values
        if column.role is Role.VOLTAGE and has_cell and _FIELD_POTENTIAL.match(heading.name):
            return replace(column, role=Role.OTHER)
        if column.role is Role.OTHER and _SPREAD.search(heading.name):
            return column
        if column.role is Role.OTHER and not column.units and units_of_resting_voltage(values):
            return replace(column, role=Role.UNKNOWN)  # "low temp" names a sweep
        if column.role not in (Role.UNKNOWN, Role.CURRENT) or len(column.units) > 1:
            return column
        rests = units_of_resting_voltage(values) is not None
        if column.units:
            is_a_name = heading.named is not Role.CURRENT and rests
            return replace(column, role=Role.UNKNOWN, units="") if is_a_name else column
        if heading.step:
            is_named_current = column.role is Role.CURRENT and bool(voltages)
            if (rests or values[0] < -30) and not is_stepwise(values) and not is_named_current:
                return replace(column, role=Role.VOLTAGE)
            return replace(column, role=Role.CURRENT, units=_units_of_step(heading.step, values))
        if re.fullmatch(r"stim|stimulus|command|cmd|input|injected|inj", heading.name):
            return replace(column, role=Role.CURRENT)
        return column

    return [settle(column) for column in columns]


def _units_of_step(step: tuple[float, str], values: np.ndarray) -> str:
    """Return the units of a current that is headed by its size. "100 pA" may head nA."""
    size, units = step
    peak = np.nanmax(np.abs(values), initial=0)
    size_na = abs(size) * FACTORS[Role.CURRENT][units.lower()]
    for other in ("pA", "nA", "A"):
        if 0.5 * size_na < peak * FACTORS[Role.CURRENT][other.lower()] < 2 * size_na:
            return other
    return units


def _refuse_unlike_voltages(
    table: RawTable, unknown: list[TableColumn], known: list[TableColumn]
) -> None:
    """A current that holds at -50 pA has the size of a voltage, but not its smoothness."""
    if not unknown or len(unknown + known) < 2:
        return
    smooth = [c for c in unknown + known if not is_stepwise(c.values) and np.ptp(c.values) != 0]
    if not smooth:
        return
    least_noise = min(noise_of(column.values) for column in smooth)
    for column in unknown:
        if column in smooth:
            is_unlike = noise_of(column.values) > max(2, 5 * least_noise)
        else:
            first = column.values[0]
            starts_alike = any(abs(first - c.values[0]) <= 0.1 * abs(first) for c in smooth)
            is_unlike = bool(column.values.any()) and not starts_alike
        if is_unlike:
            raise FactoryError(
                f"{table.path}: {column} does not say what it holds, and looks more like a "
                "current than a voltage. Head each column with its units, as in 'V (mV)' and "
                "'I (pA)', or remove it."
            )
