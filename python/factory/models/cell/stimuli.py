"""Currents and voltage commands: their recipe keys, and their values at each step."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    ValidationInfo,
    model_validator,
)

from factory.recipe.schema import InputPath, Name, Table
from factory.recordings import READERS, Hints, Sweep, read_file
from factory.recordings.current_table import Request, Stimuli, read_commands, read_currents
from factory.recordings.text import read_text_table
from factory.recordings.voltage_clamp import shows_voltage_clamp
from factory.signals.stimuli import Waveform, samples_before
from factory.support.errors import FactoryError, suggest
from factory.support.progress import log

# What cleaning must take out of a current, as RMS or at its peak, to be worth a warning.
_EVIDENT_NOISE_NA, _EVIDENT_SPIKE_NA = 0.002, 0.05
_EVIDENT_NOISE_MV = 0.05
# A command that begins below the first holds the cell by itself. No cell is held below the second.
_HOLDS_MV, _LOWEST_HOLDING_MV = -30.0, -125.0
_MOST_SAMPLES_EXAMINED = 2_000_000  # beyond this, the warning would cost seconds


class _Stimulus(Table):
    name: Name | None = None
    site: str = "soma"
    clamp: Literal["current", "voltage"] = "current"  # in voltage clamp, every nA below is a mV
    scale: float = 1.0
    offset: float = 0.0  # nA, added after scaling

    def command(self, dt_ms: float, samples: int) -> np.ndarray:
        return self.scale * self._shape(dt_ms, samples) + self.offset

    def holding(self, command: np.ndarray) -> float:
        """What the cell settles at, before this command."""
        return self.offset if self.clamp == "voltage" else float(command[0])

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
    """A column of currents or voltages, with or without times; or a recorded sweep's stimulus."""

    kind: Literal["file"] = "file"
    file: InputPath
    dt: PositiveFloat | None = None  # ms between the file's samples
    sweep: NonNegativeInt | None = None
    clean: bool = False  # take a measured current's noise, and the cell's own spikes, out of it

    _drives_in_na: bool = True

    def duration_ms(self, dt_ms: float) -> float:
        return self._waveform(dt_ms).duration_ms

    def holding(self, command: np.ndarray) -> float:
        return float(command[0])

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        waveform = self._waveform(dt_ms)
        if self.clamp == "current":
            return waveform.at_steps(dt_ms, samples)
        # After its end a command keeps its last value, since 0 mV would be a large step.
        last_mv = waveform.values[-1]
        return (
            replace(waveform, values=waveform.values - last_mv).at_steps(dt_ms, samples) + last_mv
        )

    def _waveform(self, dt_ms: float) -> Waveform:
        if dt_ms not in self._waveforms:
            sweep, has_times = self._sweep
            if not has_times:
                sweep = replace(sweep, dt_ms=self.dt or dt_ms)
            elif self.dt and not math.isclose(self.dt, sweep.dt_ms, rel_tol=1e-3):
                raise FactoryError(
                    f"stimulus.dt is {self.dt:g} ms, but the times in {self.file} are "
                    f"{sweep.dt_ms:g} ms apart. Remove stimulus.dt, or head the column with its "
                    "units, as in 'time (s)'."
                )
            values = self._command_mv(sweep) if self.clamp == "voltage" else self._current_na(sweep)
            self._waveforms[dt_ms] = Waveform(values, self.dt or sweep.dt_ms)
        return self._waveforms[dt_ms]

    @cached_property
    def _waveforms(self) -> dict[float, Waveform]:
        """By the recipe's dt, so that a file is read, cleaned and commented on only once."""
        return {}

    def _command_mv(self, sweep: Sweep) -> np.ndarray:
        command_mv = np.asarray(sweep.voltage_mv)
        if shows_voltage_clamp(sweep):
            cleaned_mv = replace(sweep, clamp="voltage").command_mv
            if self.clean:
                command_mv = cleaned_mv
            elif (noise_mv := np.std(command_mv - cleaned_mv)) > _EVIDENT_NOISE_MV:
                log.warning(
                    f"{self.file}: the command seems to hold {noise_mv:.2g} mV RMS of noise, and "
                    "the model gets that too. Set stimulus.clean = true to take it out."
                )
        else:
            log.warning(f"{self.file} is in current clamp. The cell's own voltage is the command.")
        first_mv = self.scale * command_mv[0]
        if self.offset and first_mv < _HOLDS_MV:
            problem = (
                f"{self.file} begins at {first_mv:.3g} mV, and stimulus.offset adds "
                f"{self.offset:g} mV. If the file has the holding voltage, set stimulus.offset = 0."
            )
            if first_mv + self.offset < _LOWEST_HOLDING_MV:
                raise FactoryError(problem)
            log.warning(problem)
        return command_mv

    def _current_na(self, sweep: Sweep) -> np.ndarray:
        if self.clean:
            return sweep.stimulus_na
        current_na = np.asarray(sweep.current_na)
        if self._drives_in_na and len(current_na) <= _MOST_SAMPLES_EXAMINED:
            excess_na = current_na - sweep.stimulus_na
            rms_na, peak_na = np.sqrt(np.mean(excess_na**2)), np.abs(excess_na).max()
            if rms_na > _EVIDENT_NOISE_NA or peak_na > _EVIDENT_SPIKE_NA:
                log.warning(
                    f"{self.file}: the current seems to hold an amplifier's noise or the cell's "
                    f"own spikes ({1000 * rms_na:.3g} pA RMS, up to {1000 * peak_na:.3g} pA), and "
                    "the model gets those too. Set stimulus.clean = true to take them out."
                )
        return current_na

    @cached_property
    def _sweep(self) -> tuple[Sweep, bool]:
        """And whether the file gives its times."""
        chosen = () if self.sweep is None else (self.sweep,)
        if READERS.get(self.file.suffix.lower(), read_text_table) is read_text_table:
            read = read_commands if self.clamp == "voltage" else read_currents
            found = read(self.file, Request(self.dt, self.scale, self._drives_in_na))
            recording = found.recording.only(chosen) if chosen else found.recording
        else:
            hints = Hints(chosen, dt_ms=self.dt, clamp=self.clamp)
            found = Stimuli(recording := read_file(self.file, hints))
        sweep, *others = recording.sweeps
        if not all(self._plays_alike(sweep, other) for other in others):
            raise FactoryError(
                f"{self.file} has {len(others) + 1} sweeps. Choose with stimulus.sweeps, such as "
                "[0, 4]; `factory inspect` lists them."
            )
        if (values := self._played(sweep)) is None or not np.isfinite(values).all():
            what = "voltage command" if self.clamp == "voltage" else "injected current"
            raise FactoryError(
                f"{self.file}, sweep {sweep.number} holds no {what}, or one with NaN. "
                "Give it as a step, or in a file of its own."
            )
        for note in recording.notes:
            log.info(f"{self.file}: {note}")
        for warning in found.warnings:
            log.warning(f"{self.file}: {warning}")
        return sweep, found.has_times

    def _played(self, sweep: Sweep) -> np.ndarray | None:
        return sweep.voltage_mv if self.clamp == "voltage" else sweep.current_na

    def _plays_alike(self, one: Sweep, other: Sweep) -> bool:
        ours, theirs = self._played(one), self._played(other)
        if ours is None or theirs is None:
            return False
        return np.array_equal(one.dt_ms, other.dt_ms, equal_nan=True) and np.array_equal(
            ours, theirs
        )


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


def _for_its_cell(stimulus: _Stimulus, info: ValidationInfo) -> _Stimulus:
    """The input of Izhikevich's model is in mV/ms, so no size of it is absurd as a current."""
    cell = (info.data or {}).get("cell")
    if isinstance(stimulus, File) and cell is not None and cell.kind == "izhikevich":
        stimulus._drives_in_na = False
    return stimulus


Stimulus = Annotated[
    Chirp | Step | Ramp | Noise | File,
    Field(discriminator="kind"),
    BeforeValidator(_with_kind),
    AfterValidator(_for_its_cell),
]
