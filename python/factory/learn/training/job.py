"""Training a run: one network or several, resumed where it stopped, then calibrated."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from factory.dataset.reader import Dataset
from factory.learn.architectures.default import encoder_kind
from factory.learn.encoders.spikes import Encoder
from factory.learn.examples import Examples
from factory.learn.inference.ensemble import calibrate
from factory.learn.noise import RecordingNoise
from factory.learn.run import (
    CONSTANTS_FILE,
    ENCODER_FILE,
    RUN_FILE,
    Run,
    describe_source,
    load_arrays,
    load_run,
    weights_path,
)
from factory.learn.settings import Settings, check_settings
from factory.learn.targets import Targets, shared_targets, stimuli_in
from factory.learn.training.feed import Feed
from factory.learn.training.ranks import Ranks
from factory.learn.training.trainer import Trainer, Validation
from factory.support.arrays import save_arrays
from factory.support.errors import FactoryError, suggest
from factory.support.files import claim
from factory.support.progress import log

Paths = str | Path | Sequence[str | Path]

_ENCODER_ROWS, _VALIDATION_ROWS = 4096, 2048


@dataclass(frozen=True)
class TrainingData:
    targets: Targets
    training: Examples
    validation: Examples

    def fit_encoder(self, settings: Settings) -> Encoder:
        stimuli = stimuli_in(self.training.datasets[0].header.constants)
        batches = self._noise(settings).over(self.training.sample(_ENCODER_ROWS), 0)
        return encoder_kind(settings, self.targets.signal).fit(
            self.targets.signal, stimuli, (b.signals for b in batches)
        )

    def encode(self, encoder: Encoder, settings: Settings, ranks: Ranks) -> tuple[Feed, Validation]:
        noise = self._noise(settings)
        # These stay in memory: enough to follow the training, in at most 128 MB.
        rows = int(np.clip(2**25 // int(encoder.size), 1, _VALIDATION_ROWS))
        batches = noise.over(self.validation.sample(rows, ranks.rank, ranks.size), 0)
        validation = [(encoder(batch.signals), batch.labels) for batch in batches]
        return Feed(self.training, encoder, noise, ranks), validation

    def _noise(self, settings: Settings) -> RecordingNoise:
        return RecordingNoise(self.targets.signal, settings.noise, settings.offset)


def open_training_data(paths: Paths, settings: Settings, stack: ExitStack) -> TrainingData:
    folders = [paths] if isinstance(paths, str | Path) else paths
    datasets = [stack.enter_context(Dataset(folder)) for folder in folders]
    targets = shared_targets(datasets, settings.signal)
    variants = [name for dataset in datasets for name in dataset.header.design.variants]
    for name in set(settings.hold_out) - set(variants):
        raise FactoryError(f"--hold-out: no dataset has '{name}'. {suggest(name, variants)}")
    training, validation = (
        Examples(datasets, targets, split, lambda name: name not in settings.hold_out)
        for split in ("train", "validation")
    )
    if not training.count or not validation.count:
        raise FactoryError(
            f"There are {training.count} accepted rows to train on and {validation.count} to "
            "validate on, and each needs some. Generate more; `factory inspect` shows the counts."
        )
    return TrainingData(targets, training, validation)


def train(datasets: Paths, folder: str | Path, **options: Any) -> Path:
    """Train on one dataset or several, or resume the run in `folder`.

    The options are those of `factory train`, with underscores. Under Horovod, every rank calls it.
    """
    folder, settings, ranks = Path(folder), check_settings(**options), Ranks()
    with ExitStack() as stack:
        data = open_training_data(datasets, settings, stack)
        run = _describe(data, settings, folder)
        encoder = None
        if ranks.leads:
            stack.enter_context(claim(folder))
            encoder = _begin(run, data, folder)
        encoder, finished = ranks.from_leader((encoder, len(run.histories)))
        assert encoder
        if finished < settings.ensemble:
            feed, validation = data.encode(encoder, settings, ranks)
        for member in range(finished, settings.ensemble):
            trainer = Trainer(data.targets, feed, settings, member, ranks)
            checkpoint = folder / f"checkpoint-{member}.npz"
            for figures in trainer.run(validation, checkpoint):
                if ranks.leads:
                    _report_epoch(folder, trainer, member, figures)
            if ranks.leads:
                save_arrays(weights_path(folder, member), trainer.best_weights)
                run.histories.append(trainer.position.history)
                run.save(folder)
                checkpoint.unlink()
        if ranks.leads and not run.calibration:
            run.calibration = calibrate(run, folder, data.training, data.validation)
            run.save(folder)
        if ranks.leads:
            log.info(f"{folder} is trained. Next: factory evaluate {folder}")
    return folder


def _describe(data: TrainingData, settings: Settings, folder: Path) -> Run:
    datasets = data.training.datasets
    sources = [describe_source(dataset, folder) for dataset in datasets]
    constants = {
        name: {key: np.asarray(value).tolist() for key, value in constant.attributes.items()}
        for name, constant in datasets[0].header.constants.items()
    }
    return Run(data.targets, settings, sources, constants, data.training.count)


def _begin(run: Run, data: TrainingData, folder: Path) -> Encoder:
    """Take over what an earlier start of the same run finished. Only the ensemble may grow."""
    if (folder / RUN_FILE).exists():
        earlier = load_run(folder)
        before, now = (
            item.settings.model_dump(exclude={"ensemble"}) | {"training rows": item.training_rows}
            for item in (earlier, run)
        )
        changes = [
            f"{key}: {before[key]} in the folder, {now[key]} now"
            for key in now
            if before[key] != now[key]
        ]
        if [s.identity for s in earlier.sources] != [s.identity for s in run.sources]:
            changes.append("the datasets")
        if run.settings.ensemble < len(earlier.histories):
            changes.append(
                f"ensemble: {len(earlier.histories)} in the folder, {run.settings.ensemble} now"
            )
        if changes:
            raise FactoryError(
                f"{folder} holds a run that differs in:\n  " + "\n  ".join(changes)
                + "\nUndo the difference to resume it, or choose another folder."
            )  # fmt: skip
        run.histories = earlier.histories
        run.calibration = earlier.calibration if earlier.settings == run.settings else None
    else:
        constants = data.training.datasets[0].header.constants
        save_arrays(folder / CONSTANTS_FILE, [constant.values for constant in constants.values()])
        save_arrays(folder / ENCODER_FILE, data.fit_encoder(run.settings).arrays())
        for stale in folder.glob("checkpoint-*.npz"):
            stale.unlink()
    run.save(folder)
    if len(run.histories) < run.settings.ensemble:
        rows = sum(source.rows for source in run.sources)
        log.info(
            f"Training on {run.training_rows:,} rows and validating on "
            f"{data.validation.count:,}, of {rows:,}. The others are test rows or not accepted."
        )
    return encoder_kind(run.settings, run.targets.signal)(*load_arrays(folder / ENCODER_FILE))


def _report_epoch(folder: Path, trainer: Trainer, member: int, figures: dict[str, float]) -> None:
    epoch = len(trainer.position.history)
    log.info(
        f"Network {member + 1}, epoch {epoch} of {trainer.schedule.epochs}: validation RMS "
        f"{figures['validation_rms']:.2%}, {figures['examples_per_second']:,.0f} examples/s"
    )
    writer = tf.summary.create_file_writer(str(folder / "tensorboard" / f"network-{member}"))
    with writer.as_default(step=epoch):
        for name, value in figures.items():
            tf.summary.scalar(name, value)
    writer.close()
