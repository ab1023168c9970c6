"""`cell.reduce`: the smallest cell that stays close to the whole one, over the prior.

A pilot run of a few rows ranks the merges (engines/vector/merging.py). Other rows then run on the
whole cell and on ever larger lumped ones, until one is close enough.
"""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np

from factory.engines.interface import CellEngine, Injection, PreparedCell, RowStarter, Trials
from factory.engines.program import Lumping
from factory.engines.vector.merging import MergeOrder
from factory.models.cell.protocol import DIVERGED_MV
from factory.models.interface import parameter_of
from factory.signals.closeness import difference, rms_below
from factory.support.errors import FactoryError, listing
from factory.support.randomness import stream
from factory.support.records import cached_record

MOST_NODES = 20_000  # the pilot run's products take the square of this
_PILOT_ROWS, _PILOT_SAMPLES = 16, 1000  # the samples are of all stimuli together
_TRIAL_ROWS = 128
# Spikes would outweigh all else, and yet matter little at the recorded site. So the pilot's
# voltages are cut off this far above that site's median.
_CEILING_MV = 20.0
# The trial rows are few, and the cell is chosen on them. So they must do better than is promised,
# which is the tolerance in half of the rows and like spike counts in nine of ten.
_MARGIN, _LIKE_COUNTS = 0.5, 0.95
# "Below threshold" can also mean all that lies this far under the level at which spikes are
# counted. That takes in the foot of a shifted spike, and must keep to a margin of its own.
_BELOW_MV, _BELOW_MARGIN = 30.0, 0.75
# Most of the error is that spikes come a little early or late. Links that are all a few per cent
# weaker or stronger can take that out, for a cell that misses the tolerance by under this factor.
_GAINS, _WORTH_TUNING = (0.96, 0.975, 0.99, 1.015), 3


class CannotReduce(FactoryError):
    """A cell has no reduction. The message says why."""


@dataclass(frozen=True)
class Reduction:
    lumping: Lumping | None  # None for a cell that has nothing to merge
    nodes: int  # of the whole cell
    median_mv: float = 0.0  # of the trial rows' RMS between spikes, at their worst site
    below_mv: float = 0.0  # the same, of their RMS below threshold
    like_counts: float = 1.0  # their share with a spike count within one or 5 %

    @property
    def needed_mv(self) -> float:
        """The least tolerance that it meets with the margins."""
        return max(self.median_mv / _MARGIN, self.below_mv / _BELOW_MARGIN)

    def describe(self, name: str) -> str:
        if not self.lumping:
            return f"{name} has no compartments that could be merged, and runs whole."
        return (
            f"{name} is reduced from {self.nodes:,} to {len(self.lumping.parent):,} compartments, "
            f"so its rows are approximate. On {_TRIAL_ROWS} rows of the prior, the median "
            f"difference from the whole cell is {self.median_mv:.2g} mV RMS between spikes, and "
            f"{self.like_counts:.0%} have a spike count within one or 5 %."
        )


class _RememberedStarts:
    """Asks NEURON each question once, since a model's init() gives every size the same start."""

    def __init__(self, neuron: Callable[[], RowStarter]) -> None:
        self._neuron, self._answers = neuron, dict[str, Any]()

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def answer(*arguments: object) -> Any:
            if (key := repr((method, arguments))) not in self._answers:
                self._answers[key] = getattr(self._neuron(), method)(*arguments)
            return self._answers[key]

        return answer


