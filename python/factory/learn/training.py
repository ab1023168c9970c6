"""Training a network on a dataset."""

import math
from itertools import islice
from pathlib import Path

import keras
import numpy as np

from factory.dataset.reader import Dataset
from factory.learn.examples import Examples
from factory.learn.run import RUN_FILE, Run
from factory.support.errors import FactoryError
from factory.support.progress import log, progress

_BATCH_ROWS = 64
_LEARNING_RATE = 2e-3


def train(dataset: str | Path, folder: str | Path, *, epochs: int = 20, seed: int = 0) -> Path:
    """Train on the accepted rows of the training split, and store the run in `folder`."""
    folder = Path(folder)
    if (folder / RUN_FILE).exists():
        raise FactoryError(f"{folder} already holds a run. Choose another folder.")
    with Dataset(dataset) as data:
        signal = next(iter(data.signals.values()))
        training, validation = (Examples(data, signal.name, s) for s in ("train", "validation"))
        if training.count < 2 or not validation.count:
            raise FactoryError(f"{dataset} has too few accepted rows to train on. Generate more.")
        header = data._header
        settings = {"epochs": epochs, "seed": seed}
        run = Run(header.design, signal, str(data.folder.absolute()), header.identity, [], settings)
        keras.utils.set_random_seed(seed)
        network, size = run.new_network(), min(_BATCH_ROWS, training.count)
        batches = training.shuffled(size, np.random.default_rng(seed))
        network.get_layer("scaling").fit(np.concatenate([b.signals for b in islice(batches, 16)]))
        steps = math.ceil(training.count / size)
        schedule = keras.optimizers.schedules.CosineDecay(
            0.0, epochs * steps, warmup_target=_LEARNING_RATE, warmup_steps=epochs * steps // 30
        )
        network.compile(keras.optimizers.Adam(schedule), "mae")
        for epoch in range(1, epochs + 1):
            with progress(f"Epoch {epoch}", steps) as advance:
                for batch in islice(batches, steps):
                    network.train_on_batch(batch.signals, batch.labels)
                    advance(1)
            errors = [network.predict_on_batch(b.signals) - b.labels for b in validation.in_order()]
            rms = float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))
            run.history.append({"epoch": epoch, "validation_rms": rms})
            log.info(f"Epoch {epoch} of {epochs}: validation RMS {rms:.4f}")
    run.save(folder, network)
    return folder
