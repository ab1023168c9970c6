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

from factory.recipe.schema import InputPath, Name, Table, as_list
from factory.recordings import READERS, Hints, Sweep, read_file
from factory.recordings.checks.voltage_clamp import shows_voltage_clamp
from factory.recordings.formats.registry import ACQUISITION_FORMATS, read_text_table
from factory.recordings.stimulus_table import Stimuli, StimulusKeys, read_stimuli
from factory.signals.stimuli import Waveform, in_steps
from factory.support.errors import FactoryError, suggest
from factory.support.progress import log

# What cleaning must take out of a current, as RMS or at its peak, to be worth doing.
_EVIDENT_NOISE_NA, _EVIDENT_SPIKE_NA = 0.002, 0.05
_EVIDENT_NOISE_MV = 0.05
# A command that begins below the first holds the cell by itself. No cell is held below the second.
_HOLDS_MV, _LOWEST_HOLDING_MV = -30.0, -125.0
# Read at the start of each step, a ramp of this many steps is within 1 % of its charge.
_LONG_RAMP_STEPS = 100
_AVERAGED, _CLEANED = "averaged over each step", "cleaned"


class _BaseStimulus(Table):
    name: Name | None = None
    site: str = "soma"
    clamp: Literal["current", "voltage"] = "current"  # in voltage clamp, every nA below is a mV
    scale: float = 1.0
    offset: float = 0.0  # nA, added after scaling

    _stored: np.ndarray | None = None

    def command(self, dt_ms: float, samples: int) -> np.ndarray:
        if self._stored is not None:
            return self._stored[:samples]
        return self.scale * self._shape(dt_ms, samples) + self.offset

    def holding(self, command: np.ndarray) -> float:
        """Return what the cell settles at, before this command."""
        return self.offset if self.clamp == "voltage" else float(command[0])

    def duration_ms(self, dt_ms: float) -> float | None:
        """Return the length that the stimulus has of itself, if any."""
        return self._own_ms() if self._stored is None else len(self._stored) * dt_ms

    def treatments(self, dt_ms: float, samples: int) -> list[str]:
        """Name what is done to the stimulus beyond reading it at each step.

        These are part of a dataset's identity, so that rows made without them are not mixed in.
        """
        return self._treatments(dt_ms, samples) if self._stored is None else []

    def as_stored(self, command: np.ndarray) -> Self:
        """Return a copy that plays the samples that a dataset stored, whatever its keys give."""
        copy = self.model_copy()
        copy._stored = np.asarray(command, float)
        return copy

    def _own_ms(self) -> float | None:
        return None

    def _treatments(self, dt_ms: float, samples: int) -> list[str]:
        return []

    @abstractmethod
    def _shape(self, dt_ms: float, samples: int) -> np.ndarray: ...


class Chirp(_BaseStimulus):
    """The 460 ms stimulus of Ben-Shalom et al. (2019): a chirp between two hyperpolarisations."""

    kind: Literal["chirp"]

    def _own_ms(self) -> float:
        return 460.0

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        values = np.zeros(23_000)
        values[200:6000] = values[17_000:22_800] = -1
        values[6000:6500] = np.linspace(0, 0.75, 500)
        s = 0.02 * np.arange(500, 6668)  # ms since the ramp began
        phase = 0.0035 * np.pi * s**2 - 0.05943893301 * s - 0.00943231779
        values[6500:12_668] = 0.4886567529 + (0.4402057437 + 0.01071581655 * s) * np.sin(phase)
        return Waveform(values, 0.02).at_midpoints(dt_ms, samples)


