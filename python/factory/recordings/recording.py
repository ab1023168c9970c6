"""What every reader returns."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from factory.signals.units import TO_MV, TO_NA
from factory.support.errors import FactoryError, listing, suggest


@dataclass(frozen=True)
class Hints:
    """What a file may not say, and which part of it is wanted."""

    sweeps: tuple[int, ...] = ()  # counted from 0; by default all
    channel: int | None = None  # by default the first with a voltage
    units: str | None = None  # of the voltage, overriding the file's
    dt_ms: float | None = None
    junction_mv: float = 0.0
    extracellular: bool = False  # a field potential, with a sweep for each channel
    imaging: bool = False  # perhaps ΔF/F: any units but a current's will do, and frames may be slow

    def __post_init__(self) -> None:
        if self.units and self.units.lower() not in TO_MV:
            raise FactoryError(
                f"--units: '{self.units}' is unknown. {suggest(self.units, ['mV', 'V', 'uV'])}"
            )
        if self.dt_ms is not None and not 0 < self.dt_ms < math.inf:
            raise FactoryError(f"--dt must be a positive number of ms, but is {self.dt_ms}.")
        if not abs(self.junction_mv) <= 200:
            raise FactoryError(
                f"--junction-potential is in mV, and {self.junction_mv} is too much."
            )

    def to_mv(self, units: str) -> float | None:
        """The factor for values that the file says are in `units`; None if they are no voltage."""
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


@dataclass(frozen=True)
class Sweep:
    number: int
    dt_ms: float
    voltage_mv: np.ndarray | None
    current_na: np.ndarray | None = None  # injected, where the file has it
    t0_ms: float = 0.0

    @property
    def time_ms(self) -> np.ndarray:
        values = self.current_na if self.voltage_mv is None else self.voltage_mv
        return self.t0_ms + self.dt_ms * np.arange(np.size(values))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Recording:
    path: Path
    sweeps: list[Sweep]
    notes: list[str] = field(default_factory=list)  # what was assumed or changed in reading it
    channels: int = 1  # in the file, of which the sweeps are one

    def only(self, numbers: tuple[int, ...]) -> "Recording":
        known = {sweep.number: sweep for sweep in self.sweeps}
        if absent := [number for number in numbers if number not in known]:
            raise FactoryError(
                f"{self.path} has no sweep {listing(absent)}: they are 0 to {max(known)}."
            )
        return replace(self, sweeps=[known[number] for number in numbers])


def unknown_units(path: Path, units: str) -> FactoryError:
    said = f"'{units}'" if units else "not stated, and the values do not settle it"
    return FactoryError(f"{path}: the units are unknown ({said}). Give --units mV, or V.")
