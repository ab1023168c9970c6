"""Started by test_horovod.py: takes steps on this rank's part of a batch, and saves the weights.

Then it runs the script that its other arguments name.
"""

import runpy
import sys
from contextlib import ExitStack

import numpy as np
from factory.learn.settings import TrainingSettings
from factory.learn.training.data import open_training_data
from factory.learn.training.feed import encode
from factory.learn.training.ranks import TrainingRanks
from factory.learn.training.trainer import Trainer


def weights_through_training(dataset):
    ranks, settings = TrainingRanks(), TrainingSettings(width=8, batch=8, epochs=1)
    with ExitStack() as stack:
        data = open_training_data([dataset], settings, stack)
        encoder = data.fit_encoder()
        feed, validation = encode(data, encoder, ranks)
        trainer = Trainer(data, feed, 0, ranks)

        def flat():
            return np.concatenate([array.ravel() for array in trainer.network.get_weights()])

        start = flat()
        batch = data.training.read(np.array_split(np.arange(32), ranks.size)[ranks.rank])
        trainer.step(encoder(batch.signals), batch.labels, 0.01)
        stepped = flat()
        list(trainer.run(validation, None))
        return ranks.rank, np.array([start, stepped, flat()])


if __name__ == "__main__":
    rank, weights = weights_through_training(sys.argv[1])
    np.save(f"{sys.argv[2]}/{rank}.npy", weights)
    del sys.argv[:3]
    runpy.run_path(sys.argv[0], run_name="__main__")