class _Pulse(_BaseStimulus):
    """A stimulus that is on from `start` to `stop`, by default to the end of the run."""

    start: NonNegativeFloat = 0.0  # ms
    stop: PositiveFloat | None = None  # ms

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop ({self.stop:g} ms) must come after start ({self.start:g} ms)")
        return self

    def holding(self, command: np.ndarray) -> float:
        return self.offset if self.start else super().holding(command)

    def _ends(self, dt_ms: float, samples: int) -> tuple[float, float]:
        """Return when it begins and ends, in steps and their fractions."""
        start, stop = in_steps([self.start, self.stop or samples * dt_ms], dt_ms).tolist()
        return start, stop

    def _treatments(self, dt_ms: float, samples: int) -> list[str]:
        is_on_the_grid = all(end.is_integer() for end in self._ends(dt_ms, samples))
        return [] if is_on_the_grid else [_AVERAGED]

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        """A step that the pulse covers in part gets that part of it, which keeps the charge."""
        start, stop = self._ends(dt_ms, samples)
        edges = np.arange(samples + 1.0).clip(start, max(start, stop)) - start
        shares, values = np.diff(edges), np.zeros(samples)
        on = shares > 0
        times = self._times(edges, dt_ms, samples)[on]
        values[on] = shares[on] * self._while_on(times * dt_ms, (stop - start) * dt_ms)
        return values

    def _times(self, edges: np.ndarray, dt_ms: float, samples: int) -> np.ndarray:
        """Return where to read the pulse for each step. Both count steps since it began."""
        return edges[:-1]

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

    def _treatments(self, dt_ms: float, samples: int) -> list[str]:
        start, stop = self._ends(dt_ms, samples)
        is_brief = stop - start < _LONG_RAMP_STEPS
        return [_AVERAGED] if is_brief else super()._treatments(dt_ms, samples)

    def _times(self, edges: np.ndarray, dt_ms: float, samples: int) -> np.ndarray:
        return (edges[:-1] + edges[1:]) / 2 if self._treatments(dt_ms, samples) else edges[:-1]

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


