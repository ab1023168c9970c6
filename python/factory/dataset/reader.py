"""Reading a dataset. It goes to the shards themselves, so a missing one is never filled in."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from factory.dataset.index import Header, read_index
from factory.dataset.layout import (
    INDEX_NAME,
    INPUT_FOLDER,
    SPLITS,
    Shard,
    is_large,
    list_shards,
    needed,
    open_file,
)
from factory.models.interface import Parameter, Signal, Status
from factory.signals.trains import Trains
from factory.support.errors import FactoryError, listing, suggest

RowChoice = slice | Sequence[int] | np.ndarray
ALL = slice(None)

_MOST_OPEN_SHARDS = 32


def is_dataset(path: Path) -> bool:
    """Whether a path is meant as one: a folder, or the index in it."""
    return path.is_dir() or path.name == INDEX_NAME


def repair(header: Header) -> str:
    if header.release:
        return "Copy the release again from its source."
    return "Run the command that made the dataset again to repair it."


def _with_inputs_in(folder: Path, value: Any) -> Any:
    """A release's recipe names its input files from the release's folder."""
    if isinstance(value, dict):
        return {key: _with_inputs_in(folder, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_inputs_in(folder, item) for item in value]
    is_input = isinstance(value, str) and value.startswith(f"{INPUT_FOLDER}/")
    return str(folder / value) if is_input else value


class Dataset:
    """A dataset's folder, opened for reading. Rows are chosen by a slice, indices or a mask.

    Rows that a running or interrupted job has not reached have status 255, NaN parameters and
    NaN signals.
    """

    def __init__(self, path: str | Path) -> None:
        path = Path(path)
        self.folder = path.parent if path.name == INDEX_NAME and not path.is_dir() else path
        self.header, listed = read_index(self.folder)
        # The folder may be ahead of the index, but never behind it.
        present = [shard for shard in list_shards(self.folder) if shard.stop <= len(self)]
        if missing := sorted(set(listed) - set(present)):
            names = listing(self.folder / shard.name for shard in missing)
            raise FactoryError(f"The dataset has lost {names}. {repair(self.header)}")
        self._shards, self._columns = needed(present), self.header.columns
        self._starts = [shard.start for shard in self._shards]
        if self.header.release:
            self.header.recipe = _with_inputs_in(self.folder.absolute(), self.header.recipe)
        self._open: dict[Shard, tuple[h5py.File, dict[str, h5py.Dataset]]] = {}

    def __len__(self) -> int:
        return self.header.rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][0].close()

    @property
    def priors(self) -> tuple[Parameter, ...]:
        """Each column of `parameters`: name, units, low, high, base and prior."""
        return self.header.design.parameters

    @property
    def signals(self) -> dict[str, Signal]:
        """Each signal's units, channels, samples, dt_ms, t0_ms and time_ms."""
        return {signal.name: signal for signal in self.header.design.signals}

    @property
    def metadata(self) -> dict[str, Any]:
        """The recipe, seed, engine, versions, input hashes, audit and notes."""
        header = self.header
        keys = "recipe", "seed", "engine", "versions", "audit"
        return {key: getattr(header, key) for key in keys} | {
            "input_hashes": header.design.hashes,
            "notes": list(header.design.notes),
        }

    def constant(self, name: str) -> np.ndarray:
        """An array that all rows share. Cells have `stimulus`: (stimuli, samples) in nA."""
        return self._named(self.header.constants, name, "constant").values

    def parameters(self, rows: RowChoice = ALL) -> np.ndarray:
        return self._read("parameters", rows)

    def status(self, rows: RowChoice = ALL) -> np.ndarray:
        return self._read("status", rows)

    def reasons(self, rows: RowChoice = ALL) -> list[str]:
        return [reason.decode() for reason in self._read("reason", rows)]

    def index(self, rows: RowChoice = ALL) -> np.ndarray:
        """The index that each row was made with. In a release, that is not its place."""
        return self._read("index", rows) if self.header.release else self._indices(rows)

    def variants(self, rows: RowChoice = ALL) -> list[str]:
        """The name of what each row simulates: for cells, the cell."""
        names = self.header.design.variants
        return [names[index % len(names)] for index in self.index(rows)]

    def summary(self, name: str, rows: RowChoice = ALL) -> np.ndarray:
        """Numbers kept beside the signals. Cells have `spike_count`: (rows, channels)."""
        self._named(self.header.design.summaries, name, "summary")
        return self._read(f"summary/{name}", rows)

    def signal(self, name: str, rows: RowChoice = ALL) -> np.ndarray:
        """(rows, channels, samples) as float32 in physical units. A failed row is NaN."""
        scale = self._named(self.signals, name, "signal").scale
        values = np.multiply(self._read(f"signals/{name}", rows), scale, dtype=np.float32)
        values[self.status(rows) >= Status.FAILED] = np.nan
        return values

    def array(self, name: str, rows: RowChoice = ALL) -> np.ndarray:
        """Numbers that each row keeps exactly, such as a wiring experiment's `weights`."""
        self._named({array.name: array for array in self.header.design.arrays}, name, "array")
        return self._read(f"arrays/{name}", rows)

    def trains(self, row: int) -> Trains:
        """A row's spike trains. Their steps are the samples of its first signal."""
        counts, steps = (self.array(name, [row])[0] for name in ("spike_counts", "spike_steps"))
        return Trains.of_counts(counts, steps[: counts.sum()], self.header.design.signals[0].dt_ms)

    def accepted(self, split: str | None = None, rows: RowChoice = ALL) -> np.ndarray:
        """The indices of the accepted rows, or of those in `train`, `validation` or `test`."""
        chosen = self.status(rows) == Status.ACCEPTED
        if split is not None:
            number = self._named({name: i for i, name in enumerate(SPLITS)}, split, "split")
            chosen &= self._read("split", rows) == number
        return self._indices(rows)[chosen]

    def blocks(self, size: int = 4096) -> Iterator[slice]:
        """Slices that cover the dataset, for going through it in constant memory."""
        return (slice(first, min(first + size, len(self))) for first in range(0, len(self), size))

    def _named(self, known: dict[str, Any], name: str, role: str) -> Any:
        if name not in known:
            raise FactoryError(f"{self.folder} has no {role} '{name}'. {suggest(name, known)}")
        return known[name]

    def _indices(self, rows: RowChoice) -> np.ndarray:
        if isinstance(rows, slice):
            return np.arange(*rows.indices(len(self)))
        indices = np.atleast_1d(rows)
        if indices.dtype == bool and len(indices) == len(self):
            return np.flatnonzero(indices)
        if len(indices) and (
            indices.dtype.kind not in "iu"
            or not -len(self) <= indices.min() <= indices.max() < len(self)
        ):
            raise IndexError(f"rows must be whole numbers below {len(self)}, or a mask that long")
        return indices.astype(np.int64) % len(self)

    def _read(self, path: str, rows: RowChoice) -> np.ndarray:
        column, indices = self._columns[path], self._indices(rows)
        wanted, places = np.unique(indices, return_inverse=True)
        values = np.zeros((len(wanted), *column.shape), column.dtype)
        if column.fill:
            values[:] = column.fill
        first = max(bisect_right(self._starts, wanted[0]) - 1, 0) if len(wanted) else 0
        for shard in self._shards[first : bisect_right(self._starts, wanted.max(initial=-1))]:
            low, high = np.searchsorted(wanted, [shard.start, shard.stop])
            if low < high:
                self._fetch(shard, path, wanted[low:high] - shard.start, values[low:high])
        return values if np.array_equal(wanted, indices) else values[places]

    def _fetch(self, shard: Shard, path: str, rows: np.ndarray, out: np.ndarray) -> None:
        try:
            stored = self._stored(shard, path)
            if not is_large(path):  # small: cheaper to read through the gaps
                out[:] = stored[rows[0] : rows[-1] + 1][rows - rows[0]]
                return
            edges = [0, *(np.flatnonzero(np.diff(rows) > 1) + 1), len(rows)]
            for low, high in pairwise(edges):
                out[low:high] = stored[rows[low] : rows[high - 1] + 1]
        except (OSError, KeyError, ValueError, IndexError, RuntimeError):
            raise FactoryError(
                f"{self.folder / shard.name} is missing or damaged. {repair(self.header)}"
            ) from None

    def _stored(self, shard: Shard, path: str) -> h5py.Dataset:
        if shard not in self._open:
            if len(self._open) >= _MOST_OPEN_SHARDS:
                self._open.pop(next(iter(self._open)))[0].close()
            self._open[shard] = open_file(self.folder / shard.name, rdcc_nbytes=2**16), {}
        file, datasets = self._open[shard]
        if path not in datasets:
            datasets[path] = file[path]
        return datasets[path]
