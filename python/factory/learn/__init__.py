"""Networks that read parameters back from signals. Only this package imports TensorFlow.

TensorFlow takes seconds to load. So the public functions check their arguments first, then call
`load_tensorflow`, and only then import the modules that need it.
"""

import os
from contextlib import suppress

from factory.support.errors import FactoryError
from factory.support.extras import require

_BACKEND_VARIABLE = "KERAS_BACKEND"

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")


def load_tensorflow() -> None:
    """Load TensorFlow, and Keras on top of it, whatever backend the user has set for Keras.

    It stops with the name of the extra, if that is not installed.
    """
    chosen = os.environ.get(_BACKEND_VARIABLE)
    os.environ[_BACKEND_VARIABLE] = "tensorflow"  # Keras reads it once, as it is imported
    try:
        config = require("tensorflow", "train").config
        # It would take all of each GPU's memory. GPUs that are already set up stay as they are.
        with suppress(RuntimeError, ValueError):
            for gpu in config.list_physical_devices("GPU"):
                config.experimental.set_memory_growth(gpu, True)
        backend = require("keras", "train").config.backend()
    finally:
        if chosen is None:
            del os.environ[_BACKEND_VARIABLE]
        else:
            os.environ[_BACKEND_VARIABLE] = chosen
    if backend != "tensorflow":
        raise FactoryError(
            f"This process has loaded Keras on {backend}, and the networks need it on TensorFlow. "
            f"Use another process, or set {_BACKEND_VARIABLE}=tensorflow before importing Keras."
        )