class File(_BaseStimulus):
    """A column of currents or voltages, with or without times; or a recorded sweep's stimulus."""

    kind: Literal["file"] = "file"
    file: InputPath
    dt: PositiveFloat | None = None  # ms between the file's samples
    sweep: NonNegativeInt | None = None
    # Whether to take out a monitor's noise and the cell's own spikes. By default, a recording's.
    clean: bool | None = None

    _drives_in_na: bool = True

    def holding(self, command: np.ndarray) -> float:
        if self._stored is not None:
            return float(command[0])
        return float(self.scale * self._waveform.values[0] + self.offset)

    def _own_ms(self) -> float:
        return self._waveform.duration_ms

    def _treatments(self, dt_ms: float, samples: int) -> list[str]:
        changes, _ = self._before_the_end
        on_steps = changes.at_steps(dt_ms, samples), changes.at_midpoints(dt_ms, samples)
        as_read = np.asarray(self._played(self._sweep))
        as_asked = self.clean or np.array_equal(self._waveform.values, as_read)
        return [_AVERAGED] * (not np.array_equal(*on_steps)) + [_CLEANED] * (not as_asked)

    def _shape(self, dt_ms: float, samples: int) -> np.ndarray:
        changes, last = self._before_the_end
        return changes.at_steps(dt_ms, samples) + last

    @cached_property
    def _before_the_end(self) -> tuple[Waveform, float]:
        """The waveform less the value that follows it, and that value.

        A command keeps its last value after its end, since 0 mV would be a large step.
        """
        last = float(self._waveform.values[-1]) if self.clamp == "voltage" else 0.0
        return replace(self._waveform, values=self._waveform.values - last), last

    @cached_property
    def _waveform(self) -> Waveform:
        sweep = self._sweep
        if self.dt and not math.isclose(self.dt, sweep.dt_ms, rel_tol=1e-3):
            raise FactoryError(
                f"stimulus.dt is {self.dt:g} ms, but the times in {self.file} are "
                f"{sweep.dt_ms:g} ms apart. Remove stimulus.dt, or head the column with its "
                "units, as in 'time (s)'."
            )
        values = self._command_mv(sweep) if self.clamp == "voltage" else self._current_na(sweep)
        waveform = Waveform(values, self.dt or sweep.dt_ms)
        low, high = sorted(self.scale * np.array([values.min(), values.max()]) + self.offset)
        units = " mV" if self.clamp == "voltage" else " nA" * self._drives_in_na
        log.info(
            f"{self.file}: Played from {low:.4g} to {high:.4g}{units}, for "
            f"{waveform.duration_ms:g} ms."
        )
        return waveform

    def _command_mv(self, sweep: Sweep) -> np.ndarray:
        command_mv = np.asarray(sweep.voltage_mv)
        if not shows_voltage_clamp(sweep):
            log.warning(f"{self.file} is in current clamp. The cell's own voltage is the command.")
        elif self.clean is not False:
            cleaned_mv = replace(sweep, clamp="voltage").command_mv
            noise_mv = np.std(command_mv - cleaned_mv)
            if self._cleans(noise_mv > _EVIDENT_NOISE_MV, f"{noise_mv:.2g} mV RMS of noise"):
                command_mv = cleaned_mv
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
        current_na = np.asarray(sweep.current_na)
        if self.clean is False or not (self.clean or self._drives_in_na):
            return current_na
        excess_na = current_na - sweep.stimulus_na
        rms_na, peak_na = np.sqrt(np.mean(excess_na**2)), np.abs(excess_na).max()
        noise = (
            f"an amplifier's noise or a cell's own spikes ({1000 * rms_na:.3g} pA RMS, up to "
            f"{1000 * peak_na:.3g} pA)"
        )
        is_evident = rms_na > _EVIDENT_NOISE_NA or peak_na > _EVIDENT_SPIKE_NA
        return sweep.stimulus_na if self._cleans(is_evident, noise) else current_na

    def _cleans(self, is_evident: bool, noise: str) -> bool:
        """Decide whether noise is taken out. In a file that is no recording, it may be meant."""
        if self.clean or not is_evident:
            return bool(self.clean)
        has_both = self._sweep.voltage_mv is not None and self._sweep.current_na is not None
        if not (has_both or self.file.suffix.lower() in ACQUISITION_FORMATS):
            raise FactoryError(
                f"{self.file} seems to hold {noise}. If it was measured, set stimulus.clean = true "
                "to take that out. If the model is to get it, set stimulus.clean = false."
            )
        log.info(f"{self.file}: Took out {noise}. stimulus.clean = false plays it as it is.")
        return True

    def _read(self) -> Stimuli:
        chosen = () if self.sweep is None else (self.sweep,)
        if READERS.get(self.file.suffix.lower(), read_text_table) is not read_text_table:
            return Stimuli(read_file(self.file, Hints(chosen, dt_ms=self.dt, clamp=self.clamp)))
        found = read_stimuli(
            self.file, StimulusKeys(self.dt, self.scale, self._drives_in_na), self.clamp
        )
        return replace(found, recording=found.recording.only(chosen)) if chosen else found

    @cached_property
    def _sweep(self) -> Sweep:
        try:
            found = self._read()
        except FactoryError as error:  # the readers name the argument of `read_recording`
            raise FactoryError(str(error).replace("`dt=`", "stimulus.dt")) from None
        recording = found.recording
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
        return sweep

    def _played(self, sweep: Sweep) -> np.ndarray | None:
        return sweep.voltage_mv if self.clamp == "voltage" else sweep.current_na

    def _plays_alike(self, one: Sweep, other: Sweep) -> bool:
        ours, theirs = self._played(one), self._played(other)
        if ours is None or theirs is None:
            return False
        return one.dt_ms == other.dt_ms and np.array_equal(ours, theirs)


def one_for_each_sweep(stimuli: Any) -> Any:
    """A table with a list of `sweeps` stands for a stimulus from each."""
    expanded = []
    for keys in as_list(stimuli):
        if not (isinstance(keys, dict) and "sweeps" in keys):
            expanded.append(keys)
            continue
        rest = {key: value for key, value in keys.items() if key != "sweeps"}
        for n in as_list(keys["sweeps"]):
            expanded.append(rest | {"sweep": n, "name": f"{keys.get('name', 'sweep')}{n}"})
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


def _for_its_cell(stimulus: _BaseStimulus, info: ValidationInfo) -> _BaseStimulus:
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
