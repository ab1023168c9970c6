"""The rows that a run is trained and validated on, and the settings that depend on them."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from factory.dataset.reader import Dataset
from factory.learn.architectures import REGISTRY, architecture_named
from factory.learn.encoders.base import Encoder, Sample
from factory.learn.encoders.compression import compression_scales
from factory.learn.examples import Examples
from factory.learn.network_files import NetworkFiles
from factory.learn.noise import RecordingNoise
from factory.learn.settings import TrainingSettings
from factory.learn.targets import Targets, currents_in, is_of_a_pipette, shared_targets, stimuli_in
from factory.models.interface import Constant
from factory.recipe.schema import is_user_model
from factory.support.arguments import choice
from factory.support.consent import remember
from factory.support.errors import FactoryError, suggest

if TYPE_CHECKING:
    from factory.learn.architectures.base import Architecture

_ENCODER_ROWS = 4096  # several times the most features that are whitened together
_SCALING_ROWS = 1024
# `for_new_cells` keeps one in ten cells out of training. Fewer than three would say too little of
# how cells differ, and a network of under seven has not seen enough shapes to carry over.
_CELLS_PER_KEPT_CELL, _FEWEST_KEPT_CELLS, _FEWEST_CELLS = 10, 3, 10


@dataclass(frozen=True)
class TrainingData:
    targets: Targets
    training: Examples
    validation: Examples
    settings: TrainingSettings  # with `for_recordings` and `for_new_cells` decided
    calibration_cells: list[str]  # if there are any, all the validation rows are theirs
    # Whether networks for recordings are trained as well, beside these for clean traces.
    also_for_recordings: bool
    files: NetworkFiles | None  # of a user's own network

    @property
    def constants(self) -> dict[str, Constant]:
        return self.training.datasets[0].header.constants

    @property
    def kernels(self) -> np.ndarray | None:
        """The (sources, channels, lags) that the model makes an ongoing signal with, if any."""
        kernels = self.constants.get(f"{self.targets.signal.name}_kernel")
        return kernels.values if kernels and self.targets.signal.kind == "ongoing" else None

    @cached_property
    def architecture(self) -> "Architecture":
        return architecture_named(self.settings.network, self.files)

    @cached_property
    def noise(self) -> RecordingNoise:
        return RecordingNoise(self.targets.signal, self.settings, currents_in(self.constants))

    @cached_property
    def scales(self) -> np.ndarray | None:
        """The scales of the signal's compression, if it spans decades."""
        return compression_scales(self.targets.signal, self.training_signals(_SCALING_ROWS))

    def training_signals(self, most: int) -> Iterator[np.ndarray]:
        return (batch.signals for batch in self.noise.over(self.training.sample(most)))

    def as_recordings(self) -> "TrainingData":
        """Return the same rows, with all that a rig adds to them."""
        settings = self.settings.with_a_rig(self.targets.signal.units)
        return replace(self, settings=settings, also_for_recordings=False)

    def fit_encoder(self) -> Encoder:
        signal, stimuli = self.targets.signal, stimuli_in(self.constants)
        batches = self.training_signals(_ENCODER_ROWS)
        sample = Sample(signal, batches, stimuli, self.kernels, self.settings.noise, self.scales)
        *special, usual = self.architecture.encoders[signal.kind]
        kind = next((kind for kind in special if getattr(sample, kind.needs) is not None), usual)
        self.architecture.check(self.targets, encoder := kind.fit(sample), self.settings.width)
        return encoder


def open_training_data(
    folders: list[Path], settings: TrainingSettings, stack: ExitStack
) -> TrainingData:
    """Open the datasets, and check all that can be checked without TensorFlow."""
    files = NetworkFiles(Path(settings.network)) if is_user_model(settings.network) else None
    if files:
        remember(files.code)
    network = files.entry.name if files else choice(settings.network, "network", REGISTRY)
    datasets = [stack.enter_context(Dataset(folder)) for folder in folders]
    targets = shared_targets(datasets, settings.signal)
    variants = [name for dataset in datasets for name in dataset.header.design.variants]
    for name in settings.hold_out:
        if name not in variants:
            raise FactoryError(f"`hold_out=`: no dataset has '{name}'. {suggest(name, variants)}")
    cells = set(variants) - set(settings.hold_out)
    for_new_cells = settings.for_new_cells
    if for_new_cells is None:
        for_new_cells = len(cells) >= _FEWEST_CELLS
    kept = _calibration_cells(cells) if for_new_cells else []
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
    has_a_rig = is_of_a_pipette(datasets[0].header.constants, targets.signal)
    if settings.for_recordings and not has_a_rig:
        raise FactoryError(
            "`for_recordings=True` is for a membrane potential or a clamp's current, and not for "
            f"{targets.signal.name}. Give `noise=` and `offset=` in its units."
        )
    # Who gives the noise has said what the traces are like.
    is_open = settings.for_recordings is None and not (settings.noise or settings.offset)
    changes = {"network": network, "for_recordings": False, "for_new_cells": for_new_cells}
    decided = settings.model_copy(update=changes)
    data = TrainingData(targets, training, validation, decided, kept, has_a_rig and is_open, files)
    return data.as_recordings() if settings.for_recordings else data


def _calibration_cells(cells: set[str]) -> list[str]:
    """Choose cells evenly over the names, since cells of one type tend to have names alike."""
    if len(cells) < _FEWEST_CELLS:
        raise FactoryError(
            f"`for_new_cells=True` needs {_FEWEST_CELLS} cells or more, besides any that are held "
            f"out, and there are {len(cells)}. Generate more of them together, or leave it out."
        )
    names, count = sorted(cells), max(len(cells) // _CELLS_PER_KEPT_CELL, _FEWEST_KEPT_CELLS)
    return [names[(2 * place + 1) * len(names) // (2 * count)] for place in range(count)]
