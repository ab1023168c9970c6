"""Training the networks of a run, one after another, and then calibrating them together."""

from contextlib import nullcontext
from pathlib import Path

import tensorflow as tf

from factory.learn.architectures.keras_state import keras_defaults
from factory.learn.prediction.networks import read_encoder
from factory.learn.run import RECORDINGS_FOLDER, Run, checkpoint_path, weights_path
from factory.learn.training.calibration import calibrate
from factory.learn.training.data import TrainingData
from factory.learn.training.feed import encode
from factory.learn.training.ranks import TrainingRanks
from factory.learn.training.resume import begin_run
from factory.learn.training.trainer import Trainer
from factory.support.arrays import save_named_arrays
from factory.support.errors import listing
from factory.support.files import claim
from factory.support.progress import log


@keras_defaults()
def train_run(data: TrainingData, folder: Path) -> None:
    """Every rank trains, and only the leader touches the folder."""
    ranks = TrainingRanks()
    with claim(folder) if ranks.leads else nullcontext():
        _train_members(data, folder, ranks)
        if data.also_for_recordings:
            if ranks.leads:
                log.info("Next, the networks for recordings, on the same rows as a rig gives them.")
            _train_members(data.as_recordings(), folder / RECORDINGS_FOLDER, ranks, part_of=folder)
    if ranks.leads:
        log.info(f"{folder} is trained. Next: factory evaluate {folder}")


def _train_members(
    data: TrainingData, folder: Path, ranks: TrainingRanks, part_of: Path | None = None
) -> None:
    run = ranks.from_leader(begin_run(data, folder, part_of) if ranks.leads else None)
    assert run
    if len(run.histories) < run.settings.ensemble:
        _train_unfinished(run, data, folder, ranks)
    if ranks.leads and not run.calibration:
        run.calibration, run.earlier_histories = calibrate(run, folder, data), []
        run.save(folder)


def _train_unfinished(run: Run, data: TrainingData, folder: Path, ranks: TrainingRanks) -> None:
    if ranks.leads:
        rows = sum(source.rows for source in run.sources)
        log.info(
            f"Training on {run.training_rows:,} rows and validating on "
            f"{data.validation.count:,}, of {rows:,}. The others are test rows or not accepted."
        )
        if cells := run.calibration_cells:
            log.info(f"{len(cells)} cells are kept out to set the intervals: {listing(cells, 3)}.")
    encoder = ranks.from_leader(
        read_encoder(run, folder, data.architecture) if ranks.leads else None
    )
    assert encoder
    feed, validation = encode(data, encoder, ranks)
    for member in range(len(run.histories), run.settings.ensemble):
        weights, checkpoint = weights_path(folder, member), checkpoint_path(folder, member)
        trainer = Trainer(data, feed, member, ranks)
        if member < len(run.earlier_histories):
            trainer.go_on_from(run.earlier_histories[member], weights)
        for figures in trainer.run(validation, checkpoint):
            if ranks.leads:
                _report_epoch(folder, trainer, member, figures)
        if ranks.leads:
            save_named_arrays(weights, trainer.best_weights)
            run.histories.append(trainer.position.history)
            run.save(folder)
            checkpoint.unlink()


def _report_epoch(folder: Path, trainer: Trainer, member: int, figures: dict[str, float]) -> None:
    epoch = len(trainer.position.history)
    log.info(
        f"Network {member + 1}, epoch {epoch} of {trainer.epochs}: validation RMS "
        f"{figures['validation_rms']:.2%}, {figures['examples_per_second']:,.0f} examples/s"
    )
    writer = tf.summary.create_file_writer(str(folder / "tensorboard" / f"network-{member}"))
    with writer.as_default(step=epoch):
        for name, value in figures.items():
            tf.summary.scalar(name, value)
    writer.close()
