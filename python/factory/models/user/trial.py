"""A first few rows of a user's model. They give its design, and stop what would spoil a job."""

import ast
import re
import time
from contextlib import closing, suppress
from copy import copy
from dataclasses import replace

import numpy as np

from factory.models.interface import (
    FLOAT_LIMIT,
    MAX_ROW_VALUES,
    Batch,
    Design,
    Parameter,
    Rows,
    Signal,
    Status,
)
from factory.models.user.checks import layout_fault, value_fault
from factory.models.user.files import parse
from factory.models.user.host import CodeFailed, Form
from factory.models.user.loading import Sources
from factory.models.user.recipe import UserRecipe
from factory.models.user.runner import Runner
from factory.support.errors import FactoryError, listing
from factory.support.progress import log
from factory.support.randomness import stream

FIRST_ROW_LIMIT_S = 600  # unless the recipe has a time_limit
_MOST_ROWS, _ENOUGH_S = 8, 1.0
_TOLERANCE_SHARE = 1e-3  # of a signal's usual variation
_ROUNDING_SHARE = 1e-5  # of a value: about a hundred steps of float32
_EXACT_SHARE = 1e-12  # of a value: a variation below this is the rounding of float64
_UNKNOWN_TOLERANCE = 1e-15  # if all was zero: one that is too small hides nothing
_GENERATORS = {"default_rng", "RandomState", "Generator", "Random", "SeedSequence", "PRNGKey"}


def try_model(recipe: UserRecipe, runner: Runner) -> tuple[Form, Design, float]:
    """Return the model's form, its design, and the seconds that its first row took.

    The base values must work; draws may fail, as they may in the job.
    """
    second = copy(runner)  # before it has a process, so that each gets its own
    form, limit_s = runner.start(), recipe.time_limit or FIRST_ROW_LIMIT_S
    rows, started = _trial_rows(runner.priors), time.monotonic()
    design, first = _first_row(recipe, runner, form, rows[:1], limit_s)
    first_row_s, sound, scratch = time.monotonic() - started, {0: first}, runner.scratch
    if printed := runner.printed():
        log.info(
            f"{recipe.model.name} printed this for its first row; no more is shown:\n{printed}"
        )
    for place in range(1, _MOST_ROWS):
        if time.monotonic() - started + first_row_s > _ENOUGH_S:
            break
        with suppress(CodeFailed):  # a slow row is left for the job to find
            batch = runner.simulate(rows[[place]], _ENOUGH_S).batch
            if not _fault(design, batch):
                sound[place] = batch
    found = {s.name: np.vstack([b.signals[s.name] for b in sound.values()]) for s in design.signals}
    with closing(second):
        _check_repeats(second, form, design, rows[list(sound)], found, limit_s)
    if shared := scratch & second.scratch:  # both wrote them for the same row, and read them back
        runner.takes_turns = True
        log.warning(
            f"{recipe.model.name} writes {listing(sorted(file.name for file in shared))} and reads "
            "it back, so only one row is simulated at a time. To use every core, write it in a "
            "tempfile.TemporaryDirectory()."
        )

    signals = tuple(replace(s, tolerance=_tolerance(found[s.name])) for s in design.signals)
    for signal in signals:
        _judge_variation(recipe, signal, found[signal.name])
    return form, replace(design, signals=signals), first_row_s


def _trial_rows(priors: tuple[Parameter, ...]) -> Rows:
    """Return the base values, then draws that do not depend on the job's seed or sampling."""
    fractions = stream(0).random_sample((len(priors), _MOST_ROWS))
    values = np.column_stack([p.from_unit(f) for p, f in zip(priors, fractions, strict=True)])
    values[0] = [prior.base for prior in priors]
    return Rows(np.arange(_MOST_ROWS), values, np.arange(_MOST_ROWS))