class Reducer:
    """The search for one cell's reduction. Each injection has a sample for every step."""

    def __init__(
        self,
        cell: PreparedCell,
        engine: type[CellEngine],
        neuron: Callable[[], RowStarter],
        injections: Sequence[Injection],
        threshold_mv: float,
    ) -> None:
        assert cell.program
        self.cell, self.program, self.experiment = cell, cell.program, cell.experiment
        self.injections, self.threshold_mv = injections, threshold_mv
        self._engine, self._starts = engine, cast(RowStarter, _RememberedStarts(neuron))

    def reduce(self, tolerance_mv: float, inputs: list[str]) -> Reduction:
        """Return the reduction, cached under `inputs`: texts that change whenever the cell does."""
        program, settling = self.program, self.experiment.settling_steps
        if program.random_mechanisms:
            raise CannotReduce(
                f"it is random, through {listing(program.random_mechanisms)}, so that two runs of "
                "it cannot be compared"
            )
        if program.membranes.have_pointers:
            raise CannotReduce("a POINTER reads the voltage of another compartment")
        if len(program.parent) > MOST_NODES:
            raise CannotReduce(f"it has over {MOST_NODES:,} compartments")
        arrays = [program.inputs, program.cables.piece_mohm, *(i.command for i in self.injections)]
        commands = [(item.holding, item.samples, item.electrode) for item in self.injections]
        numbers = json.dumps([tolerance_mv, self.threshold_mv, settling, commands])
        key: list[str | bytes] = [*inputs, self._engine.name, program.source, numbers]
        key += [array.tobytes() for array in arrays]
        search = partial(self._search, tolerance_mv)
        return cached_record("reductions", key, search, [Reduction, Lumping])

    def _search(self, tolerance_mv: float) -> Reduction:
        program, nodes = self.program, len(self.program.parent)
        axial_us = program.cables.conductance_us(program.cables.piece_mohm[None], nodes)[0]
        order = MergeOrder(program.parent, axial_us, program.membranes, self._pilot_products())
        trials, found = self._trials(_TRIAL_ROWS, self.injections), Reduction(None, nodes)
        whole = cache(partial(self._run, self.cell.with_program(lumping=None), trials))

        def judged(lumping: Lumping) -> Reduction:
            lumped = self._run(self.cell.with_program(lumping=lumping), trials)
            return Reduction(lumping, nodes, *self._compare(lumped, whole()))

        for lumping in order.lumpings():
            tried = [judged(lumping)]
            if tolerance_mv < tried[0].needed_mv < _WORTH_TUNING * tolerance_mv:
                tried += [judged(_with_gain(lumping, gain)) for gain in _GAINS]
            found = min(tried, key=lambda each: each.needed_mv)
            if found.needed_mv <= tolerance_mv and found.like_counts >= _LIKE_COUNTS:
                return found
        if not found.lumping:
            return found
        raise CannotReduce(
            f"no cell that is a fifth smaller stays safely within {tolerance_mv:g} mV. With "
            f"{len(found.lumping.parent):,} of its {nodes:,} compartments it needs a tolerance "
            f"of {found.needed_mv:.2g} mV, and {found.like_counts:.0%} of the rows have a like "
            f"spike count where {_LIKE_COUNTS:.0%} must"
        )

    def _run(self, cell: PreparedCell, trials: Trials) -> list[np.ndarray]:
        with closing(self._engine.open(cell, lambda: self._starts)) as engine:
            return engine.run(trials).values

    def _trials(self, rows: int, injections: Sequence[Injection]) -> Trials:
        random, rules = stream(0, rows), self.experiment.parameters
        values = np.zeros((rows, len(rules)))
        for column, (name, rule) in enumerate(rules.items()):
            prior = parameter_of(name, rule, "")
            values[:, column] = prior.from_unit((random.permutation(rows) + 0.5) / rows)
        return Trials(values, random.randint(2**31, size=rows), injections)

    def _pilot_products(self) -> np.ndarray:
        """Return the products of voltages that `MergeOrder` takes."""
        nodes, site = len(self.program.parent), self.program.probes[0]
        steps = sum(len(item.command) for item in self.injections)
        stride = math.ceil(steps / _PILOT_SAMPLES)
        injections = [
            replace(item, samples=math.ceil(len(item.command) / stride), steps_per_sample=stride)
            for item in self.injections
        ]
        everywhere = replace(
            self.cell.with_program(probes=list(range(nodes))),
            experiment=replace(self.experiment, sites=[""] * nodes),
        )
        runs = self._run(everywhere, self._trials(_PILOT_ROWS, injections))
        voltages_mv = np.concatenate(runs, axis=2)
        voltages_mv = voltages_mv[_sound_rows(runs)]
        ceiling_mv, products = np.median(voltages_mv[:, site]) + _CEILING_MV, np.zeros((nodes,) * 2)
        for row in np.minimum(voltages_mv, ceiling_mv):
            from_the_site = (row - row[site]).astype(float)
            products += from_the_site @ from_the_site.T
        return products / voltages_mv[:, 0].size

    def _compare(self, lumped: list[np.ndarray], whole: list[np.ndarray]) -> list[float]:
        """Return the measures that `Reduction` has, in its order."""
        dt_ms, level_mv = self.experiment.dt_ms, self.threshold_mv - _BELOW_MV
        errors_mv, are_alike = [], []
        for row in np.flatnonzero(_sound_rows(whole)):
            pairs = [
                pair
                for own, reference in zip(lumped, whole, strict=True)
                for pair in zip(own[row], reference[row], strict=True)
            ]
            found = [difference(*pair, dt_ms, self.threshold_mv) for pair in pairs]
            both_mv = [each.rms_mv for each in found], [rms_below(*p, level_mv) for p in pairs]
            errors_mv.append(np.nan_to_num(both_mv, nan=np.inf).max(axis=1))
            are_alike.append(all(each.has_like_counts for each in found))
        return [*np.median(errors_mv, axis=0).tolist(), float(np.mean(are_alike))]


def _with_gain(lumping: Lumping, gain: float) -> Lumping:
    """A link between two nodes that were not merged stays as it is."""
    is_merged = np.bincount(lumping.group) > 1
    is_fitted = is_merged | is_merged[lumping.parent]
    return replace(lumping, coupling=np.where(is_fitted, gain, 1) * lumping.coupling)


def _sound_rows(runs: list[np.ndarray]) -> np.ndarray:
    sound = np.all([(np.abs(run) <= DIVERGED_MV).all(axis=(1, 2)) for run in runs], axis=0)
    if not sound.any():
        raise CannotReduce("every row that was tried failed or diverged")
    return sound
