"""Reading a dataset. It goes to the shards themselves, so a missing one is never filled in."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from factory.dataset.chunks import read_rows
from factory.dataset.index import Header, read_index
from factory.dataset.layout import (
    INDEX_NAME,
    INPUT_FOLDER,
    SPLITS,
    Shard,
    is_large,
    list_shards,
    needed,
)
from factory.dataset.open_shards import OpenShards
from factory.models.interface import Parameter, Signal, Status
from factory.signals.trains import Trains
from factory.support.arguments import AnyPath, as_path, text, whole_number
from factory.support.errors import FactoryError, NoSuchRow, listing, suggest
from factory.tables.results import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RowChoice = int | slice | Sequence[int] | np.ndarray
ALL = slice(None)


def is_dataset(path: Path) -> bool:
    """Tell whether a path is meant as a dataset: it is a folder, or the index in one."""
    return path.is_dir() or path.name == INDEX_NAME


def repair(header: Header) -> str:
    if header.release:
        return "Copy the release again from its source."
    return "Run the command that made the dataset again to repair it."


def _with_inputs_in(folder: Path, value: Any) -> Any:
    """Make absolute the paths of a release's recipe, which start at the release's folder."""
    if isinstance(value, dict):
        return {key: _with_inputs_in(folder, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_inputs_in(folder, item) for item in value]
    is_input = isinstance(value, str) and value.startswith(f"{INPUT_FOLDER}/")
    return str(folder / value) if is_input else value


class Dataset(Tabular):
    """A dataset's folder, opened for reading.

    `dataset[row]` is a dict of that row's "parameters", "status" and each signal. A slice, list or
    mask gives the same with the rows along the first axis. Asking so for a row that failed, or is
    not simulated yet, raises FactoryError; `subset` leaves those and the rejected ones out.

    The methods take the same choice of `rows`, by default all, and always keep the rows' axis.
    There a failed row has NaN signals, and one that a job has not reached has NaN parameters too.

    A dataset can be pickled, and shared by threads or forked processes. It stands for its folder
    wherever a path is taken.

    Args:
        path: The folder of a dataset or a release.

    Examples:
        >>> with factory.Dataset("data") as dataset:
        ...     len(dataset), dataset[7]["voltage"].shape, dataset[:10]["parameters"].shape
        (300, (1, 900), (10, 7))
    """

    def __init__(self, path: AnyPath) -> None:
        path = as_path(path, "path")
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
        self._files = OpenShards(self.folder.absolute())

    def __len__(self) -> int:
        return self.header.rows

    def __getitem__(self, rows: RowChoice) -> dict[str, np.ndarray]:
        indices = self._indices(rows)
        status = self.status(indices)
        if len(empty := indices[status >= Status.FAILED]):
            raise FactoryError(
                f"{self.folder} has no signal in row {listing(empty)}: "
                f"{self.reasons(empty[:1])[0] or 'it is not simulated yet'}. "
                "dataset.subset() has only the accepted rows."
            )
        found = {"parameters": self.parameters(indices), "status": status}
        if taken := found.keys() & self.signals.keys():
            raise FactoryError(f"A signal is named '{min(taken)}'. Read it with dataset.signal().")
        found |= {name: self.signal(name, indices) for name in self.signals}
        return {name: values[0] for name, values in found.items()} if _is_one(rows) else found

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        return (self[row] for row in range(len(self)))

    def __fspath__(self) -> str:
        return str(self.folder)

    def __repr__(self) -> str:
        return f"<Dataset in {self.folder}: {len(self):,} rows of {listing(self.signals)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the files. Leaving a `with` block does so too, and reading opens them again.

        Examples:
            >>> factory.Dataset("data").close()
        """
        self._files.close()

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
        """Return the array `name` that all rows share.

        Cells have "stimulus": (stimuli, samples) in nA.

        Examples:
            >>> len(factory.Dataset("data").constant("stimulus"))
            1
        """
        return self._named(self.header.constants, name, "constant").values

    def parameters(self, rows: RowChoice = ALL) -> np.ndarray:
        """Return the (rows, parameters) of `rows` as float64. `priors` names the columns.

        Examples:
            >>> factory.Dataset("data").parameters([0, 5]).shape
            (2, 7)
        """
        return self._read("parameters", rows)

    def status(self, rows: RowChoice = ALL) -> np.ndarray:
        """Return the `Status` of each of `rows`, as uint8.

        Examples:
            >>> int(np.sum(factory.Dataset("data").status() == factory.Status.FAILED))
            0
        """
        return self._read("status", rows)

    def reasons(self, rows: RowChoice = ALL) -> list[str]:
        """Return why each of `rows` was rejected or failed. An accepted row has an empty text.

        Examples:
            >>> dataset = factory.Dataset("data")
            >>> dataset.reasons(dataset.accepted()[:2])
            ['', '']
        """
        return [reason.decode() for reason in self._read("reason", rows)]

    def index(self, rows: RowChoice = ALL) -> np.ndarray:
        """Return the index that each of `rows` was made with. In a release, that is not its place.

        Examples:
            >>> factory.Dataset("data").index(slice(3))
            array([0, 1, 2])
        """
        return self._read("index", rows) if self.header.release else self._indices(rows)

    def variants(self, rows: RowChoice = ALL) -> list[str]:
        """Return the name of what each of `rows` simulates: for cells, the cell.

        Examples:
            >>> len(set(factory.Dataset("data").variants()))
            1
        """
        names = self.header.design.variants
        return [names[index % len(names)] for index in self.index(rows)]

    def summary(self, name: str, rows: RowChoice = ALL) -> np.ndarray:
        """Return the (rows, numbers) kept under `name`, such as a cell's "spike_count".

        Examples:
            >>> factory.Dataset("data").summary("spike_count").shape
            (300, 1)
        """
        self._named(self.header.design.summaries, name, "summary")
        return self._read(f"summary/{name}", rows)

    def signal(self, name: str, rows: RowChoice = ALL) -> np.ndarray:
        """Return the signal `name` as float32 (rows, channels, samples), in its units.

        A row that failed is NaN.

        Examples:
            >>> factory.Dataset("data").signal("voltage", slice(10)).shape
            (10, 1, 900)
        """
        scale = self._named(self.signals, name, "signal").scale
        values = np.multiply(self._read(f"signals/{name}", rows), scale, dtype=np.float32)
        values[self.status(rows) >= Status.FAILED] = np.nan
        return values

    def array(self, name: str, rows: RowChoice = ALL) -> np.ndarray:
        """Return the (rows, ...) that are kept exactly under `name`, such as "weights" in nS.

        Examples:
            >>> factory.Dataset("wiring").array("weights").dtype
            dtype('float32')
        """
        self._named({array.name: array for array in self.header.design.arrays}, name, "array")
        return self._read(f"arrays/{name}", rows)

    def trains(self, row: int) -> Trains:
        """Return the spike trains of one `row`. Item i has train i's spikes, in steps of `dt_ms`.

        Examples:
            >>> trains = factory.Dataset("wiring").trains(0)
            >>> times_ms = trains[0] * trains.dt_ms
        """
        row = whole_number(row, "row", -len(self), len(self) - 1)
        counts, steps = (self.array(name, [row])[0] for name in ("spike_counts", "spike_steps"))
        return Trains.of_counts(counts, steps[: counts.sum()], self.header.design.signals[0].dt_ms)

    def accepted(self, split: str | None = None, rows: RowChoice = ALL) -> np.ndarray:
        """Return the indices of the accepted ones among `rows`.

        Args:
            split: "train", "validation" or "test". By default all three.
            rows: Where to look. By default everywhere.

        Examples:
            >>> dataset = factory.Dataset("data")
            >>> len(dataset.accepted("test")) < len(dataset.accepted("train"))
            True
        """
        chosen = self.status(rows) == Status.ACCEPTED
        if split is not None:
            number = self._named({name: i for i, name in enumerate(SPLITS)}, split, "split")
            chosen &= self._read("split", rows) == number
        return self._indices(rows)[chosen]

    def blocks(self, size: int = 4096) -> Iterator[slice]:
        """Yield slices of `size` rows that cover the dataset, to read it in constant memory.

        Examples:
            >>> list(factory.Dataset("data").blocks(200))
            [slice(0, 200, None), slice(200, 300, None)]
        """
        size = whole_number(size, "size", 1)
        return (slice(first, min(first + size, len(self))) for first in range(0, len(self), size))

    def subset(self, split: str | None = None, rows: RowChoice = ALL) -> "Subset":
        """Return the accepted rows alone, for a data loader. The arguments are as in `accepted`.

        It has a length, and is indexed, iterated and pickled as a dataset is. Its `rows` are their
        places in the dataset.

        Examples:
            >>> training = factory.Dataset("data").subset("train")
            >>> training[:32]["voltage"].shape
            (32, 1, 900)
        """
        return Subset(self, self.accepted(split, rows))

    def table(self) -> Columns:
        """Return each row's place, status, reason, split, cell, summaries and parameters.

        A summary of several numbers has a column for each. The signals are left out.

        Examples:
            >>> factory.Dataset("data").table()["gl"].shape
            (300,)
        """
        design, status = self.header.design, self.status()
        splits = dict(enumerate(SPLITS))
        facts: Columns = {
            "row": np.arange(len(self)),
            "status": [Status(code).name.lower() for code in status.tolist()],
            "reason": self.reasons(),
            "split": [splits.get(code, "") for code in self._read("split", ALL).tolist()],
        }
        if len(design.variants) > 1:
            facts[design.variant_column] = self.variants()
        for name, width in design.summaries.items():
            values = np.where(status[:, None] < Status.FAILED, self.summary(name), np.nan)
            facts |= {name if width == 1 else f"{name}_{i}": values[:, i] for i in range(width)}
        parameters = dict(zip((p.name for p in self.priors), self.parameters().T, strict=True))
        # A parameter keeps its name, even if that is "status".
        renamed = {f"_{key}" if key in parameters else key: own for key, own in facts.items()}
        return renamed | parameters

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of a few traces, and of where rows are accepted.

        Examples:
            >>> factory.Dataset("data").plot().savefig("data.png")
        """
        from factory.dataset.plots import plot_dataset

        return plot_dataset(self)

    def _named(self, known: dict[str, Any], name: str, role: str) -> Any:
        if text(name, "split" if role == "split" else "name") not in known:
            raise FactoryError(f"{self.folder} has no {role} '{name}'. {suggest(name, known)}")
        return known[name]

    def _indices(self, rows: RowChoice) -> np.ndarray:
        return _places(rows, len(self))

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
            with self._files.array(shard, path) as stored:
                if not is_large(path):  # small: cheaper to read through the gaps
                    out[:] = stored[rows[0] : rows[-1] + 1][rows - rows[0]]
                else:
                    read_rows(stored, rows, out)
        except (OSError, KeyError, ValueError, IndexError, RuntimeError):
            raise FactoryError(
                f"{self.folder / shard.name} is missing or damaged. {repair(self.header)}"
            ) from None


class Subset:
    """Some rows of a dataset, numbered from 0. See `Dataset.subset`."""

    def __init__(self, dataset: Dataset, rows: np.ndarray) -> None:
        self.dataset, self.rows = dataset, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: RowChoice) -> dict[str, np.ndarray]:
        chosen = self.rows[_places(rows, len(self))]
        return self.dataset[chosen[0] if _is_one(rows) else chosen]

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        return (self.dataset[row] for row in self.rows)

    def __repr__(self) -> str:
        return f"<{len(self):,} accepted rows of {self.dataset.folder}>"


def _is_one(rows: RowChoice) -> bool:
    return not isinstance(rows, slice) and np.ndim(rows) == 0


def _places(rows: RowChoice, length: int) -> np.ndarray:
    """Return the indices, from 0, that a row's number, a slice, a list or a mask chooses."""
    with suppress(TypeError, ValueError):
        if isinstance(rows, slice):
            return np.arange(*rows.indices(length))
        indices = np.atleast_1d(rows)
        if indices.dtype == bool and indices.shape == (length,):
            return np.flatnonzero(indices)
        if indices.shape == (0,):
            return np.zeros(0, np.int64)
        is_list = indices.ndim == 1 and indices.dtype.kind in "iu"
        if is_list and -length <= indices.min() <= indices.max() < length:
            return indices.astype(np.int64) % length
    raise NoSuchRow(
        f"`rows=` must be a slice, whole numbers below {length:,}, or a mask of that length."
    )
