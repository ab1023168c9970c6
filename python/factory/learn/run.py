"""A run's folder: `run.json` and the weights. Nothing in it is pickled."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import keras

from factory.dataset.index import design_from_json
from factory.learn.networks import build_network
from factory.models.interface import Design, Signal
from factory.support.errors import FactoryError
from factory.support.files import replacing

FORMAT_VERSION = 1
RUN_FILE, WEIGHTS_FILE = "run.json", "network.weights.h5"


@dataclass
class Run:
    design: Design
    signal: Signal
    dataset: str
    identity: str
    history: list[dict[str, float]]
    settings: dict[str, Any]

    def new_network(self) -> keras.Model:
        shape = len(self.signal.channels), self.signal.samples
        return build_network(*shape, len(self.design.parameters))

    def save(self, folder: Path, network: keras.Model) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        network.save_weights(folder / WEIGHTS_FILE)
        keys = asdict(self) | {"format_version": FORMAT_VERSION, "signal": self.signal.name}
        with replacing(folder / RUN_FILE) as path:
            path.write_text(json.dumps(keys, indent=1))


def load_run(folder: Path) -> tuple[Run, keras.Model]:
    try:
        keys = json.loads((folder / RUN_FILE).read_text())
        if keys.pop("format_version") > FORMAT_VERSION:
            raise FactoryError(f"{folder} was made by a later release. Upgrade neuro-factory.")
        design = design_from_json(keys["design"])
        signal = {item.name: item for item in design.signals}[keys["signal"]]
        run = Run(**keys | {"design": design, "signal": signal})
        network = run.new_network()
        network.load_weights(folder / WEIGHTS_FILE)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise FactoryError(f"{folder} is not a finished run of `factory train`: {error}") from None
    return run, network