def _first_row(
    recipe: UserRecipe, runner: Runner, form: Form, row: Rows, limit_s: float
) -> tuple[Design, Batch]:
    priors = runner.priors
    try:
        answer = runner.simulate(row, limit_s)
        if form.design:
            design = _design_of_class(recipe, form.design, priors)
        else:
            design = Design(priors, _signals_of_function(recipe, form, answer.batch))
        design = replace(design, signals=tuple(map(_stored_as_floats, design.signals)))
        if fault := _fault(design, answer.batch):
            cause = f", after {answer.arithmetic}" if answer.arithmetic else ""
            raise CodeFailed(f"{form.place}: {fault}{cause}")
    except CodeFailed as error:
        values = listing((f"{prior.name} = {prior.base:g}" for prior in priors), 10)
        raise FactoryError(
            f"{error}\nThat was the first row of {recipe.model}, at the base values ({values}). "
            "Mend the model, or give the parameters a `base` at which it works."
        ) from None
    return design, answer.batch


def _fault(design: Design, row: Batch) -> str:
    if fault := layout_fault(design, row, 1):
        return fault
    if row.status[0] == Status.FAILED:
        return row.reasons[0] or "the model flagged the row as failed"
    return next(filter(None, (value_fault(s, row.signals[s.name][0]) for s in design.signals)), "")


def _signals_of_function(recipe: UserRecipe, form: Form, row: Batch) -> tuple[Signal, ...]:
    if not recipe.signals or row.signals.keys() != recipe.signals.keys():
        raise FactoryError(
            f"{form.place}: the model returns {listing(row.signals) or 'no signal'}, but the "
            f"recipe describes {listing(recipe.signals) or 'none'}. Each signal needs a table "
            "[signals.NAME] with its dt and units, and each table a signal."
        )
    signals = []
    for name, keys in recipe.signals.items():
        count, samples = row.signals[name].shape[1:]
        channels = tuple(keys.channels or map(str, range(count)))
        if len(channels) != count:
            raise FactoryError(
                f"{form.place}: {name} has {count} channels of {samples} samples, but "
                f"signals.{name}.channels names {len(channels)}."
            )
        if not keys.channels and count > samples > 0:
            raise FactoryError(
                f"{form.place}: {name} has {count} channels of {samples} samples. Time is the "
                f"last axis, so transpose it; or if that is meant, name signals.{name}.channels."
            )
        signals.append(
            Signal(
                name, keys.units, channels, samples, keys.dt, keys.start,
                limit=keys.limit or FLOAT_LIMIT, kind=keys.kind, onsets_ms=tuple(keys.onsets or ()),
            )
        )  # fmt: skip
    return tuple(signals)


def _design_of_class(recipe: UserRecipe, design: Design, priors: tuple[Parameter, ...]) -> Design:
    name = recipe.model.name
    if recipe.signals:
        raise FactoryError(f"The class in {name} declares its signals. Remove [signals].")
    if tuple(design.parameters) != priors or not design.signals:
        raise FactoryError(
            f"The design in {name} needs the parameters that its class is given, and a signal."
        )
    names = [signal.name for signal in design.signals] + [array.name for array in design.arrays]
    for column in (*names, *design.summaries):
        if not re.fullmatch(r"[A-Za-z_][\w-]*", column, re.ASCII):
            raise FactoryError(f"{name}: '{column}' must be a name of letters, digits, _ and -.")
    if any(array.dtype not in ("<i4", "<f4") for array in design.arrays):
        raise FactoryError(f'{name}: the dtype of an Array must be "<i4" or "<f4".')
    absent = design.absent if any(design.absent) else ((),) * len(design.variants)
    return replace(design, parameters=priors, variants=tuple(design.variants), absent=absent)


