"""Networks that read parameters back from signals. Only this package imports TensorFlow.

TensorFlow takes seconds to load. So the public functions check their arguments first, then call
`load_tensorflow`, and only then import the modules that need it.
"""

import os

from factory.support.extras import require

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ["KERAS_BACKEND"] = "tensorflow"


def load_tensorflow() -> None:
    """Stops with the name of the extra, if that is not installed."""
    require("tensorflow", "train")
