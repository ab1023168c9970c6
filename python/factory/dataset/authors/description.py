"""What one file of the authors' layout holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from factory.dataset.layout import open_file
from factory.models.interface import Parameter
from factory.support.errors import FactoryError, listing


@dataclass(frozen=True)
class FileDescription:
    """What a file holds, apart from its rows. Files in which that is equal can be joined."""

    names: tuple[str, ...]
    ranges: tuple[tuple[float, ...], ...] | None
    channels: tuple[str, ...]
    samples: int
    is_integer: bool
    stimulus: tuple[float, ...]  # nA
    dt_ms: float | None
    t0_ms: float


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        file = open_file(path)
    except OSError:
        raise FactoryError(f"{path} is missing, cut short or not an HDF5 file.") from None
    with file:
        yield file


def flags_in(file: h5py.File) -> h5py.Dataset:
    return file["binQA" if "binQA" in file else "qa"]


def describe(path: Path) -> tuple[FileDescription, int]:
    """Return a file's description and its number of rows."""
    with opened(path) as file:
        required = "voltages", "phys_par", "qa" if "qa" in file else "binQA", "stim"
        if lacking := [name for name in required if not isinstance(file.get(name), h5py.Dataset)]:
            raise FactoryError(
                f"{path} has no {listing(lacking)}. It must be a generator's file, with voltages, "
                "phys_par, binQA and stim; a repacked one, with frames, has lost its units."
            )
        voltages, values = file["voltages"], file["phys_par"]
        ranges = file["phys_par_range"][()].tolist() if "phys_par_range" in file else None
        if not (
            voltages.ndim in (2, 3)
            and values.ndim == 2
            and voltages.size and values.size
            and len(voltages) == len(values) == flags_in(file).size
            and file.get("norm_par", values).shape == values.shape
            and (ranges is None or np.shape(ranges) == (values.shape[1], 2))
            and all(file[name].dtype.kind in "fiub" for name in required)
        ):  # fmt: skip
            shapes = listing((f"{name} {item.shape}" for name, item in file.items()), 10)
            raise FactoryError(f"{path}: the arrays do not fit together, or are empty: {shapes}.")
        probes = voltages.shape[2] if voltages.ndim == 3 else 1
        return FileDescription(
            names=_names(file, "varParL", [f"p{i}" for i in range(values.shape[1])]),
            ranges=tuple(map(tuple, ranges)) if ranges else None,
            channels=_names(file, "probeName", ["soma", *(f"probe{i}" for i in range(1, probes))]),
            samples=voltages.shape[1],
            is_integer=voltages.dtype.kind != "f",
            stimulus=tuple(file["stim"][()].ravel().tolist()),
            dt_ms=voltages.attrs.get("dt_ms"),
            t0_ms=float(voltages.attrs.get("t0_ms", 0)),
        ), len(voltages)


def _names(file: h5py.File, key: str, defaults: list[str]) -> tuple[str, ...]:
    given = [bytes(name).decode(errors="replace") for name in file.get(key, ())]
    return tuple(given if len(set(given)) == len(given) == len(defaults) else defaults)


def find_priors(source: FileDescription, paths: list[Path]) -> dict[int, Parameter]:
    """Infer the prior of each column that varies from `norm_par`, as the files name none."""
    low, high = np.full((2, len(source.names)), [[np.inf], [-np.inf]])
    misfit = np.zeros((2, len(source.names)))  # of a uniform prior, and of a log-uniform one
    for path in paths:
        with opened(path) as file:
            for first in range(0, len(file["phys_par"]), 2**16):
                block = slice(first, first + 2**16)
                values = file["phys_par"][block].astype(float)
                if not np.isfinite(values).all():
                    raise FactoryError(f"{path}: phys_par has NaN or infinity. Leave the file out.")
                written = values.any(axis=1)  # a job that was cut short leaves zeros
                values = values[written]
                low = np.minimum(low, values.min(axis=0, initial=np.inf))
                high = np.maximum(high, values.max(axis=0, initial=-np.inf))
                if "norm_par" in file and len(values) > 2:
                    misfit += _misfits(values, file["norm_par"][block][written])
    priors = {}
    for i, name in enumerate(source.names):
        stated = source.ranges[i] if source.ranges else (low[i], high[i])
        if low[i] < high[i] and stated[0] != stated[1]:
            ends = float(min(low[i], *stated)), float(max(high[i], *stated))
            is_log = ends[0] > 0 and misfit[1, i] < misfit[0, i]
            base = np.sqrt(ends[0] * ends[1]) if is_log else np.mean(ends)
            priors[i] = Parameter(
                name, "", *ends, float(base), "log-uniform" if is_log else "uniform"
            )
    if not priors:
        raise FactoryError(f"No parameter varies in {listing(paths)}: there is nothing to learn.")
    return priors


def _misfits(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Measure how far the labels are from a line in the values, and in their logarithm."""
    with np.errstate(all="ignore"):
        y = labels - labels.mean(axis=0)
        found = []
        for x in (values, np.log(values)):
            x = x - x.mean(axis=0)
            found.append(1 - (x * y).sum(axis=0) ** 2 / (x * x).sum(axis=0) / (y * y).sum(axis=0))
    return np.nan_to_num(found, nan=1)
