"""From a dataset to one file of the authors' layout."""

from pathlib import Path

import h5py
import numpy as np

from factory.dataset.authors import BLOCK_VALUES, COUNTS_PER_MV, HELD_FIXED, MOST_COUNTS
from factory.dataset.reader import Dataset
from factory.dataset.sink import Sink
from factory.models.interface import Status
from factory.signals.stimuli import Waveform
from factory.support.arguments import AnyPath, as_path, choice, optional, text
from factory.support.errors import FactoryError, suggest
from factory.support.files import replacing
from factory.support.progress import log, progress

# The types of the voltages, the other numbers, and binQA.
_LAYOUTS = {"final": ("<i2", "<f4", "<i4"), "2019": ("<f8", "<f8", "<f8")}


def export_dataset(
    folder: AnyPath, path: AnyPath, *, layout: str = "final", cell: str | None = None
) -> Path:
    """Write a dataset of cells in the layout of Ben-Shalom, Balewski and Baratham.

    Args:
        folder: A dataset or a release, of voltages under one stimulus.
        path: A new HDF5 file, which is also returned.
        layout: "final" keeps the voltages as int16, and "2019" as float64.
        cell: Which cell, if the dataset has several.

    Examples:
        >>> factory.export_dataset("data", "voltages.h5").name
        'voltages.h5'
    """
    folder, path = as_path(folder, "folder"), as_path(path, "path")
    layout, cell = choice(layout, "layout", _LAYOUTS), optional(text, cell, "cell")
    if path.exists():
        raise FactoryError(f"{path} exists. Remove it, or choose another name.")
    with Dataset(folder) as dataset:
        variant = _check(dataset, cell)
        with replacing(path) as partial:
            with Sink(partial) as sink, h5py.File(sink, "w") as file:
                clipped = _write(dataset, variant, layout, file, sink)
            sink.check()
    if clipped:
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
    if any((dataset.status(block) == Status.PENDING).any() for block in dataset.blocks(2**16)):
        raise FactoryError(f"{dataset.folder} is not finished. Run its command again first.")
    return names.index(cell) if cell else 0


def _write(dataset: Dataset, variant: int, layout: str, file: h5py.File, sink: Sink) -> int:
    """Returns how many rows were clipped."""
    design, signal = dataset.header.design, dataset.signals["voltage"]
    priors = design.priors_of(variant)
    voltage_type, number_type, flag_type = _LAYOUTS[layout]

    def own(block: slice) -> np.ndarray:
        return block.start + np.flatnonzero(dataset.index(block) % len(design.variants) == variant)

    total = sum(len(own(block)) for block in dataset.blocks(2**16))
    has_probes = len(signal.channels) > 1 or "path" in dataset.header.recipe.get("cell", {})
    shape = (signal.samples, len(signal.channels)) if has_probes else (signal.samples,)
    voltages = file.create_dataset("voltages", (total, *shape), voltage_type)
    voltages.attrs.update(dt_ms=signal.dt_ms, t0_ms=signal.t0_ms)  # ours; the authors store neither
    for name in ("phys_par", "norm_par"):
        file.create_dataset(name, (total, len(priors)), number_type)
    file.create_dataset("binQA", (total,), flag_type)

    marks = {i: HELD_FIXED for i, prior in enumerate(priors) if prior.low == prior.high}
    marks |= dict.fromkeys(design.absent[variant], 0)
    ranges = [(marks[i],) * 2 if i in marks else (p.low, p.high) for i, p in enumerate(priors)]
    file["phys_par_range"] = np.array(ranges, number_type)
    stimulus = dataset.header.constants["stimulus"]
    current = Waveform(stimulus.values[0], stimulus.attributes["dt_ms"])
    from_start_ms = signal.time_ms - stimulus.attributes["t0_ms"]
    file["stim"] = current.at(from_start_ms + current.dt_ms / 2).astype(number_type)
    file["varParL"] = np.array([prior.name.encode() for prior in priors])
    if has_probes:
        file["probeName"] = np.array([channel.encode() for channel in signal.channels])

    done = clipped = 0
    with progress("Exporting", total) as advance:
        for rows in map(own, dataset.blocks(1 + BLOCK_VALUES // int(np.prod(shape)))):
            place = slice(done, done := done + len(rows))
            values, good = dataset.parameters(rows), dataset.status(rows) == Status.ACCEPTED
            traces = np.nan_to_num(dataset.signal("voltage", rows)).transpose(0, 2, 1)
            if layout == "final":
                traces = np.rint(traces * COUNTS_PER_MV)
                wide = (np.abs(traces) > MOST_COUNTS).any(axis=(1, 2))
                traces, good = traces.clip(-MOST_COUNTS, MOST_COUNTS), good & ~wide
                clipped += int(wide.sum())
            labels = np.transpose([2 * p.to_unit(values[:, i]) - 1 for i, p in enumerate(priors)])
            labels[:, list(marks)] = list(marks.values())
            voltages[place] = traces.reshape(len(rows), *shape).astype(voltage_type)
            file["phys_par"][place], file["norm_par"][place] = values, labels
            file["binQA"][place] = good.astype(flag_type)
            sink.check()
            advance(len(rows))
    return clipped
