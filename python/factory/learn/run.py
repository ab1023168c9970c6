"""A run's folder. It holds JSON and plain arrays, and nothing that is pickled."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from factory.dataset.index import signal_from_json
from factory.dataset.reader import Dataset
from factory.learn.settings import Settings
from factory.learn.targets import Targets
from factory.models.interface import Parameter
from factory.support import arrays
from factory.support.errors import FactoryError
from factory.support.files import replacing

FORMAT_VERSION = 1
RUN_FILE = "run.json"
ENCODER_FILE, NOVELTY_FILE, CONSTANTS_FILE = "encoder.npz", "novelty.npz", "constants.npz"


def weights_path(folder: Path, member: int) -> Path:
    return folder / f"network-{member}.npz"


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


@dataclass
class Calibration:
    rows: int  # of the validation split
    widths: list[float]  # an interval is the estimate ± width × the networks' spread
    validation_rms: list[float]
    undetermined: list[str]
    novelty_limit: float


@dataclass
class Run:
    targets: Targets
    settings: Settings
    sources: list[Source]
    constants: dict[str, dict[str, Any]]  # the attributes of each array in CONSTANTS_FILE
    training_rows: int
    histories: list[list[dict[str, float]]] = field(default_factory=list)  # of finished networks
    calibration: Calibration | None = None  # None until training has finished

    def save(self, folder: Path) -> None:
        keys = {"format_version": FORMAT_VERSION} | asdict(self)
        keys["problem"] = keys.pop("targets")
        with replacing(folder / RUN_FILE) as path:
            path.write_text(json.dumps(keys | {"settings": self.settings.model_dump()}, indent=1))


def load_run(folder: Path) -> Run:
    path = folder / RUN_FILE
    if not path.is_file():
        raise FactoryError(f"{folder} is not a run of `factory train`: it has no {RUN_FILE}.")
    try:
        keys = json.loads(path.read_text())
        if keys.pop("format_version") > FORMAT_VERSION:
            raise FactoryError(f"{folder} was made by a later release. Upgrade neuro-factory.")
        stored = keys.pop("problem")
        priors = tuple(Parameter(**item) for item in stored["priors"])
        keys["targets"] = Targets(priors, signal_from_json(stored["signal"]))
        keys["settings"] = Settings(**keys["settings"])
        keys["sources"] = [Source(**item) for item in keys["sources"]]
        keys["calibration"] = keys["calibration"] and Calibration(**keys["calibration"])
        return Run(**keys)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise FactoryError(f"{path} is damaged ({error}). Restore it, or train again.") from None


def load_arrays(path: Path) -> list[np.ndarray]:
    return arrays.load_arrays(path, "Restore it, or train again.")
