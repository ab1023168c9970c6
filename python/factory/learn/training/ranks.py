"""The processes that train one network together: Horovod's ranks, or just this one."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from factory.parallel.launch import available_cores, launched_tasks, prefer_short_pmi_lines
from factory.support.errors import FactoryError

Value = TypeVar("Value")
_MOST_FEEDING_CORES = 16  # each holds about 100 MB of rows
# Slurm's comes last, since a launcher within its job passes it on unchanged.
_LOCAL_RANKS = (
    "HOROVOD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)  # fmt: skip


def _take_gpu(local_rank: int) -> None:
    with suppress(RuntimeError):  # TensorFlow is set up only once in a process
        if gpus := tf.config.get_visible_devices("GPU"):
            tf.config.set_visible_devices(gpus[local_rank % len(gpus)], "GPU")


class TrainingRanks:
    def __init__(self, alone: bool = False) -> None:
        self.rank, self.size = 0, 1 if alone else launched_tasks()
        self._horovod: Any = None
        if alone and (local_rank := next(filter(None, map(os.getenv, _LOCAL_RANKS)), None)):
            _take_gpu(int(local_rank))
        if self.size == 1:
            return
        try:
            import horovod.tensorflow as horovod
        except ImportError:
            raise FactoryError(
                f"Started as one of {self.size} tasks, but Horovod is not installed, so each would "
                "train alone over the others' files. Run `make horovod`, or start one task."
            ) from None
        prefer_short_pmi_lines()
        horovod.init()
        if horovod.size() != self.size:
            raise FactoryError(
                f"The launcher started {self.size} tasks, but Horovod sees {horovod.size()}. "
                "Start it with horovodrun, or build it for your MPI with HOROVOD_WITH_MPI=1."
            )
        self.rank, self._horovod = horovod.rank(), horovod
        _take_gpu(horovod.local_rank())
        with suppress(RuntimeError):
            # A launcher may already have bound this rank to its share of the cores.
            share = max(1, (os.cpu_count() or 1) // horovod.local_size())
            tf.config.threading.set_intra_op_parallelism_threads(min(share, available_cores()))

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def spare_cores(self) -> int:
        """The cores that prepare batches. Without a GPU, the steps themselves take them all."""
        if not tf.config.get_visible_devices("GPU"):
            return 0
        on_this_node = self._horovod.local_size() if self._horovod else 1
        share = min(available_cores(), (os.cpu_count() or 1) // on_this_node)
        return int(np.clip(share - 1, 1, _MOST_FEEDING_CORES))

    def average(self, tensors: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """Horovod's Keras optimiser silently averages nothing under Keras 3, so this does."""
        if not self._horovod:
            return list(tensors)
        flat = self._horovod.allreduce(tf.concat([tf.reshape(t, [-1]) for t in tensors], 0))
        pieces = tf.split(flat, [tensor.shape.num_elements() for tensor in tensors])
        return [tf.reshape(piece, t.shape) for piece, t in zip(pieces, tensors, strict=True)]

    def total(self, values: np.ndarray) -> np.ndarray:
        return self.average([tf.constant(values, tf.float64)])[0].numpy() * self.size

    def from_leader(self, value: Value) -> Value:
        return self._horovod.broadcast_object(value) if self._horovod else value
