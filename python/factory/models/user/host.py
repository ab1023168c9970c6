"""The process that runs a user's code, so that a crash or a hang there costs only a row."""

import faulthandler
import os
import random
import resource
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from factory.models.interface import Batch, Constant, Design, Model, Parameter, Rows, Status
from factory.models.user.loading import Importer, Sources
from factory.support.errors import FactoryError


class CodeFailed(FactoryError):
    """The user's code went wrong. The message starts with its file and line."""


@dataclass(frozen=True)
class Form:
    """How a file offers its model."""

    place: str  # the file and line of the function or class
    is_batched: bool
    design: Design | None = None  # a Model class's own
    constants: dict[str, Constant] | None = None
    batch_rows: int = 1


@dataclass(frozen=True)
class Answer:
    batch: Batch  # its signals are float64, and not yet compared with the design
    arithmetic: str  # where NumPy first divided by zero, overflowed or made a NaN, if it did


class Host:
    def __init__(self, sources: Sources, priors: tuple[Parameter, ...]) -> None:
        self._names, self._priors = sources.names, priors
        self._importer, self._place, self._arithmetic = Importer(sources), sources.model.name, ""
        self._run: Callable[[Rows], Batch]
        # A crash or the alarm prints the stack and ends the process, even inside compiled code.
        faulthandler.enable(all_threads=False)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        faulthandler.register(signal.SIGALRM, all_threads=False, chain=True)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def greet(self) -> None:
        """Do nothing. An answer shows that the process has started and checked its files."""

    def load(self, limit_s: float) -> Form:
        with self._guarded(limit_s, seed=0):
            return self._choose_form(self._importer.import_model())

    def simulate(self, rows: Rows, limit_s: float) -> Answer:
        self._arithmetic = ""
        with (
            self._guarded(limit_s, int(rows.seeds[0])),
            np.errstate(divide="call", over="call", invalid="call", call=self._note_arithmetic),
        ):
            return Answer(self._run(rows), self._arithmetic)

    @contextmanager
    def _guarded(self, limit_s: float, seed: int) -> Iterator[None]:
        os.ftruncate(1, 0)  # of what the code prints, only the last call's is kept
        os.lseek(1, 0, os.SEEK_SET)
        # For code that draws from the global generators and not from `rng`.
        random.seed(seed)
        np.random.seed(divmod(seed, 2**32))
        signal.setitimer(signal.ITIMER_REAL, limit_s)
        try:
            yield
        except BaseException as error:  # sys.exit() too
            frames = [*traceback.walk_tb(error.__traceback__)][::-1]
            text = " ".join(str(error).split())
            if not isinstance(error, FactoryError):
                text = f"{type(error).__name__}: {text}".removesuffix(": ")
            raise CodeFailed(f"{self._innermost(frames)}: {text}") from None
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            sys.stdout.flush()

    def _innermost(self, frames: list[tuple[FrameType, int]]) -> str:
        """Return the first of these places that is in the user's files."""
        for frame, line in frames:
            if name := self._names.get(frame.f_code.co_filename):
                return f"{name}, line {line}"
        return self._place

    def _note_arithmetic(self, kind: str, _flags: int) -> None:
        if not self._arithmetic:
            place = self._innermost([*traceback.walk_stack(sys._getframe())])
            self._arithmetic = f"{kind} at {place}"

    def _choose_form(self, module: ModuleType) -> Form:
        classes = [
            item
            for item in vars(module).values()
            if isinstance(item, type)
            and issubclass(item, Model)
            and item.__module__ == module.__name__
        ]
        if len(classes) > 1:
            raise FactoryError("it defines several subclasses of factory.Model. Keep one here.")
        if classes:
            return self._use_class(classes[0])
        for name, call in (("simulate_batch", self._call_batch), ("simulate", self._call_one)):
            if callable(function := getattr(module, name, None)):
                self._function, self._run = function, call
                self._locate(function)
                return Form(self._place, is_batched=name == "simulate_batch")
        raise FactoryError(
            "it defines no model. Add a function `simulate(parameters, rng)` that returns a dict "
            "of arrays."
        )

    def _locate(self, function: Any) -> None:
        code = getattr(function, "__code__", None)
        if code and code.co_filename in self._names:
            self._place = f"{self._names[code.co_filename]}, line {code.co_firstlineno}"

    def _use_class(self, chosen: Any) -> Form:
        self._locate(chosen.simulate)
        model = chosen(self._priors)
        if not isinstance(getattr(model, "design", None), Design):
            raise FactoryError(f"{chosen.__name__} must set self.design to a factory.Design.")

        def run(rows: Rows) -> Batch:
            if not isinstance(batch := model.simulate(rows), Batch):
                raise FactoryError(f"simulate returned {type(batch).__name__}, not a Batch.")
            batch.signals = _as_arrays(batch.signals)
            return batch

        self._run, constants = run, dict(getattr(model, "constants", {}))
        return Form(self._place, True, model.design, constants, max(1, int(model.batch_rows)))

    def _call_one(self, row: Rows) -> Batch:
        returned = self._function(self._named(row.values[0].tolist()), _generator(row.seeds[0]))
        signals = _as_arrays(returned)
        for name, values in signals.items():
            if values.ndim > 2:
                raise FactoryError(
                    f"{name} is {values.shape}, but must be (samples) or (channels, samples)."
                )
        return _accepted({name: np.atleast_2d(v)[None] for name, v in signals.items()}, 1)

    def _call_batch(self, rows: Rows) -> Batch:
        returned = self._function(
            self._named(rows.values.T.copy()), [_generator(seed) for seed in rows.seeds]
        )
        signals = _as_arrays(returned)
        for name, values in signals.items():
            if values.ndim not in (2, 3) or len(values) != len(rows):
                raise FactoryError(
                    f"{name} is {values.shape}, but must be ({len(rows)}, samples) or "
                    f"({len(rows)}, channels, samples), with one entry for each row."
                )
        shaped = {name: v[:, None] if v.ndim == 2 else v for name, v in signals.items()}
        return _accepted(shaped, len(rows))

    def _named(self, values: Any) -> "_NamedValues":
        return _NamedValues(zip((prior.name for prior in self._priors), values, strict=True))


class _NamedValues(dict):
    def __missing__(self, name: str) -> Any:
        raise FactoryError(f"the recipe has no parameter {name!r}. Add it to [parameters].")


def _generator(seed: int) -> np.random.Generator:
    """Make a PCG64 generator by name, since NumPy's default may change between releases."""
    return np.random.Generator(np.random.PCG64(int(seed)))


def _accepted(signals: dict[str, np.ndarray], rows: int) -> Batch:
    return Batch(signals, {}, np.full(rows, Status.ACCEPTED, np.uint8), [""] * rows)


def _as_arrays(returned: Any) -> dict[str, np.ndarray]:
    if not isinstance(returned, Mapping):
        raise FactoryError(
            f"the model returned {type(returned).__name__}. Return a dict with an array for each "
            'signal, as in {"voltage": v}.'
        )
    arrays = {}
    for name, values in returned.items():
        try:
            array = np.asarray(values)
        except ValueError:
            raise FactoryError(f"the channels of {name} differ in length.") from None
        if array.dtype.kind not in "fiub":
            raise FactoryError(f"{name} must hold real numbers, not {array.dtype}.")
        arrays[str(name)] = np.where(np.ma.getmask(values), np.nan, array.astype(float))
    return arrays
