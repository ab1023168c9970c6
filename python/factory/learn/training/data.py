"""The rows that a run is trained and validated on."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from factory.dataset.reader import Dataset
from factory.learn.architectures import REGISTRY, architecture_named
from factory.learn.encoders.base import Encoder
from factory.learn.examples import Examples
from factory.learn.noise import RecordingNoise
from factory.learn.settings import Settings
from factory.learn.targets import Targets, kernels_in, shared_targets, stimuli_in
from factory.support.arguments import choice
from factory.support.errors import FactoryError, suggest

_ENCODER_ROWS = 4096  # several times the most features that are whitened together
# `for_new_cells` keeps one in ten cells out of training. Fewer than three would say too little of
# how cells differ, and a network of under seven has not seen enough shapes to carry over.
_CELLS_PER_KEPT_CELL, _FEWEST_KEPT_CELLS, _FEWEST_CELLS = 10, 3, 10


@dataclass(frozen=True)
class TrainingData:
    targets: Targets
    training: Examples
    validation: Examples
    noise: RecordingNoise
    calibration_cells: list[str]  # if there are any, all the validation rows are theirs

    def fit_encoder(self, settings: Settings) -> Encoder:
        signal = self.targets.signal
        constants = self.training.datasets[0].header.constants
        stimuli, kernels = stimuli_in(constants), kernels_in(constants, signal)
        batches = (b.signals for b in self.noise.over(self.training.sample(_ENCODER_ROWS), 0))
        architecture = architecture_named(settings.network)
        if architecture.source_encoder and kernels is not None:
            return architecture.source_encoder.fit(
                signal, stimuli, batches, kernels, settings.noise
            )
        return architecture.encoder(signal).fit(signal, stimuli, batches)


def open_training_data(folders: list[Path], settings: Settings, stack: ExitStack) -> TrainingData:
    """Checks all that can be checked without TensorFlow."""
    choice(settings.network, "network", REGISTRY)
    datasets = [stack.enter_context(Dataset(folder)) for folder in folders]
    targets = shared_targets(datasets, settings.signal)
    variants = [name for dataset in datasets for name in dataset.header.design.variants]
    for name in settings.hold_out:
        if name not in variants:
            raise FactoryError(f"`hold_out=`: no dataset has '{name}'. {suggest(name, variants)}")
    cells = set(variants) - set(settings.hold_out)
    kept = _calibration_cells(cells) if settings.for_new_cells else []
    training = Examples(datasets, targets, "train", (cells - set(kept)).__contains__)
    if kept:  # no network learns from their train split, which has the most rows
        validation = Examples(datasets, targets, "train", kept.__contains__)
    else:
        validation = Examples(datasets, targets, "validation", cells.__contains__)
    if not training.count or not validation.count:
        raise FactoryError(
            f"There are {training.count} accepted rows to train on and {validation.count} to "
            "validate on, and each needs some. Generate more; `factory inspect` shows the counts."
        )
    noise = RecordingNoise(targets.signal, settings, stimuli_in(datasets[0].header.constants))
    return TrainingData(targets, training, validation, noise, kept)


def _calibration_cells(cells: set[str]) -> list[str]:
    """Evenly spread over the names, since cells of one type tend to have names alike."""
    if len(cells) < _FEWEST_CELLS:
        raise FactoryError(
            f"`for_new_cells=True` needs {_FEWEST_CELLS} cells or more, besides any that are held "
            f"out, and there are {len(cells)}. Generate more of them together, or leave it out."
        )
    names, count = sorted(cells), max(len(cells) // _CELLS_PER_KEPT_CELL, _FEWEST_KEPT_CELLS)
    return [names[(2 * place + 1) * len(names) // (2 * count)] for place in range(count)]


def check_output(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise FactoryError(f"{nearest} is a file, and a folder is needed there. Choose another.")