def _stored_as_floats(signal: Signal) -> Signal:
    """Store a signal as floats, since no step chosen from a few rows would suit all others."""
    if not 0 < len(signal.channels) * signal.samples <= MAX_ROW_VALUES:
        raise FactoryError(f"The signal {signal.name} must have 1 to {MAX_ROW_VALUES:,} values.")
    if not all(signal.t0_ms <= onset <= signal.time_ms[-1] for onset in signal.onsets_ms):
        raise FactoryError(
            f"The onsets of {signal.name} must lie between {signal.t0_ms:g} and "
            f"{signal.time_ms[-1]:g} ms, where it has samples."
        )
    return replace(
        signal, channels=tuple(signal.channels), samples=int(signal.samples), dtype="<f4",
        scale=1.0, limit=min(signal.limit, FLOAT_LIMIT), onsets_ms=tuple(signal.onsets_ms),
    )  # fmt: skip


def _check_repeats(
    runner: Runner,
    form: Form,
    design: Design,
    rows: Rows,
    found: dict[str, np.ndarray],
    limit_s: float,
) -> None:
    """Check that each row is the same in another process, order and batch."""
    order = [*reversed(range(len(rows))), 0]
    for places in [order] if form.is_batched else [[place] for place in order]:
        try:
            again = runner.simulate(rows[places], limit_s * len(places)).batch
        except CodeFailed as error:
            raise FactoryError(f"{error}\nThe same rows had worked, one at a time.") from None
        if fault := layout_fault(design, again, len(places)):
            raise FactoryError(f"{form.place}: {fault}. The same rows had worked before.")
        for name, values in found.items():
            allowed = _ROUNDING_SHARE * values[places].std(axis=2, keepdims=True)
            allowed += _EXACT_SHARE * np.abs(values[places]).max(axis=2, keepdims=True)
            if not np.all(np.abs(again.signals[name] - values[places]) <= allowed):
                raise FactoryError(
                    f"{_own_generator(runner.sources) or form.place}: the same parameters and "
                    f"seed gave two different {name} signals, so no row could be made again. "
                    "Draw all random numbers from the row's own `rng`, keep nothing from one call "
                    "to the next, and let no row depend on the others in its batch."
                )


def _own_generator(sources: Sources) -> str:
    """Find the first place that makes a random generator, the usual cause of unequal rows."""
    for name in sources.hashes:
        for node in ast.walk(parse(sources.root / name)) if name.endswith(".py") else ():
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in _GENERATORS:
                return f"{name}, line {node.lineno}"
    return ""


def _tolerance(values: np.ndarray) -> float:
    """Return a tolerance for (rows, channels, samples), from the quietest channel that varies."""
    variation = np.median(np.ptp(values, axis=2), axis=0)
    sizes = np.median(np.abs(values).max(axis=2), axis=0)
    each = np.maximum(_TOLERANCE_SHARE * variation, _ROUNDING_SHARE * sizes)
    least = min(each[each > 0], default=_ROUNDING_SHARE * np.abs(values).max())
    # Rounded, so that it hardly depends on how many rows were tried.
    return float(10 ** np.floor(np.log10(least))) if least else _UNKNOWN_TOLERANCE


def _judge_variation(recipe: UserRecipe, signal: Signal, values: np.ndarray) -> None:
    """Refuse a signal whose whole variation float32 would lose. One quiet channel is allowed."""
    variation, sizes = np.ptp(values, axis=(0, 2)), np.abs(values).max(axis=(0, 2))
    is_kept = variation > _ROUNDING_SHARE * sizes
    if np.any((variation > _EXACT_SHARE * sizes) & ~is_kept):
        problem = (
            f"{signal.name} varies by less than {_ROUNDING_SHARE:g} of its size"
            f"{' in some channels' if is_kept.any() else ''}, and only 7 digits are kept, so that "
            "variation is lost. Subtract its baseline in the model."
        )
        if len(values) > 1 and not (is_kept.any() or recipe.has_rows):
            raise FactoryError(problem)
        log.warning(problem)
    elif len(values) > 1 and not np.ptp(values, axis=0).any():
        log.warning(f"{signal.name} was the same in all {len(values)} rows that were tried.")
