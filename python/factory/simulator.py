"""A prepared model that runs batches in memory, on all cores."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from factory.dataset.streams import Stream, random_bits
from factory.generate.first_use import prepare_checked_model
from factory.generate.sampling import MAX_ROWS, Sampler
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.cell.protocol import MAX_VALUES_PER_ROW, injection_of
from factory.models.interface import Model, Parameter, Rows, Signal, Status
from factory.models.protocols import Responsive
from factory.parallel.executor import Executor
from factory.parallel.launch import count_workers
from factory.support.arguments import choice, finite_array, mapping, positive_number, whole_number
from factory.support.errors import FactoryError, listing
from factory.support.extras import require
from factory.support.memory import require_memory
from factory.support.progress import log
from factory.support.public_calls import public_class

if TYPE_CHECKING:
    import torch

_TASK_VALUES = 2**22  # of signals: enough to outweigh a task's overhead, in little scratch memory


@public_class
class Simulator:
    """A recipe's model, built and compiled once, for any number of batches.

    Args:
        recipe: A preset's name, a TOML file, a fit's folder, or a mapping of recipe keys.
        overrides: Dotted recipe keys and their values.
        engine: "auto", "vector" or "neuron".
        workers: How many cores to use. By default, all that this process may.

    Attributes:
        priors: A `Parameter` (name, units, low, high, base, prior) for each column of the values.
        signals: The `Signal` (units, channels, samples, dt_ms) of each array that a call returns.

    Examples:
        >>> with factory.Simulator("hh-7") as simulator:
        ...     signals = simulator(simulator.sample(10, seed=0))
        >>> signals["voltage"].shape
        (10, 1, 9000)
    """

    def __init__(
        self,
        recipe: RecipeSource,
        *,
        overrides: Overrides = None,
        engine: str = "auto",
        workers: int | None = None,
    ) -> None:
        workers = count_workers(workers)
        self._recipe = load_recipe(recipe, overrides)
        executor = Executor(workers)
        self._model = prepare_checked_model(self._recipe, engine, executor)
        self._replicas = executor.replicate(self._model)
        self.priors: tuple[Parameter, ...] = self._model.design.parameters
        self.signals: dict[str, Signal] = {s.name: s for s in self._model.design.signals}
        self.engine: str = self._model.engine
        self._unseeded_rows = 0

    def sample(self, rows: int, seed: int = 0) -> np.ndarray:
        """Draw (rows, parameters) from the priors: the first `rows` of a dataset with this `seed`.

        Examples:
            >>> with factory.Simulator("hh-7") as simulator:
            ...     simulator.sample(100, seed=1).shape
            (100, 7)
        """
        sampler = Sampler(self._recipe.sampling, self._model.design, whole_number(seed, "seed"))
        rows = whole_number(rows, "rows", 1, MAX_ROWS)
        if rows > (sampler.size or rows):
            raise FactoryError(f"`rows=` is {rows}, but the recipe's sampling has {sampler.size}.")
        return sampler.rows(range(rows)).values

    def __call__(self, values: ArrayLike, seed: int | None = None) -> dict[str, np.ndarray]:
        """Simulate each signal as float32 (rows, channels, samples), cut as in a dataset.

        Args:
            values: (rows, parameters) in the units of `priors`, or a single row: an array, a list
                or a tensor. A dict or a data frame gives the columns by name.
            seed: Row i has the randomness, and with several cells the cell, of row i of a dataset
                with this seed. By default the first call has the seed 0, and each further call
                the randomness of the rows that follow, so that no two batches share their noise.

        Returns:
            The signals by name. A row that fails is NaN, and the log says why.

        Examples:
            >>> with factory.Simulator("hh-7") as simulator:
            ...     simulator([prior.base for prior in simulator.priors])["voltage"].shape
            (1, 1, 9000)
        """
        rows = self._rows(self._table(values), seed)
        shapes = {name: (len(s.channels), s.samples) for name, s in self.signals.items()}
        row_values = sum(channels * samples for channels, samples in shapes.values())
        remedy = "Pass fewer rows at a time, or generate a dataset."
        require_memory(4 * row_values * len(rows), f"A batch of {len(rows):,} rows", remedy)
        found = {name: np.empty((len(rows), *shapes[name]), np.float32) for name in shapes}

        def simulate(model: Model, part: slice) -> list[str]:
            batch = model.simulate(rows[part])
            failed = np.flatnonzero(batch.status == Status.FAILED)
            for name, signal in batch.signals.items():
                signal[failed] = np.nan
                found[name][part] = signal
            return [batch.reasons[row] for row in failed]

        parts = self._in_parts(simulate, len(rows), _TASK_VALUES // row_values)
        _warn_of([reason for reasons in parts for reason in reasons])
        return found

    def respond(
        self, values: ArrayLike, currents: Sequence[ArrayLike], dt: float, seed: int | None = None
    ) -> list[np.ndarray]:
        """Simulate a cell's response to currents of your own, which may differ in length.

        Args:
            values: One row of parameters for all the currents, or a row for each.
            currents: Each is (samples) in nA, injected at the recipe's first stimulus site. The
                cell first settles at each one's first value, for the recipe's `settle` ms.
                If the recipe is in voltage clamp, they are commands in mV.
            dt: The ms between samples, of the currents and of the result.
            seed: For any randomness in the cell, as in a call of the simulator.

        Returns:
            For each current, float32 (channels, samples) in mV: the recipe's sites, then any
            contacts. A voltage clamp's current, in nA, comes before them. A run that fails is NaN.

        Examples:
            >>> ramp_na = np.linspace(0, 0.2, 500)
            >>> with factory.Simulator("hh-7") as simulator:
            ...     simulator.respond(simulator.sample(1), [ramp_na], dt=0.1)[0].shape
            (1, 500)
        """
        if not isinstance(self._model, Responsive) or len(self._model.design.variants) > 1:
            raise FactoryError("Only a recipe of one cell can respond to currents.")
        dt, step_ms = positive_number(dt, "dt"), self._model.dt_ms
        if not isinstance(currents, Iterable) or getattr(currents, "ndim", 1) == 0:
            raise FactoryError("currents must be a list with an array for each sweep.")
        injections = []
        for number, given in enumerate(currents):
            current_na = finite_array(given, f"currents[{number}]")
            if current_na.ndim != 1 or len(current_na) < 2:
                raise FactoryError(f"currents[{number}] must be (samples). For one, pass [array].")
            if len(current_na) * max(1, dt / step_ms) > MAX_VALUES_PER_ROW:
                raise FactoryError(f"currents[{number}] is over {MAX_VALUES_PER_ROW:,} steps long.")
            injections.append(injection_of(current_na, dt, step_ms))
        table = self._table(values)
        if len(table) == 1:
            table = np.repeat(table, len(injections), axis=0)
        rows = self._rows(table, seed)
        if len(rows) != len(injections):
            raise FactoryError(
                f"values has {len(rows)} rows for {len(injections)} currents. Give one row, or "
                "one for each."
            )

        def simulate(model: Model, part: slice) -> list[np.ndarray]:
            assert isinstance(model, Responsive)
            traces = model.respond(rows[part], injections[part], paired=True)
            for row, (channels,) in enumerate(traces.values):
                if not np.all(np.abs(channels).max(axis=1) <= model.limits):
                    traces.failures.setdefault(row, "diverged")
                if row in traces.failures:
                    channels[:] = np.nan
            _warn_of(list(traces.failures.values()))
            return [channels for (channels,) in traces.values]

        parts = self._in_parts(simulate, len(rows), len(rows))
        return [channels for part in parts for channels in part]

    def for_sbi(
        self, signal: str | None = None
    ) -> tuple["torch.distributions.Distribution", Callable[[ArrayLike], "torch.Tensor"]]:
        """Return the prior and the simulator as sbi takes them. This needs the extra `sbi`.

        Args:
            signal: The name of the signal to observe. By default the first.

        Returns:
            A PyTorch distribution over (parameters) in physical units, and a function from
            (rows, parameters) to a float32 tensor of (rows, channels × samples). A row that fails
            is NaN. Each call has new noise, from PyTorch's generator and so from sbi's seed.

        Examples:
            >>> prior, simulate = factory.Simulator("hh-7").for_sbi()
            >>> simulate(prior.sample((10,))).shape
            torch.Size([10, 9000])
        """
        name = choice(
            next(iter(self.signals)) if signal is None else signal, "signal", self.signals
        )
        if len(self._model.design.variants) > 1:
            raise FactoryError("sbi takes a recipe of one cell, and this has several.")
        require("torch", "sbi")
        from factory.generate.for_sbi import BoxPrior, simulate_tensors

        return BoxPrior(self.priors), partial(simulate_tensors, self, name)

    def __getstate__(self) -> dict[str, Any]:
        """Threads cannot be pickled. The copy starts its own, and shares the compiled model."""
        return vars(self) | {"_replicas": self._replicas.workers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _replicas=Executor(state["_replicas"]).replicate(state["_model"]))

    def close(self) -> None:
        """End the workers. Leaving a `with` block does so too.

        Examples:
            >>> factory.Simulator("hh-7").close()
        """
        self._replicas.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _in_parts(
        self, work: Callable[[Model, slice], Any], rows: int, most_rows: int
    ) -> list[Any]:
        if self._replicas.is_closed:
            raise FactoryError("This Simulator is closed. Make another.")
        parts = self._replicas.slices(rows, self._model.batch_rows, most_rows)
        return self._replicas.map(work, parts)

    def _in_order(self, values: Any) -> Any:
        """Order the columns of a dict or a data frame by their names, never by their places."""
        if not hasattr(values, "items") or not any(isinstance(k, str) for k, _ in values.items()):
            return values
        columns, names = mapping(values, "values"), [prior.name for prior in self.priors]
        if lacking := [name for name in names if name not in columns]:
            raise FactoryError(f"`values=` lacks {listing(lacking, 20)}. Give every parameter.")
        arrays = [finite_array(columns[name], f"values['{name}']") for name in names]
        if len({array.shape for array in arrays} - {()}) > 1:
            raise FactoryError("`values=` has columns of different lengths.")
        return np.stack(np.broadcast_arrays(*arrays), axis=-1)

    def _table(self, values: ArrayLike) -> np.ndarray:
        table = np.atleast_2d(finite_array(self._in_order(values), "values"))
        if table.ndim != 2 or table.shape[1] != len(self.priors):
            names = listing((prior.name for prior in self.priors), 20)
            raise FactoryError(
                f"`values=` is {table.shape}, but must be (rows, {len(self.priors)}): {names}."
            )
        return table

    def _rows(self, table: np.ndarray, seed: int | None) -> Rows:
        first = 0
        if seed is None:
            seed, first = 0, self._unseeded_rows
            self._unseeded_rows += len(table)
        numbers = range(first, first + len(table))
        seeds = random_bits(whole_number(seed, "seed"), Stream.MODEL, numbers)[:, 0]
        return Rows(np.arange(len(table)), table, seeds)


def _warn_of(reasons: list[str]) -> None:
    if reasons:
        log.warning(f"Runs that failed, and are NaN: {len(reasons):,}. The first: {reasons[0]}")
