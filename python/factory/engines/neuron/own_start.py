"""What a model's own `init()` does to a row, found by trying it in forks of the NEURON process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from neuron import h

from factory.cells.sources import CellSource
from factory.engines.interface import Experiment, Overwritten
from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.electrodes import obsolete_stimuli
from factory.engines.neuron.cell.gauge import Gauge, Values, differing
from factory.engines.neuron.cell.start import (
    Setting,
    holds,
    run_own_init,
    seed_generators,
    structure_of,
)
from factory.engines.neuron.cell.targets import Target, apply_row
from factory.engines.neuron.fork import Result, attempt
from factory.support.errors import FactoryError, listing
from factory.support.randomness import stream

_PILOT_ROWS = 3
_LIMIT_S = 600.0  # for one init(), which may settle a large cell
_REMEDY = 'To start with finitialize(v_init) alone, set cell.init = "plain".'


@dataclass(frozen=True)
class _PilotStart:
    row: list[float]
    seed: int
    values: Values
    time_ms: float
    overwritten: list[int]  # columns
    stimuli: list[str]  # of the obsolete kinds, which no gauge reads


class OwnStart:
    """A model's own `init()`, run only in forks, since a second call might not do the same."""

    def __init__(
        self, cell: Cell, source: CellSource, targets: Sequence[Target], experiment: Experiment
    ) -> None:
        self._cell, self._source, self._experiment = cell, source, experiment
        self._targets = targets
        self.gauge = Gauge(cell, with_shape=any(target.scope == "shape" for target in targets))
        # What init() leaves in each target's holders and in the gauge, and the clamps it turns on.
        self._own, self._base, self.celsius, self.switched_off = self._try(self._as_published)
        rng, rules = stream(0), experiment.parameters.values()
        rows = [[rng.uniform(rule.low, rule.high) for rule in rules] for _ in range(_PILOT_ROWS)]
        # A row that fails says nothing of init(). In a dataset it is stored as failed.
        tried = [
            attempt(partial(self._trial, row, seed), _LIMIT_S) for seed, row in enumerate(rows)
        ]
        trials = [trial for trial in tried if not isinstance(trial, str)]
        if columns := sorted({column for trial in trials for column in trial.overwritten}):
            raise Overwritten([list(experiment.parameters)[column] for column in columns])
        # What the vector engine must be told anew for each row.
        self.varying = {"v"}.union(*(differing(self._base, trial.values) for trial in trials))
        own = trials[0] if trials else self._try(partial(self._trial, [], 0))
        plain = attempt(partial(self._plain, own.row, own.seed), _LIMIT_S)
        self.is_plain = not (isinstance(plain, str) or own.time_ms or differing(plain, own.values))
        self.is_plain &= not own.stimuli

    def neutral_values(self) -> dict[int, float]:
        pairs = reversed(list(zip(self._targets, self._own, strict=True)))
        return {target.column: target.rule.neutral(own[0]) for target, own in pairs}

    def start(self, values: Sequence[float] = ()) -> list[tuple[int, Setting]]:
        """Start a row in a fork, or else the published cell. Return what each column set."""
        settings: dict[tuple[object, str], tuple[int, Setting]] = {}
        for target, own_values in zip(self._targets, self._own, strict=True) if values else ():
            for place, (holder, own) in enumerate(zip(target.holders(), own_values, strict=True)):
                key = (place if holder is h else holder), target.variable
                before = settings[key][1][2] if key in settings else own
                value = target.rule.applied(before, values[target.column])
                settings[key] = target.column, (holder, target.variable, value)
        imposed = [setting for _, setting in settings.values()]
        self.switched_off = run_own_init(
            self._cell, self._source.spec, imposed, self._experiment.dt_ms
        )
        return list(settings.values())

    def started_values(self, names: Sequence[str]) -> Values | str:
        """Return some variables after `start`, or why a fast engine cannot have them."""
        found = self.gauge.read()
        if unforeseen := differing(self._base, found) - self.varying:
            changed = listing(sorted(unforeseen))
            return f'init() changed {changed} for this row alone: use `engine="neuron"`'
        return {name: found[name] for name in names}

    def _try(self, work: Callable[[], Result]) -> Result:
        result = attempt(work, _LIMIT_S)
        if isinstance(result, str):
            raise FactoryError(
                f"the model's init() fails ({result}). If a procedure has to complete the cell "
                f"first, name it as cell.setup. {_REMEDY}"
            )
        return result

    def _as_published(self) -> tuple[list[list[float]], Values, float, list[str]]:
        on_points = any(target.scope in ("point", "weight") for target in self._targets)
        structure = structure_of(self._cell, on_points)
        self.start()
        if structure_of(self._cell, on_points) != structure:
            raise RuntimeError('it goes on building the cell, so set cell.setup = "init()"')
        own = [[getattr(each, t.variable) for each in t.holders()] for t in self._targets]
        return own, self.gauge.read(), h.celsius, self.switched_off

    def _trial(self, row: list[float], seed: int) -> _PilotStart:
        seed_generators(self._cell, seed)
        changed = [column for column, setting in self.start(row) if not holds(setting)]
        return _PilotStart(row, seed, self.gauge.read(), h.t, changed, obsolete_stimuli())

    def _plain(self, row: list[float], seed: int) -> Values:
        seed_generators(self._cell, seed)
        apply_row(self._targets, row)
        h.finitialize(h.v_init)
        return self.gauge.read()
