"""Networks that read parameters back from signals. Only this package imports TensorFlow."""

import os

from factory.support.extras import require

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ["KERAS_BACKEND"] = "tensorflow"
require("tensorflow", "train")
