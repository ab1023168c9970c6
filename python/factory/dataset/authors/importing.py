"""Importing files of the authors' layout as a dataset."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from itertools import groupby
from pathlib import Path

import numpy as np

from factory.dataset.authors import BLOCK_VALUES, COUNTS_PER_MV, MOST_COUNTS
from factory.dataset.authors.description import (
    FileDescription,
    describe,
    find_priors,
    flags_in,
    opened,
)
from factory.dataset.index import Header, current_versions, write_index
from factory.dataset.layout import SHARD_BYTES, SHARD_FOLDER
from factory.dataset.reader import Dataset
from factory.dataset.resimulate import IMPORTED
from factory.dataset.shard import Block, pack, write_shard
from factory.dataset.streams import split_of
from factory.models.cell.protocol import AUDIT_RMS_MV, DIVERGED_MV, STEP_MV
from factory.models.interface import Batch, Constant, Design, Rows, Signal, Status
from factory.signals.stimuli import samples_before
from factory.support.arguments import (
    AnyPath,
    as_path,
    as_paths,
    each,
    number,
    optional,
    refusal,
    whole_number,
)
from factory.support.errors import FactoryError, listing
from factory.support.files import new_folder, sha256
from factory.support.progress import log, progress


def import_dataset(
    files: AnyPath | Sequence[AnyPath],
    folder: AnyPath,
    *,
    dt: float | None = None,
    window: tuple[float, float] | None = None,
    seed: int = 0,
) -> Dataset:
    """Make a dataset of files in the layout of Ben-Shalom, Balewski and Baratham.

    Args:
        files: One HDF5 file or several, of one model.
        folder: A new folder for the dataset, which is returned open.
        dt: The sampling interval in ms, if the files lack it.
        window: The start and stop in ms of the part to keep. By default all.
        seed: Decides the split.

    Examples:
        >>> path = factory.export_dataset("data", "voltages.h5")
        >>> factory.import_dataset(path, "imported", window=(120, 220)).signal("voltage").shape
        (300, 1, 500)
    """
    paths, folder = as_paths(files, "files"), as_path(folder, "folder")
    dt, seed = optional(number, dt, "dt"), whole_number(seed, "seed")
    if window is not None:
        if len(ends_ms := each(number, window, "window")) != 2:
            raise refusal(window, "window", "a start and a stop in ms")
        window = ends_ms[0], ends_ms[1]
    with new_folder(folder) as partial:
        source, rows = _common_source(paths)
        signal, kept = _signal(source, paths[0], dt, window)
        priors = find_priors(source, paths)
        notes = [f"Imported from {listing(path.name for path in paths)}."]
        if fixed := [name for i, name in enumerate(source.names) if i not in priors]:
            notes.append(f"Left out, as absent or held fixed: {listing(fixed, 100)}.")
        hashes = {f"{number}/{path.name}": sha256(path) for number, path in enumerate(paths)}
        if len(set(hashes.values())) < len(paths):
            raise FactoryError("Two of the files are the same. Its rows would be tested on twice.")
        design = Design(
            tuple(priors.values()), (signal,), variant_column="cell", variants=(IMPORTED,),
            hashes=hashes, notes=tuple(notes),
        )  # fmt: skip
        recipe = {"model": IMPORTED, "description": "Imported voltage traces"}
        facts = {"recipe": recipe, "seed": seed, "sha256": hashes, "signal": asdict(signal)}
        timing = {"units": "nA", "dt_ms": signal.dt_ms, "t0_ms": 0.0}
        # Before an exported window the current is not known.
        current_na = np.pad(source.stimulus, (round(source.t0_ms / signal.dt_ms), 0), "edge")
        header = Header(
            rows, seed, IMPORTED, recipe, json.dumps(facts | {"engine": IMPORTED}), design,
            {"stimulus": Constant(current_na[None], timing)}, current_versions(), {"rows": 0},
        )  # fmt: skip
        (partial / SHARD_FOLDER).mkdir()
        shard_rows, shards = 1 + SHARD_BYTES // (len(signal.channels) * signal.samples), []
        blocks = _blocks(paths, header, list(priors), kept)
        for _, group in groupby(blocks, lambda block: block.start // shard_rows):
            shards.append(write_shard(partial, header, group))
        write_index(partial, header, shards)
    log.info(" ".join(notes))
    return Dataset(folder)


def _common_source(paths: list[Path]) -> tuple[FileDescription, int]:
    sources, counts = zip(*map(describe, paths), strict=True)
    for path, other in zip(paths, sources, strict=True):
        names = [field.name for field in fields(FileDescription)]
        if differing := [n for n in names if getattr(other, n) != getattr(sources[0], n)]:
            raise FactoryError(
                f"{path} and {paths[0]} differ in {listing(differing)}. Import them apart."
            )
    return sources[0], sum(counts)


def _signal(
    source: FileDescription, path: Path, dt: float | None, window: tuple[float, float] | None
) -> tuple[Signal, slice]:
    if dt is not None and source.dt_ms and not math.isclose(dt, source.dt_ms, rel_tol=1e-6):
        raise FactoryError(
            f"{path} states a sampling interval of {source.dt_ms:g} ms, but `dt=` is {dt:g}. "
            "Leave that out."
        )
    dt_ms = source.dt_ms if dt is None else dt
    if dt_ms is None or not 1e-6 < dt_ms < math.inf:
        raise FactoryError(
            f"{path} needs its sampling interval. Give `dt=` in ms: the authors used 0.02, and "
            "0.025 for Blue Brain cells."
        )
    end_ms = source.t0_ms + source.samples * dt_ms
    start_ms, stop_ms = window or (source.t0_ms, end_ms)
    if not source.t0_ms <= start_ms < stop_ms - dt_ms < end_ms:
        raise FactoryError(f"`window=` must lie within {source.t0_ms:g} to {end_ms:g} ms.")
    first, stop = (samples_before(ms - source.t0_ms, dt_ms) for ms in (start_ms, stop_ms))
    stop = min(stop, source.samples)
    scale = 1 / COUNTS_PER_MV if source.is_integer else STEP_MV
    t0_ms = round(source.t0_ms + first * float(dt_ms), 12)
    return Signal(
        "voltage", "mV", source.channels, stop - first, float(dt_ms), t0_ms, scale, DIVERGED_MV,
        AUDIT_RMS_MV, "spiking",
    ), slice(first, stop)  # fmt: skip


def _blocks(paths: list[Path], header: Header, columns: list[int], kept: slice) -> Iterator[Block]:
    design, (signal,), done = header.design, header.design.signals, 0
    size = 1 + BLOCK_VALUES // (len(signal.channels) * signal.samples)
    with progress("Importing", header.rows) as advance:
        for path in paths:
            with opened(path) as file:
                for first in range(0, len(file["voltages"]), size):
                    block = slice(first, first + size)
                    values = file["phys_par"][block].astype(float)
                    batch = _batch(design, file["voltages"][block, kept], flags_in(file)[block])
                    for row in np.flatnonzero(~values.any(axis=1)).tolist():
                        batch.flag(row, Status.FAILED, "never written")
                        values[row, columns] = [prior.base for prior in design.parameters]
                    batch.signals["voltage"][batch.status == Status.FAILED] = 0
                    span = range(done, done := done + len(values))
                    rows = Rows(np.array(span), values[:, columns], np.zeros(len(span), int))
                    yield pack(design, rows, split_of(header.seed, span), batch)
                    advance(len(span))


def _batch(design: Design, stored: np.ndarray, flags: np.ndarray) -> Batch:
    batch, is_integer = Batch.empty(design, len(stored)), stored.dtype.kind != "f"
    traces = np.atleast_3d(stored).transpose(0, 2, 1) / (COUNTS_PER_MV if is_integer else 1)
    batch.signals["voltage"][:] = traces
    reach_mv = np.abs(traces).max(axis=(1, 2))
    clipped = is_integer & (reach_mv >= MOST_COUNTS / COUNTS_PER_MV)
    for status, reason, rows in (
        (Status.REJECTED, "a constant trace", (np.ptp(traces, axis=2) == 0).all(axis=1)),
        (Status.REJECTED, "clipped by int16", clipped),
        (Status.REJECTED, "binQA is not 1", flags.ravel() != 1),
        (Status.FAILED, "diverged", ~(reach_mv <= DIVERGED_MV)),
    ):
        for row in np.flatnonzero(rows).tolist():
            batch.flag(row, status, reason)
    return batch
