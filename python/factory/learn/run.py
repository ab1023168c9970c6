"""A run's folder. It holds JSON and plain arrays, and nothing that is pickled."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.index import signal_from_json
from factory.dataset.reader import Dataset
from factory.learn import version1
from factory.learn.settings import Settings
from factory.learn.targets import Targets
from factory.models.interface import Parameter
from factory.support.arrays import load_named_arrays, name_numbered
from factory.support.errors import FactoryError, listing
from factory.support.files import replacing

FORMAT_VERSION = 2
RUN_FILE = "run.json"
ENCODER_FILE, NOVELTY_FILE, CONSTANTS_FILE = "encoder.npz", "novelty.npz", "constants.npz"
WIDENING_FILE, PACE_FILE = "widening.npz", "pace.npz"
_REMEDY = "Restore it, or train again."

History = list[dict[str, float]]  # the figures of each finished epoch


def weights_path(folder: Path, member: int) -> Path:
    return folder / f"network-{member}.npz"


def checkpoint_path(folder: Path, member: int | str) -> Path:
    return folder / f"checkpoint-{member}.npz"


@dataclass
class Source:
    """A dataset that the run was trained on."""

    path: str  # from the run's folder, so that the two can move together
    absolute_path: str
    rows: int
    identity: str
    recipe: dict[str, Any]
    engine: str
    hashes: dict[str, str]
    variants: list[str]


def describe_source(dataset: Dataset, folder: Path) -> Source:
    header, place = dataset.header, dataset.folder.resolve()
    return Source(
        os.path.relpath(place, folder.resolve()), str(place), header.rows, header.identity,
        header.recipe, header.engine, header.design.hashes, list(header.design.variants),
    )  # fmt: skip


@dataclass(frozen=True)
class Limits:
    """Of the flags, set on validation rows. Where one is None, that reason is not looked for."""

    # A run that was not calibrated for it flags only what is far from being accepted.
    spike_margin_mv: float | None = 30.0
    always_spikes: bool = False  # whether every training row that was looked at has a spike
    roughness: list[list[float]] | None = None  # (channels, lags)
    misfit: float | None = None  # in the signal's units
    misfit_seconds: float = 0.0  # that the check of a row took
    pace: float | None = None  # the log odds that a row runs faster or slower
    outside: float | None = None  # of an estimate from its prior's middle, whose ends are at 1


@dataclass
class Calibration:
    rows: int  # of the validation split
    widths: list[float]  # an interval is the estimate ± width × the networks' spread
    # For each parameter: the size of the error in spreads, at evenly spaced shares from 0 to 1.
    error_quantiles: list[list[float]]
    validation_rms: list[float]
    undetermined: list[str]
    novelty_limit: float
    limits: Limits


@dataclass
class Run:
    targets: Targets
    settings: Settings
    sources: list[Source]
    constants: dict[str, dict[str, Any]]  # the attributes of each array in CONSTANTS_FILE
    training_rows: int
    # Kept out of training by `for_new_cells`, to set the intervals and flags on.
    calibration_cells: list[str] = field(default_factory=list)
    histories: list[History] = field(default_factory=list)  # of finished networks
    # While a finished run is given more epochs: the history that each network goes on from.
    earlier_histories: list[History] = field(default_factory=list)
    calibration: Calibration | None = None  # None until training has finished

    def save(self, folder: Path) -> None:
        keys = {"format_version": FORMAT_VERSION} | asdict(self)
        with replacing(folder / RUN_FILE) as path:
            path.write_text(json.dumps(keys | {"settings": self.settings.model_dump()}, indent=1))


def load_run(folder: Path) -> Run:
    path = folder / RUN_FILE
    if not path.is_file():
        raise FactoryError(f"{folder} is not a run of `factory train`: it has no {RUN_FILE}.")
    try:
        keys = json.loads(path.read_text())
        version = keys.pop("format_version")
        if version > FORMAT_VERSION:
            raise FactoryError(f"{folder} was made by a later release. Upgrade neuro-factory.")
        if version == 1:
            keys = version1.upgrade_description(keys)
        priors = tuple(Parameter(**item) for item in keys["targets"]["priors"])
        keys["targets"] = Targets(priors, signal_from_json(keys["targets"]["signal"]))
        keys["settings"] = Settings(**keys["settings"])
        keys["sources"] = [Source(**item) for item in keys["sources"]]
        if keys["calibration"]:
            limits = Limits(**keys["calibration"].pop("limits"))
            keys["calibration"] = Calibration(**keys["calibration"], limits=limits)
        return Run(**keys)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise FactoryError(f"{path} is damaged ({error}). {_REMEDY}") from None


def read_finished_run(folder: Path) -> Run:
    run = load_run(folder)
    if not run.calibration:
        raise FactoryError(f"{folder} has not finished training. Run `factory train` on it again.")
    return run


def holds_arrays(path: Path, names: Sequence[str]) -> bool:
    return set(load_named_arrays(path, _REMEDY)) == set(names)


def read_arrays(path: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The arrays with these names, in this order. The file must hold no others."""
    stored = name_numbered(load_named_arrays(path, _REMEDY), names)
    if odd := set(stored) ^ set(names):
        raise FactoryError(
            f"{path} does not belong to this run: it differs in {listing(sorted(odd))}. {_REMEDY}"
        )
    return {name: stored[name] for name in names}
