"""Sweeps and recordings, and the hints for reading them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from factory.signals.units import TO_MV, TO_NA
from factory.support.arguments import each, number, optional, positive_number, text, whole_number
from factory.support.errors import FactoryError, listing, suggest
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLAMPS = ("current", "voltage")
# A command is cleaned, and compared with others, as if it were the current into 100 MΩ.
COMMAND_NA_PER_MV = 0.01


@dataclass(frozen=True)
class Hints:
    """What a file may not say, and which part of it is wanted."""

    sweeps: tuple[int, ...] = ()  # by the file's own numbers, or else from 0; by default all
    channel: int | None = None  # by default the one that holds the cell's voltage
    units: str | None = None  # of the voltage, overriding the file's
    dt_ms: float | None = None
    junction_mv: float = 0.0
    extracellular: bool = False  # a field potential, with a sweep for each channel
    imaging: bool = False  # perhaps ΔF/F: any units but a current's will do, and frames may be slow
    clamp: str = "current"  # sweeps of the other are passed over
    holding_mv: float | None = None  # to add to a voltage command

    @classmethod
    def of(
        cls,
        sweeps: Any = (),
        channel: Any = None,
        units: Any = None,
        dt: Any = None,
        junction_potential: Any = 0.0,
        clamp: Any = "current",
        holding: Any = None,
    ) -> "Hints":
        """Check and convert the arguments of `read_recording`."""
        return cls(
            () if sweeps is None else tuple(each(whole_number, sweeps, "sweeps")),
            optional(whole_number, channel, "channel"),
            optional(text, units, "units"),
            optional(positive_number, dt, "dt"),
            number(junction_potential, "junction_potential"),
            clamp=text(clamp, "clamp"),
            holding_mv=optional(number, holding, "holding"),
        )

    def __post_init__(self) -> None:
        if self.units and self.units.lower() not in TO_MV:
            raise FactoryError(
                f"`units=`: '{self.units}' is unknown. {suggest(self.units, ['mV', 'V', 'uV'])}"
            )
        if self.dt_ms is not None and not 0 < self.dt_ms < math.inf:
            raise FactoryError(f"`dt=` must be a positive number of ms, but is {self.dt_ms}.")
        if not abs(self.junction_mv) <= 200:
            raise FactoryError(
                f"`junction_potential=` is in mV, and {self.junction_mv} is too much."
            )

        if self.clamp not in CLAMPS:
            raise FactoryError(f"`clamp=`: '{self.clamp}' is unknown. Give current or voltage.")
        if self.holding_mv is not None and not self.voltage_clamp:
            raise FactoryError("`holding=` applies only to voltage clamp. Leave it out.")
        if not abs(self.holding_mv or 0) <= 200:
            raise FactoryError(f"`holding=` is in mV, and {self.holding_mv} is too much.")

    @property
    def voltage_clamp(self) -> bool:
        return self.clamp == "voltage"

    @property
    def intracellular(self) -> bool:
        return not (self.extracellular or self.imaging)

    @property
    def is_current_clamp(self) -> bool:
        """Whether the voltage is a cell's own, and so has a size and a shape to be known by."""
        return self.intracellular and not self.voltage_clamp

    def to_mv(self, units: str) -> float | None:
        """Return the factor from a file's `units` to mV, or None if they are no voltage."""
        units = (self.units or units).strip().lower()
        return TO_MV.get(units, 1.0 if self.imaging and units not in TO_NA else None)

    def pick_channel(self, path: Path, voltages: list[bool]) -> int:
        if self.channel is None:
            return voltages.index(True) if any(voltages) else 0
        if not 0 <= self.channel < len(voltages):
            raise FactoryError(
                f"{path} has no channel {self.channel}: the last is {len(voltages) - 1}."
            )
        return self.channel


