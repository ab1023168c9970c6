"""From whatever a caller gives `predict` to observations on the run's own clock."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from factory.dataset.reader import Dataset
from factory.dataset.recognition import names_a_dataset
from factory.generate.single import Trace
from factory.learn.prediction import arrays
from factory.learn.prediction.matching import Observation, observations, stretches
from factory.learn.prediction.predictor import Predictor
from factory.learn.settings import check_option_names
from factory.learn.targets import clamp_of, same_constants, stimuli_in
from factory.recordings import Hints, Recording, Sweep, as_recording
from factory.recordings.reading import read_channels, read_sources
from factory.support import arguments as check
from factory.support.arguments import as_paths, mention, real_array
from factory.support.errors import FactoryError, listing
from factory.support.progress import log


def _numbers(values: Any, name: str) -> tuple[int, ...]:
    return () if values is None else tuple(check.each(check.whole_number, values, name))


def _option(default: Any, checked: Callable[[Any, str], Any]) -> Any:
    checked = partial(check.optional, checked) if default is None else checked
    return field(default=default, metadata={"check": checked})


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `predict` that say how to read its source, under their own names."""

    sweeps: tuple[int, ...] = _option((), _numbers)
    test_sweeps: tuple[int, ...] = _option((), _numbers)
    channel: int | None = _option(None, check.whole_number)
    channels: tuple[int, ...] = _option((), _numbers)
    units: str | None = _option(None, check.text)
    dt: float | None = _option(None, check.positive_number)
    start: float = _option(0.0, check.number)
    junction_potential: float = _option(0.0, check.number)
    current: Path | None = _option(None, check.as_path)  # noqa: RUF009
    holding: float | None = _option(None, check.number)

    def given(self, *ignored: str) -> list[str]:
        changed = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        return [name for name in changed if name not in ignored]

    def allow_only(self, what: str, *allowed: str) -> None:
        if others := self.given(*allowed):
            raise FactoryError(f"Leave out {listing(map(mention, others))}: {what}.")


def read_options(**given: Any) -> ReadOptions:
    checks = {option.name: option.metadata["check"] for option in fields(ReadOptions)}
    check_option_names(given, checks)
    return ReadOptions(**{name: checks[name](value, name) for name, value in given.items()})


@dataclass(frozen=True)
class Observed:
    count: int
    observations: Iterator[Observation]  # a dataset's are read as they are needed
    test_sweeps: Sequence[Sweep] = ()
    is_one_trace: bool = False  # an array without an axis of rows
    is_own_model: bool = False  # the rows of a dataset that the run's own recipe made

    @classmethod
    def of(cls, found: list[Observation], test_sweeps: Sequence[Sweep] = ()) -> "Observed":
        return cls(len(found), iter(found), test_sweeps)


@contextmanager
def observe(source: Any, options: ReadOptions, predictor: Predictor) -> Iterator[Observed]:
    """Open a source, and raise at once for anything that is wrong with it."""
    with ExitStack() as stack:
        yield _of_any(source, options, predictor, stack)


def _of_any(source: Any, options: ReadOptions, predictor: Predictor, stack: ExitStack) -> Observed:
    signal = predictor.targets.signal
    if isinstance(source, Dataset):
        return _of_dataset(source, options, predictor)
    if _holds(source, str | os.PathLike):
        return _of_paths(as_paths(source, "source"), options, predictor, stack)
    if _holds(source, Sweep) or _are_sweep_dicts(source):
        return _of_cell(source, options, predictor)
    if isinstance(source, Mapping):  # as `Simulator` and `simulate` return them
        if signal.name not in source:
            raise FactoryError(
                f"The run reads '{signal.name}', and `source=` has {listing(source) or 'nothing'}."
            )
        source = source[signal.name]
    if isinstance(source, Trace):
        options.allow_only("a simulated trace has its own clock and units")
        return Observed.of(arrays.of_trace(source, signal))
    options.allow_only("an array is taken as it is, in the signal's units", "dt", "start")
    values = real_array(source, "source")
    found = arrays.of_array(values, signal, options.dt, options.start)
    is_one_trace = len(found) == 1 and arrays.is_one_row(values.shape, signal)
    return replace(Observed.of(found), is_one_trace=is_one_trace)


def _holds(source: Any, kind: Any) -> bool:
    """Tell whether a source is of this kind, or a list or an array of nothing else."""
    if isinstance(source, kind):
        return True
    if isinstance(source, Mapping):
        return False
    try:
        return len(source) > 0 and all(isinstance(item, kind) for item in source)
    except TypeError:  # it has no length
        return False


def _are_sweep_dicts(source: Any) -> bool:
    """Recognise sweeps as `fit` takes them: one dict with its "dt", or a list of dicts."""
    return "dt" in source if isinstance(source, Mapping) else _holds(source, Mapping)


