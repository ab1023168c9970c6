"""A split's accepted rows, read from the shards by their place in one list."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from factory.dataset.reader import Dataset
from factory.learn.targets import Targets, learned_values

BUFFER_VALUES = 2**23  # 32 MB of float32
BATCH_ROWS = 256  # the most that are encoded together
_LISTED_ROWS = 2**15  # rows whose parameters are read together


class RecordFile:
    """An array of records in a temporary file, so that its length costs no memory."""

    def __init__(self, entry: np.dtype) -> None:
        self._entry, self._file, self.count = entry, tempfile.TemporaryFile(), 0  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, **columns: np.ndarray) -> None:
        records = np.zeros(len(next(iter(columns.values()))), self._entry)
        for name, values in columns.items():
            records[name] = values
        self._file.write(records.tobytes())
        self._file.flush()
        self.count += len(records)

    def read(self, places: np.ndarray) -> np.ndarray:
        records, width = np.empty(len(places), self._entry), self._entry.itemsize
        raw = records.view(np.uint8)
        # One read for each run of consecutive places. No place follows -2, so the first starts one.
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist()
        for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
            os.preadv(
                self._file.fileno(), [raw[start * width : stop * width].data], places[start] * width
            )
        return records


@dataclass(frozen=True)
class ExampleBatch:
    signals: np.ndarray  # (rows, channels, samples), in physical units
    labels: np.ndarray  # (rows, parameters), from -1 to 1
    sources: np.ndarray  # which dataset each row is from
    variants: np.ndarray  # and which of that dataset's variants
    rows: np.ndarray


class Examples:
    def __init__(
        self,
        datasets: list[Dataset],
        targets: Targets,
        split: str | None,
        variants: Callable[[str], bool] = lambda _: True,
    ) -> None:
        self.datasets, self._signal, self.outputs = datasets, targets.signal, len(targets.priors)
        places = [("row", "i8"), ("source", "i4"), ("variant", "i4")]
        self._list = RecordFile(np.dtype([*places, ("labels", "f4", (self.outputs,))]))
        for source, dataset in enumerate(datasets):
            wanted = np.array([variants(name) for name in dataset.header.design.variants])
            columns = targets.columns_in(dataset)
            for block in dataset.blocks(_LISTED_ROWS):
                rows = dataset.accepted(split, block)
                numbers = dataset.index(rows) % len(wanted)
                rows, numbers = rows[wanted[numbers]], numbers[wanted[numbers]]
                labels = targets.to_labels(learned_values(dataset, rows)[:, columns])
                self._list.append(row=rows, source=np.array(source), variant=numbers, labels=labels)
        self.count = self._list.count
        self.shape = len(self._signal.channels), self._signal.samples  # of a row
        self.values_per_row = self.shape[0] * self.shape[1]
        self.buffer_rows = max(1, BUFFER_VALUES // self.values_per_row)

    def sample(self, most: int, part: int = 0, parts: int = 1) -> Iterator[ExampleBatch]:
        """Yield at most `most` rows from all over the list, or one of `parts` shares of those."""
        count, size = min(self.count, most), min(self.buffer_rows, BATCH_ROWS)
        for first in range(part * size, count, parts * size):
            yield self.read(np.arange(first, min(first + size, count)) * self.count // count)

    def read(self, places: np.ndarray) -> ExampleBatch:
        """Read the examples at these places in the list, which must not descend."""
        entries = self._list.read(places)
        parts = [
            self.datasets[source].signal(
                self._signal.name, entries["row"][entries["source"] == source]
            )
            for source in np.unique(entries["source"])
        ]
        signals = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return ExampleBatch(
            signals, *(entries[key] for key in ("labels", "source", "variant", "row"))
        )
