"""A run's folder. It holds JSON and plain arrays, and nothing that is pickled."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from factory.dataset.index import signal_from_json
from factory.dataset.reader import Dataset
from factory.learn import older_runs
from factory.learn.settings import TrainingSettings
from factory.learn.spreads import SpreadCorrection
from factory.learn.targets import Targets
from factory.recipe.paths import relative_paths, resolved_paths
from factory.recipe.stored import upgrade_recipe
from factory.support import outputs
from factory.support.arrays import load_named_arrays
from factory.support.errors import FactoryError, listing
from factory.support.files import replacing

FORMAT_VERSION = 3
RUN_FILE = "run.json"
ENCODER_FILE, NOVELTY_FILE, CONSTANTS_FILE = "encoder.npz", "novelty.npz", "constants.npz"
WIDENING_FILE, PACE_FILE = "widening.npz", "pace.npz"
RECORDINGS_FOLDER = "for-recordings"  # within a run, and itself a run
CODE_FOLDER = "network-code"  # the copy of a user's own network
RUN_KIND = outputs.json_object("a run of `factory train`", "format_version", "sources", "settings")
METRICS_FILE, REPORT_FILE = "metrics.json", "report.html"
EVALUATION_FILES = {
    METRICS_FILE: outputs.json_object("a run's metrics", "verdict", "training_rows", "parameters"),
    REPORT_FILE: outputs.report("a run's report", "Evaluation of .*"),
}
_REMEDY = "Restore it, or train again."

History = list[dict[str, float]]  # the figures of each finished epoch


def weights_path(folder: Path, member: int | str) -> Path:
    return folder / f"network-{member}.npz"


def checkpoint_path(folder: Path, member: int | str) -> Path:
    return folder / f"checkpoint-{member}.npz"


@dataclass
class SourceDataset:
    """A dataset that the run was trained on."""

    path: str  # from the run's folder, so that the two can move together
    rows: int
    identity: str
    recipe: dict[str, Any]  # whose paths are stored from the run's folder too
    engine: str
    hashes: dict[str, str]
    variants: list[str]
    absolute_path: str | None = None  # of the dataset; only runs before version 3 hold it


def describe_source(dataset: Dataset, folder: Path) -> SourceDataset:
    header, place = dataset.header, dataset.folder.resolve()
    return SourceDataset(
        os.path.relpath(place, folder.resolve()), header.rows, header.identity,
        header.recipe, header.engine, header.design.hashes, list(header.design.variants),
    )  # fmt: skip


@dataclass(frozen=True)
class Limits:
    """The flags' limits, set on validation rows. A reason whose limit is None is not checked."""

    # A run that was not calibrated for it flags only what is far from being accepted.
    spike_margin_mv: float | None = 30.0
    always_spikes: bool = False  # whether every training row that was looked at has a spike
    roughness: list[list[float]] | None = None  # (channels, lags)
    misfit: float | None = None  # in the signal's units
    pace: float | None = None  # the log odds that a row runs faster or slower


@dataclass
class Calibration:
    rows: int  # of the validation split
    correction: SpreadCorrection  # of the networks' spread
    widths: list[float]  # an interval is the estimate ± width × the spread
    # For each parameter: the size of the error in spreads, at evenly spaced shares from 0 to 1.
    error_quantiles: list[list[float]]
    validation_rms: list[float]
    undetermined: list[str]
    novelty_limit: float
    limits: Limits


@dataclass
class Run:
    targets: Targets
    settings: TrainingSettings
    sources: list[SourceDataset]
    constants: dict[str, dict[str, Any]]  # the attributes of each array in CONSTANTS_FILE
    training_rows: int
    # Kept out of training by `for_new_cells`, to set the intervals and flags on.
    calibration_cells: list[str] = field(default_factory=list)
    also_for_recordings: bool = False  # whether it has further networks, in RECORDINGS_FOLDER
    network_hashes: dict[str, str] = field(default_factory=dict)  # of the files in CODE_FOLDER
    histories: list[History] = field(default_factory=list)  # of finished networks
    # While a finished run is given more epochs: the history that each network goes on from.
    earlier_histories: list[History] = field(default_factory=list)
    calibration: Calibration | None = None  # None until training has finished

    def save(self, folder: Path) -> None:
        keys: dict[str, Any] = {"format_version": FORMAT_VERSION} | asdict(self)
        for source in keys["sources"]:
            source["recipe"] = relative_paths(source["recipe"], folder)
            del source["absolute_path"]
        with replacing(folder / RUN_FILE) as path:
            path.write_text(json.dumps(keys | {"settings": self.settings.model_dump()}, indent=1))


_READER = TypeAdapter(Run)


def read_run(folder: Path) -> Run:
    path = folder / RUN_FILE
    if not path.is_file():
        raise FactoryError(f"{folder} is not a run of `factory train`: it has no {RUN_FILE}.")
    try:
        keys = json.loads(path.read_text())
        version = keys.pop("format_version")
        if version > FORMAT_VERSION:
            raise FactoryError(f"{folder} was made by a later release. Upgrade neuro-factory.")
        keys = older_runs.upgrade_description(keys, version)
        keys["targets"]["signal"] = signal_from_json(keys["targets"]["signal"])
        for source in keys["sources"]:
            source["recipe"] = resolved_paths(upgrade_recipe(source["recipe"]), folder)
        return _READER.validate_python(keys)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        fault = " ".join(str(error).splitlines()[:2])
        raise FactoryError(f"{path} is damaged ({fault}). {_REMEDY}") from None


def read_finished_run(folder: Path) -> Run:
    run = read_run(folder)
    other = folder / RECORDINGS_FOLDER
    lacks_a_part = run.also_for_recordings and not (
        (other / RUN_FILE).is_file() and read_run(other).calibration
    )
    if not run.calibration or lacks_a_part:
        raise FactoryError(f"{folder} has not finished training. Run `factory train` on it again.")
    return run


def holds_arrays(path: Path, names: Sequence[str]) -> bool:
    return set(load_named_arrays(path, _REMEDY)) == set(names)


def read_arrays(path: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Read the arrays with these names, in this order. The file must hold no others."""
    stored = older_runs.name_numbered(load_named_arrays(path, _REMEDY), names)
    if odd := set(stored) ^ set(names):
        raise FactoryError(
            f"{path} does not belong to this run: it differs in {listing(sorted(odd))}. {_REMEDY}"
        )
    return {name: stored[name] for name in names}
