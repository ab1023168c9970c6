"""Name each operation of a training step that TensorFlow's GPU build has no GPU kernel for.

Such an operation would run on the CPU, with copies both ways in every step. This needs the GPU
build, and no GPU. It ends with status 1 if there is any.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import factory
import numpy as np
import tensorflow as tf
from factory.learn.architectures import REGISTRY, architecture_named
from factory.learn.encoders.base import Sample
from factory.learn.settings import TrainingSettings
from factory.learn.targets import Targets
from factory.learn.training.ranks import TrainingRanks
from factory.learn.training.trainer import Trainer
from tensorflow.python.framework.kernels import get_registered_kernels_for_op


def operations(network: str, targets: Targets, signals: np.ndarray) -> Iterator[tf.Operation]:
    architecture, settings = architecture_named(network), TrainingSettings(network=network, width=8)
    encoder = architecture.encoders[targets.signal.kind][-1].fit(Sample(targets.signal, [signals]))
    data = SimpleNamespace(architecture=architecture, targets=targets, settings=settings)
    feed = SimpleNamespace(encoder=encoder, total=len(signals))
    trainer = Trainer(data, feed, 0, TrainingRanks(alone=True))
    labels = np.zeros((8, len(targets.priors)), np.float32)
    step = trainer._step.get_concrete_function(encoder(signals[:8]), labels, tf.constant(0.0))
    graph = step.graph.as_graph_def()
    yield from graph.node
    for function in graph.library.function:
        yield from function.node_def


def has_gpu_kernel(node: tf.Operation) -> bool:
    def takes(kernel: object) -> bool:
        limits = [limit for limit in kernel.constraint if limit.name in node.attr]
        types = [(node.attr[c.name].type, c.allowed_values.list.type) for c in limits]
        return all(not own or own in allowed for own, allowed in types)

    kernels = get_registered_kernels_for_op(node.op).kernel
    return any(kernel.device_type in ("GPU", "DEFAULT") and takes(kernel) for kernel in kernels)


def main() -> None:
    if not tf.test.is_built_with_cuda():
        sys.exit("This TensorFlow is built for CPUs. Install the extra `gpu`.")
    with tempfile.TemporaryDirectory() as scratch:
        data = factory.generate_dataset("hh-4e", 100, Path(scratch, "data"), audit=0, workers=1)
        signals, signal = data.signal("voltage"), data.signals["voltage"]
    failed = False
    for network in REGISTRY:
        kind = "ongoing" if network in ("spectral", "classifier", "windows") else "spiking"
        nodes = list(operations(network, Targets(data.priors, replace(signal, kind=kind)), signals))
        lacking = sorted({node.op for node in nodes if not has_gpu_kernel(node)})
        print(f"{network}: {len(nodes):,} operations; without a GPU kernel: {lacking or 'none'}")
        failed |= bool(lacking)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
