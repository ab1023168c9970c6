"""Exporting a dataset as one file of the authors' layout."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from factory.dataset.authors import BLOCK_VALUES, COUNTS_PER_MV, HELD_FIXED, MOST_COUNTS
from factory.dataset.reader import Dataset
from factory.dataset.sink import Sink
from factory.models.interface import Design, Status, priors_of
from factory.parallel.executor import Executor, with_executor
from factory.parallel.launch import is_first_task
from factory.signals.stimuli import Waveform
from factory.support.arguments import AnyPath, as_path, choice, optional, text
from factory.support.errors import FactoryError, suggest
from factory.support.files import replacing
from factory.support.outputs import check_output
from factory.support.progress import log

# The types of the voltages, the other numbers, and binQA.
_LAYOUTS = {"final": ("<i2", "<f4", "<i4"), "2019": ("<f8", "<f8", "<f8")}
_BLOCKS_TOGETHER = 16  # a second or two of work, beside opening the dataset


def export_dataset(
    folder: AnyPath,
    path: AnyPath,
    *,
    layout: str = "final",
    cell: str | None = None,
    workers: int | None = None,
    over_mpi: bool = False,
    force: bool = False,
) -> Path:
    """Write a dataset of cells in the layout of Ben-Shalom, Balewski and Baratham.

    Args:
        folder: A dataset or a release, of voltages under one stimulus.
        path: A new HDF5 file, which is also returned.
        layout: "final" keeps the voltages as int16, and "2019" as float64.
        cell: Which cell, if the dataset has several.
        workers: How many cores to use. By default all, or one for each MPI rank.
        over_mpi: Share the work among the ranks of `mpiexec` or `srun`, which must all call it.
        force: Replace a file that is at `path`.

    Examples:
        >>> factory.export_dataset("data", "voltages.h5").name
        'voltages.h5'
    """
    folder, path = as_path(folder, "folder"), as_path(path, "path")
    layout, cell = choice(layout, "layout", _LAYOUTS), optional(text, cell, "cell")

    def export(executor: Executor) -> int:
        # An export is not told from the authors' own files, so none is replaced unasked.
        check_output(path, None, force=force)
        with Dataset(folder) as dataset, replacing(path) as unfinished:
            return _write(dataset, _check(dataset, cell), layout, unfinished, executor)

    clipped = with_executor(export, workers, over_mpi)
    if clipped and (is_first_task() or not over_mpi):
        log.warning(
            f"{clipped:,} rows pass the ±{MOST_COUNTS // COUNTS_PER_MV} mV that int16 holds. They "
            'are clipped, and have binQA 0. `layout="2019"` keeps them whole.'
        )
    return path


def _check(dataset: Dataset, cell: str | None) -> int:
    names = dataset.header.design.variants
    if "current" in dataset.signals:
        raise FactoryError(
            f"{dataset.folder} is in voltage clamp, and that layout takes only voltages."
        )
    if "voltage" not in dataset.signals or len(dataset.constant("stimulus")) > 1:
        raise FactoryError(f"{dataset.folder}: that layout takes voltages under one stimulus only.")
    if cell not in names and (cell or len(names) > 1):
        raise FactoryError(f"That layout has a file for each `cell=`. {suggest(cell or '', names)}")
    return names.index(cell) if cell else 0


@dataclass(frozen=True)
class _RowWriter:
    """A writer of rows' bytes in place. The arrays are contiguous, so processes can share it."""

    folder: Path
    variant: int
    layout: str
    path: Path

    def rows_in(self, dataset: Dataset, block: slice) -> np.ndarray:
        variants = len(dataset.header.design.variants)
        return block.start + np.flatnonzero(dataset.index(block) % variants == self.variant)

    def count(self, blocks: list[slice]) -> int:
        with Dataset(self.folder) as dataset:
            span = slice(blocks[0].start, blocks[-1].stop)
            if (dataset.status(span) == Status.PENDING).any():
                raise FactoryError(f"{self.folder} is not finished. Run its command again first.")
            return len(self.rows_in(dataset, span))

    def write(self, offsets: dict[str, int], share: tuple[int, list[slice]]) -> int:
        """Write one share of the rows, and return how many were clipped."""
        (done, blocks), clipped = share, 0
        with Dataset(self.folder) as dataset, self.path.open("r+b") as file:
            for rows in filter(len, (self.rows_in(dataset, block) for block in blocks)):
                arrays, wide = _arrays(dataset, rows, self.variant, self.layout)
                for name, values in arrays.items():
                    file.seek(offsets[name] + done * values[0].nbytes)
                    file.write(values.tobytes())
                done, clipped = done + len(rows), clipped + wide
        return clipped


