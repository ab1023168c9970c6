"""The default network against the paper's in examples per CPU second; reading; and memory."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import factory
from common import parser, print_header, print_row
from factory.learn.settings import TrainingSettings
from factory.learn.training.data import open_training_data
from factory.learn.training.feed import encode
from factory.learn.training.ranks import TrainingRanks
from factory.learn.training.trainer import Trainer

ROWS = 4000
STEPS = {"paper": 8, "default": 200}


def measure(dataset: Path, settings: TrainingSettings) -> tuple[float, float]:
    """Examples per CPU second, and the share of that time spent reading and preprocessing.

    Encoding, which the default network does once, is spread over the epochs.
    """
    with ExitStack() as stack:
        data, ranks = open_training_data([dataset], settings, stack), TrainingRanks()
        encoder = data.fit_encoder()
        started = time.process_time()
        feed, _ = encode(data, encoder, ranks)
        encoding_s = time.process_time() - started
        trainer = Trainer(data, feed, 0, ranks)
        started = time.process_time()
        batches = list(feed.epoch(settings.batch, [0], 0))
        reading_s = (encoding_s / trainer.schedule.epochs + time.process_time() - started) / len(
            batches
        )
        trainer.step(*batches[0], 1e-3)  # builds the graph
        started, steps = time.process_time(), STEPS[settings.network]
        for step in range(steps):
            trainer.step(*batches[step % len(batches)], 1e-3)
        whole_s = reading_s + (time.process_time() - started) / steps
    return settings.batch / whole_s, reading_s / whole_s


def peak_mb(dataset: Path, run: Path) -> float:
    command = [
        sys.executable,
        "-m",
        "factory",
        "train",
        dataset,
        "-o",
        run,
        "--epochs=1",
        "--for-simulations",
    ]
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1024


def main() -> None:
    options = parser(__doc__)
    options.add_argument("datasets", type=Path, nargs="*", help="to measure memory on")
    datasets = options.parse_args().datasets
    with tempfile.TemporaryDirectory() as scratch:
        if datasets:  # first: a child's peak starts at its parent's size
            print_header("Rows", "Peak memory of training (MB)")
        for number, dataset in enumerate(datasets):
            peak = peak_mb(dataset, Path(scratch, f"run-{number}"))
            print_row(f"{len(factory.Dataset(dataset)):,}", f"{peak:,.0f}")
        factory.generate_dataset("hh-7", ROWS, dataset := Path(scratch, "data"), audit=0)
        cases = {
            "paper": TrainingSettings(network="paper"),
            "default, 10 epochs": TrainingSettings(epochs=10),
            "default, with --noise": TrainingSettings(noise=0.5),
        }
        print_header("Network", "Examples per CPU second", "Reading and preprocessing")
        for name, settings in cases.items():
            rate, share = measure(dataset, settings)
            print_row(name, f"{rate:,.0f}", f"{share:.1%}")


if __name__ == "__main__":
    main()
