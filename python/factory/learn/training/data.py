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


@dataclass(frozen=True)
class TrainingData:
    targets: Targets
    training: Examples
    validation: Examples
    noise: RecordingNoise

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
    training, validation = (
        Examples(datasets, targets, split, lambda name: name not in settings.hold_out)
        for split in ("train", "validation")
    )
    if not training.count or not validation.count:
        raise FactoryError(
            f"There are {training.count} accepted rows to train on and {validation.count} to "
            "validate on, and each needs some. Generate more; `factory inspect` shows the counts."
        )
    noise = RecordingNoise(targets.signal, settings, stimuli_in(datasets[0].header.constants))
    return TrainingData(targets, training, validation, noise)


def check_output(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise FactoryError(f"{nearest} is a file, and a folder is needed there. Choose another.")