def _write(dataset: Dataset, variant: int, layout: str, path: Path, executor: Executor) -> int:
    export, signal = _RowWriter(dataset.folder, variant, layout, path), dataset.signals["voltage"]
    blocks = list(dataset.blocks(1 + BLOCK_VALUES // (len(signal.channels) * signal.samples)))
    firsts = range(0, len(blocks), _BLOCKS_TOGETHER)
    shares = [blocks[first : first + _BLOCKS_TOGETHER] for first in firsts]
    starts = np.cumsum([0, *executor.map(export.count, shares, "Counting")]).tolist()
    with Sink(path) as sink, h5py.File(sink, "w") as file:
        offsets = _lay_out(dataset, variant, layout, file, starts[-1])
    sink.check()
    work, items = partial(export.write, offsets), list(zip(starts, shares, strict=False))
    return sum(executor.map(work, items, "Exporting", in_processes=len(shares) > 2))


def _marks(design: Design, variant: int) -> dict[int, float]:
    """Return the value that stands for each column which the variant does not vary."""
    marks = {i: HELD_FIXED for i, p in enumerate(design.parameters) if p.low == p.high}
    return marks | dict.fromkeys(design.absent[variant], 0)


def _lay_out(
    dataset: Dataset, variant: int, layout: str, file: h5py.File, rows: int
) -> dict[str, int]:
    """Write all but the rows, and return where in the file each of their arrays begins."""
    design, signal = dataset.header.design, dataset.signals["voltage"]
    priors, marks = priors_of(design, variant), _marks(design, variant)
    voltage_type, number_type, flag_type = _LAYOUTS[layout]
    has_probes = len(signal.channels) > 1 or "path" in dataset.header.recipe.get("cell", {})
    shape = (signal.samples, len(signal.channels)) if has_probes else (signal.samples,)
    arrays = {"voltages": (shape, voltage_type), "binQA": ((), flag_type)}
    arrays |= dict.fromkeys(("phys_par", "norm_par"), ((len(priors),), number_type))
    for name, (own, dtype) in arrays.items():
        at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        file.create_dataset(name, (rows, *own), dtype, dcpl=at_once, fill_time="never")
    file["voltages"].attrs.update(dt_ms=signal.dt_ms, t0_ms=signal.t0_ms)  # theirs have neither

    ranges = [(marks[i],) * 2 if i in marks else (p.low, p.high) for i, p in enumerate(priors)]
    file["phys_par_range"] = np.array(ranges, number_type)
    stimulus = dataset.header.constants["stimulus"]
    current = Waveform(stimulus.values[0], stimulus.attributes["dt_ms"])
    from_start_ms = signal.time_ms - stimulus.attributes["t0_ms"]
    file["stim"] = current.at(from_start_ms + current.dt_ms / 2).astype(number_type)
    file["varParL"] = np.array([prior.name.encode() for prior in priors])
    if has_probes:
        file["probeName"] = np.array([channel.encode() for channel in signal.channels])
    return {name: file[name].id.get_offset() for name in arrays}


def _arrays(
    dataset: Dataset, rows: np.ndarray, variant: int, layout: str
) -> tuple[dict[str, np.ndarray], int]:
    """Return the rows' arrays by name, and how many of the rows are clipped."""
    design, (voltage_type, number_type, flag_type) = dataset.header.design, _LAYOUTS[layout]
    priors, marks = priors_of(design, variant), _marks(design, variant)
    values, wide = dataset.parameters(rows), np.zeros(len(rows), bool)
    traces = np.nan_to_num(dataset.signal("voltage", rows)).transpose(0, 2, 1)
    if layout == "final":
        traces = np.rint(traces * COUNTS_PER_MV)
        wide = (np.abs(traces) > MOST_COUNTS).any(axis=(1, 2))
        traces = traces.clip(-MOST_COUNTS, MOST_COUNTS)
    labels = np.transpose([2 * p.to_unit(values[:, i]) - 1 for i, p in enumerate(priors)])
    labels[:, list(marks)] = list(marks.values())
    arrays = {
        "voltages": traces.astype(voltage_type),
        "phys_par": values.astype(number_type),
        "norm_par": labels.astype(number_type),
        "binQA": ((dataset.status(rows) == Status.ACCEPTED) & ~wide).astype(flag_type),
    }
    return arrays, int(wide.sum())
