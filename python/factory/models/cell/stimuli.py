"""Injected currents: their recipe keys, and their values on the simulation's time grid."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

from factory.recipe.schema import InputPath, Name, Table
from factory.recordings import ACQUISITION_FORMATS, Hints, read_file
from factory.signals.stimuli import Waveform, samples_before
from factory.signals.units import TO_MS, TO_NA, time_first, units_of
from factory.support.errors import FactoryError, suggest
from factory.support.tables import read_numbers


class _Stimulus(Table):
    name: Name | None = None
    site: str = "soma"
    scale: float = 1.0
    offset: float = 0.0  # nA, added after scaling

    def current_na(self, dt_ms: float, samples: int) -> np.ndarray:
        return self.scale * self._shape(dt_ms, samples) + self.offset

    def duration_ms(self, dt_ms: float) -> float | None:
        """The length that the stimulus has of itself, if any."""
        return None

    @abstractmethod
    def _shape(self, dt_ms: float, samples: int) -> np.ndarray: ...


class Chirp(_Stimulus):
    """The 460 ms stimulus of Ben-Shalom et al. (2019): a chirp between two hyperpolarisations."""

    kind: Literal["chirp"]

    def duration_ms(self, dt_ms: float) -> float:
        return 460.0

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        values = np.zeros(23_000)
        values[200:6000] = values[17_000:22_800] = -1
        values[6000:6500] = np.linspace(0, 0.75, 500)
        s = 0.02 * np.arange(500, 6668)  # ms since the ramp began
        phase = 0.0035 * np.pi * s**2 - 0.05943893301 * s - 0.00943231779
        values[6500:12_668] = 0.4886567529 + (0.4402057437 + 0.01071581655 * s) * np.sin(phase)
        return Waveform(values, 0.02).at_steps(dt_ms, samples)


class _Pulse(_Stimulus):
    """A stimulus that is on from `start` to `stop`, by default to the end of the run."""

    start: NonNegativeFloat = 0.0  # ms
    stop: PositiveFloat | None = None  # ms

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop ({self.stop:g} ms) must come after start ({self.start:g} ms)")
        return self

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        first = samples_before(self.start, dt_ms)
        stop = samples if self.stop is None else samples_before(self.stop, dt_ms)
        values = np.zeros(samples)
        on = values[first:stop]
        on[:] = self._while_on(np.arange(len(on)) * dt_ms, max(stop - first, 1) * dt_ms)
        return values

    @abstractmethod
    def _while_on(self, time_ms: np.ndarray, length_ms: float) -> np.ndarray: ...


class Step(_Pulse):
    kind: Literal["step"]
    amplitude: float  # nA

    def _while_on(self, time_ms: np.ndarray, length_ms: float) -> np.ndarray:
        return np.full(len(time_ms), self.amplitude)


class Ramp(_Pulse):
    kind: Literal["ramp"]
    amplitude: float  # nA, reached at `stop`

    def _while_on(self, time_ms: np.ndarray, length_ms: float) -> np.ndarray:
        return self.amplitude * time_ms / length_ms


class Noise(_Pulse):
    """An Ornstein-Uhlenbeck current. Every row gets the same one, whatever the time step."""

    kind: Literal["noise"]
    mean: float = 0.0  # nA
    std: NonNegativeFloat  # nA
    tau: PositiveFloat = 3.0  # ms
    seed: Annotated[NonNegativeInt, Field(lt=2**32)] = 0

    def _while_on(self, time_ms: np.ndarray, length_ms: float) -> np.ndarray:
        interval_ms = 0.025
        index = (time_ms / interval_ms + 1e-6).astype(np.int64)
        # The legacy generator is the one whose normal deviates NumPy promises never to change.
        values = np.random.RandomState(self.seed).standard_normal(index.max(initial=0) + 1).tolist()
        memory = math.exp(-interval_ms / self.tau)
        novelty = math.sqrt(1 - memory**2)
        for i in range(1, len(values)):
            values[i] = memory * values[i - 1] + novelty * values[i]
        return self.mean + self.std * np.array(values)[index]


class File(_Stimulus):
    """A column of currents, with or without times; or the current of a recorded sweep."""

    kind: Literal["file"] = "file"
    file: InputPath
    dt: PositiveFloat | None = None  # ms between the file's samples
    sweep: NonNegativeInt | None = None

    def duration_ms(self, dt_ms: float) -> float:
        return self._waveform(dt_ms).duration_ms

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        return self._waveform(dt_ms).at_steps(dt_ms, samples)

    def _waveform(self, dt_ms: float) -> Waveform:
        current_na, own_dt_ms = self._columns
        if self.dt and own_dt_ms and not math.isclose(self.dt, own_dt_ms, rel_tol=1e-3):
            raise FactoryError(
                f"stimulus.dt is {self.dt:g} ms, but the times in {self.file} are {own_dt_ms:g} ms "
                "apart. Remove stimulus.dt, or head the column with its units, as in 'time (s)'."
            )
        return Waveform(current_na, self.dt or own_dt_ms or dt_ms)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, float | None]:
        if self.file.suffix.lower() in ACQUISITION_FORMATS or self.sweep is not None:
            return self._recorded()
        table = time_first(read_numbers(self.file))
        rows, columns = table.values.shape
        if columns > 2 or rows < 2:
            raise FactoryError(
                f"{self.file} has {rows} rows and {columns} columns. A stimulus has one sample on "
                "each line: a current (nA), or a time (ms) and a current, with decimal points."
            )
        headings = table.header or [""] * columns
        current_na = table.values[:, -1] * self._unit(headings[-1], TO_NA)
        if columns == 1:
            return current_na, None
        time_ms = table.values[:, 0] * self._unit(headings[0], TO_MS)
        steps_ms = np.diff(time_ms)
        usual_ms = float(np.median(steps_ms))
        uneven = np.abs(steps_ms - usual_ms) >= 0.25 * usual_ms
        if uneven.any():
            raise FactoryError(
                f"{self.file}, line {table.lines[uneven.argmax() + 1]}: the first of two columns "
                "must be times that rise evenly. If this is one column with decimal commas, "
                "save it with decimal points."
            )
        return current_na, float(f"{steps_ms.mean():.9g}")

    def _recorded(self) -> tuple[np.ndarray, float]:
        chosen = () if self.sweep is None else (self.sweep,)
        sweep, *others = read_file(self.file, Hints(chosen, dt_ms=self.dt)).sweeps
        if others:
            raise FactoryError(
                f"{self.file} has {len(others) + 1} sweeps. Choose with stimulus.sweeps, such as "
                "[0, 4]; `factory inspect` lists them."
            )
        if sweep.current_na is None or not np.isfinite(sweep.current_na).all():
            raise FactoryError(
                f"{self.file}, sweep {sweep.number} holds no injected current, or one with NaN. "
                "Give the current as a step, or in a file of its own."
            )
        return sweep.current_na, sweep.dt_ms

    def _unit(self, heading: str, factors: dict[str, float]) -> float:
        if not (units := units_of(heading)):
            return 1.0
        if units.lower() not in factors:
            raise FactoryError(
                f"{self.file}: the column '{heading}' has units that do not fit. "
                "Use pA, nA, uA or A for the current, and us, ms or s for the time."
            )
        return factors[units.lower()]


def one_for_each_sweep(stimuli: Any) -> Any:
    """A table with a list of `sweeps` stands for a stimulus from each."""
    expanded = []
    for keys in stimuli if isinstance(stimuli, list) else [stimuli]:
        if not (isinstance(keys, dict) and "sweeps" in keys):
            expanded.append(keys)
            continue
        rest = {key: value for key, value in keys.items() if key != "sweeps"}
        numbers = keys["sweeps"] if isinstance(keys["sweeps"], list) else [keys["sweeps"]]
        expanded += [
            rest | {"sweep": n, "name": f"{keys.get('name', 'sweep')}{n}"} for n in numbers
        ]
    return expanded


def _with_kind(keys: Any) -> Any:
    if not isinstance(keys, dict):
        return keys
    kinds = ("chirp", "step", "ramp", "noise", "file")
    if "kind" not in keys and "file" not in keys:
        raise ValueError(f"give a file, or a kind: {', '.join(kinds)}")
    keys = {"kind": "file"} | keys
    if keys["kind"] not in kinds:
        raise ValueError(f"unknown kind '{keys['kind']}'. {suggest(str(keys['kind']), kinds)}")
    if "file" in keys and keys["kind"] != "file":
        raise ValueError(f'file and kind = "{keys["kind"]}" both give the current: remove one')
    return keys


Stimulus = Annotated[
    Chirp | Step | Ramp | Noise | File, Field(discriminator="kind"), BeforeValidator(_with_kind)
]