def _of_paths(
    paths: list[Path], options: ReadOptions, predictor: Predictor, stack: ExitStack
) -> Observed:
    signal = predictor.targets.signal
    for path in paths:
        if not path.exists():
            raise FactoryError(f"{path} does not exist.")
        if names_a_dataset(path):
            if len(paths) > 1:
                raise FactoryError(f"{path} is a dataset. Give it alone.")
            return _of_dataset(stack.enter_context(Dataset(path)), options, predictor)
    if not options.given("start") and all(arrays.is_simulated_table(p, signal) for p in paths):
        if stimuli_in(predictor.constants):
            log.warning("A table of `factory simulate` lacks the stimulus, so that is not checked.")
        return Observed.of([o for p in paths for o in arrays.of_table(p, signal, options.start)])
    clamp = clamp_of(predictor.constants, signal)
    # The readers of recordings give a voltage in mV, or a clamp's current in nA.
    if signal.units != "mV" and clamp != "voltage" and not options.units:
        options.allow_only(f"the run reads {signal.name} in {signal.units}", "dt", "start")
        return Observed.of(
            [o for p in paths for o in arrays.of_file(p, signal, options.dt, options.start)]
        )
    if signal.repeats:
        return _of_cell(paths, options, predictor)
    return _of_field(paths, options, predictor)


def _of_dataset(dataset: Dataset, options: ReadOptions, predictor: Predictor) -> Observed:
    options.allow_only(f"{dataset.folder} is a dataset, and not a recording")
    predictor.targets.check_signal(dataset)
    differs = not same_constants(predictor.constants, dataset)

    def rows() -> Iterator[Observation]:
        for block in dataset.blocks(256):
            traces = dataset.signal(predictor.targets.signal.name, block)
            for row, pair in enumerate(zip(traces, dataset.variants(block), strict=True)):
                yield Observation(f"row {block.start + row}", *pair, has_another_protocol=differs)

    header = dataset.header
    is_own_model = any(
        source.hashes == header.design.hashes and source.recipe == header.recipe
        for source in predictor.run.sources
    )
    return Observed(len(dataset), rows(), is_own_model=is_own_model)


def _of_field(paths: list[Path], options: ReadOptions, predictor: Predictor) -> Observed:
    if len(paths) > 1 or paths[0].is_dir():
        raise FactoryError("A field potential is read from one file. Name it.")
    if options.current:
        raise FactoryError("Leave out `current=`: a field potential has no injected current.")
    recording = read_channels(paths[0], _hints(options, "current"), options.channels)
    for note in recording.notes:
        log.info(note)
    return Observed.of(stretches(recording, predictor.targets.signal, options.start))


def _of_cell(source: Any, options: ReadOptions, predictor: Predictor) -> Observed:
    signal = predictor.targets.signal
    clamp = clamp_of(predictor.constants, signal)
    if not _holds(source, Path) and not (signal.repeats and signal.units in ("mV", "nA")):
        raise FactoryError(f"The run reads {signal.name}, and not a cell's sweeps. Give an array.")
    if options.channels:
        raise FactoryError("`channels=` is for a field potential. Use `channel=` and `sweeps=`.")
    one_cell = len(signal.channels) > 1  # otherwise each sweep gets an answer of its own
    recording = _read_sweeps(source, options, clamp, one_cell)
    for note in recording.notes:
        log.info(note)
    found = observations(recording, signal, stimuli_in(predictor.constants), bool(options.sweeps))
    if not options.test_sweeps:
        return Observed.of(found)
    if len(found) > 1 or options.start:
        raise FactoryError(
            "`test_sweeps=` needs a single fit, without `start=`. Choose it with `sweeps=`."
        )
    others = replace(options, sweeps=options.test_sweeps, current=None)
    return Observed.of(found, _read_sweeps(source, others, clamp, one_cell).sweeps)


def _read_sweeps(source: Any, options: ReadOptions, clamp: str, one_cell: bool) -> Recording:
    if _holds(source, Path):
        recording = read_sources(source, _hints(options, clamp), options.current, one_cell)
    else:
        reason = "these sweeps are not in a file"
        options.allow_only(reason, "sweeps", "test_sweeps", "dt", "start", "junction_potential")
        recording = as_recording(
            source, sweeps=options.sweeps, dt=options.dt, clamp=clamp,
            junction_potential=options.junction_potential,
        )  # fmt: skip
    if not options.start:
        return recording
    return replace(recording, sweeps=[replace(s, t0_ms=s.t0_ms - options.start) for s in recording])


def _hints(options: ReadOptions, clamp: str) -> Hints:
    return Hints(
        options.sweeps, options.channel, options.units, options.dt, options.junction_potential,
        clamp=clamp, holding_mv=options.holding,
    )  # fmt: skip
