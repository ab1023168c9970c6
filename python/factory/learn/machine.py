"""What TensorFlow and Horovod can do here, for `factory doctor`."""

from factory.learn import load_tensorflow


class Machine:
    def tensorflow(self) -> tuple[str, bool, int]:
        """Return its version, whether it is built for CUDA, and how many GPUs it sees."""
        load_tensorflow()
        import tensorflow as tf

        gpus = tf.config.list_physical_devices("GPU")
        return tf.__version__, tf.test.is_built_with_cuda(), len(gpus)

    def horovod(self) -> tuple[str, list[str]] | None:
        """Return its version, and the ways it has to communicate."""
        try:
            import horovod
            import horovod.tensorflow as built
        except ImportError:
            return None
        ways = {"Gloo": built.gloo_built(), "MPI": built.mpi_built(), "NCCL": built.nccl_built()}
        return horovod.__version__, [name for name, has in ways.items() if has]