@dataclass(frozen=True, eq=False)
class Sweep:
    """One trace of a cell's voltage, with the current that was injected.

    In voltage clamp, the current is what was measured, and the voltage is the command.

    Args:
        number: The file's own number for the sweep; where it has none, counted from 0.
        dt_ms: The sampling interval.
        voltage_mv: (samples). None for a command that is not known.
        current_na: (samples), as the file has it, or None.
        t0_ms: The time of the first sample.
        name: Unique in a recording, such as "IDrest 312". Reading fills it in.
        protocol: Such as "IDrest" or "step 100-600 ms". Reading fills it in.
        path: The file of the voltage, if there is one.
        clamp: "current" or "voltage".

    Examples:
        >>> factory.Sweep(0, 0.1, np.full(5000, -70.0), np.zeros(5000)).duration_ms
        500.0
    """

    number: int
    dt_ms: float
    voltage_mv: np.ndarray | None = field(repr=False)
    current_na: np.ndarray | None = field(default=None, repr=False)
    t0_ms: float = 0.0
    name: str = ""
    protocol: str = ""
    path: Path | None = None
    clamp: str = "current"

    @property
    def samples(self) -> int:
        values = self.current_na if self.voltage_mv is None else self.voltage_mv
        return 0 if values is None else len(values)

    @property
    def duration_ms(self) -> float:
        return self.samples * self.dt_ms

    @property
    def time_ms(self) -> np.ndarray:
        return self.t0_ms + self.dt_ms * np.arange(self.samples)

    @property
    def place(self) -> str:
        """How a message names the sweep."""
        return f"{self.path}, sweep {self.number}" if self.path else f"sweep {self.number}"

    @cached_property
    def stimulus_na(self) -> np.ndarray:
        """The current without the amplifier's noise and the cell's own spikes: (samples)."""
        # SciPy's filters are slow to import, and every recipe imports this module.
        from factory.recordings.cleaning.current import clean_current

        if self.current_na is None or self.clamp == "voltage":
            raise FactoryError(f"{self.place} has no injected current.")
        return clean_current(self.current_na, self.dt_ms, self.voltage_mv)

    @cached_property
    def command_mv(self) -> np.ndarray:
        """A voltage clamp's command, without the noise of a monitor: (samples)."""
        from factory.recordings.cleaning.current import clean_current

        if self.voltage_mv is None or self.clamp != "voltage":
            raise FactoryError(f"{self.place} has no voltage command.")
        as_na = COMMAND_NA_PER_MV * self.voltage_mv
        cleaned_na = clean_current(as_na, self.dt_ms)
        return (
            self.voltage_mv if np.array_equal(cleaned_na, as_na) else cleaned_na / COMMAND_NA_PER_MV
        )

    @property
    def response(self) -> np.ndarray:
        """What was measured: the voltage, or in voltage clamp the current."""
        return np.asarray(self.current_na if self.clamp == "voltage" else self.voltage_mv)

    @property
    def stimulus(self) -> np.ndarray:
        """What was imposed, cleaned: `stimulus_na`, or in voltage clamp `command_mv`."""
        return self.command_mv if self.clamp == "voltage" else self.stimulus_na

    @property
    def has_stimulus(self) -> bool:
        return (self.voltage_mv if self.clamp == "voltage" else self.current_na) is not None

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the response and the stimulus.

        Examples:
            >>> factory.read_recording("cell.csv")[0].plot().savefig("sweep.png")
        """
        return Recording(self.path, [self]).plot()


@dataclass(frozen=True)
class Recording(Sequence[Sweep], Tabular):
    """The sweeps of one cell, as a sequence."""

    path: Path | None  # the file, or the folder of the files; None for arrays
    sweeps: list[Sweep]
    notes: list[str] = field(default_factory=list)  # what was assumed or changed in reading it
    channels: int = 1  # in the file, of which the sweeps are one
    junction_mv: float = 0.0  # already subtracted from the voltages
    stored_units: str = ""  # of the voltage in a single file, if it states them
    recorded_at: datetime | None = None  # if a single file states it

    def __len__(self) -> int:
        return len(self.sweeps)

    def __iter__(self) -> Iterator[Sweep]:
        return iter(self.sweeps)

    @overload
    def __getitem__(self, index: int) -> Sweep: ...
    @overload
    def __getitem__(self, index: slice) -> "Recording": ...
    def __getitem__(self, index: int | slice) -> "Sweep | Recording":
        if isinstance(index, slice):
            return replace(self, sweeps=self.sweeps[index])
        return self.sweeps[index]

    @property
    def label(self) -> str:
        """How a message names the recording."""
        return str(self.path or "The recording")

    def table(self) -> Columns:
        """Return a row for each sample: "sweep" (its name), "time_ms", "voltage_mV", "current_nA".

        Examples:
            >>> factory.read_recording("cell.csv").table()["voltage_mV"].shape
            (5000,)
        """

        def joined(arrays: Sequence[np.ndarray | None]) -> np.ndarray:
            pairs = zip(self.sweeps, arrays, strict=True)
            parts = [np.full(s.samples, np.nan) if own is None else own for s, own in pairs]
            return np.concatenate([np.zeros(0), *parts])

        return {
            "sweep": np.repeat([sweep.name for sweep in self], [sweep.samples for sweep in self]),
            "time_ms": joined([sweep.time_ms for sweep in self]),
            "voltage_mV": joined([sweep.voltage_mv for sweep in self]),
            "current_nA": joined([sweep.current_na for sweep in self]),
        }

    def plot(self) -> "Figure":
        """Draw each protocol's responses, and its stimuli in grey under the cleaned ones.

        Examples:
            >>> factory.read_recording("cell.csv").plot().savefig("cell.png")
        """
        from matplotlib import colormaps

        from factory.support.figures import MOST_PANELS, label, panels

        if not self.sweeps:
            raise FactoryError(f"{self.label} has no sweeps to draw.")
        is_clamped = self[0].clamp == "voltage"
        labels = (
            ("current (nA)", "command (mV)") if is_clamped else ("voltage (mV)", "current (nA)")
        )
        protocols = list(dict.fromkeys(sweep.protocol for sweep in self))[:MOST_PANELS]
        columns = 2 if any(sweep.has_stimulus for sweep in self) else 1
        figure, axes = panels(len(protocols) * columns, columns, (12 / columns, 3))
        for row, protocol in enumerate(protocols):
            sweeps = [sweep for sweep in self if sweep.protocol == protocol]
            responses, stimuli = axes[row * columns], axes[row * columns + columns - 1]
            colours = colormaps["viridis"](np.linspace(0, 0.9, len(sweeps)))
            for sweep, colour in zip(sweeps, colours, strict=True):
                time_ms, name = sweep.time_ms, label(sweep.name)
                responses.plot(time_ms, sweep.response, color=colour, linewidth=0.7, label=name)
                if sweep.has_stimulus:
                    stored = np.asarray(sweep.voltage_mv if is_clamped else sweep.current_na)
                    stimuli.plot(time_ms, stored, color="0.85", linewidth=0.5, zorder=1)
                    stimuli.plot(time_ms, sweep.stimulus, color=colour, linewidth=0.9)
            stimuli.set(xlabel="time (ms)", ylabel=labels[1])
            responses.set(xlabel="time (ms)", ylabel=labels[0], title=label(protocol))
        if len(protocols) == 1 and len(self) <= MOST_PANELS:
            entries = axes[0].get_legend_handles_labels()
            figure.legend(*entries, loc="outside right upper", fontsize=8, frameon=False)
        return figure

    def only(self, numbers: Sequence[int]) -> "Recording":
        """Return the sweeps with these numbers, in this order. Several files may each have one."""
        known = sorted({sweep.number for sweep in self.sweeps})
        if absent := [number for number in numbers if number not in known]:
            has_gaps = known[-1] - known[0] >= len(known)
            present = listing(known, 12) if has_gaps else f"{known[0]} to {known[-1]}"
            raise FactoryError(f"{self.label} has no sweep {listing(absent)}: they are {present}.")
        chosen = [sweep for number in numbers for sweep in self.sweeps if sweep.number == number]
        return replace(self, sweeps=chosen)


def unknown_units(place: Path | str, units: str, give: str = "Give") -> FactoryError:
    said = f"'{units}'" if units else "not stated, and the values do not settle it"
    return FactoryError(f'{place}: the units are unknown ({said}). {give} `units="mV"`, or V.')
