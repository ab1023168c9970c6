"""Keeping our networks apart from the global settings of Keras, which belong to the user."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from keras import config

# The getter, the setter and the value that every architecture is built with. The policy comes
# first, since Keras derives it from the type of float when it is first read.
_SETTINGS = (
    (config.dtype_policy, config.set_dtype_policy, "float32"),
    (config.floatx, config.set_floatx, "float32"),
    (config.epsilon, config.set_epsilon, 1e-7),
    (config.image_data_format, config.set_image_data_format, "channels_last"),
)


@contextmanager
def keras_defaults(seed: int = 0) -> Iterator[None]:
    """Build and trace networks in this block. Afterwards the user's settings are back in place.

    `seed` decides the first weights. Keras draws their seeds from Python's global generator.
    """
    with ExitStack() as stack:
        for read, write, ours in _SETTINGS:
            stack.callback(write, read())
            write(ours)
        stack.callback(random.setstate, random.getstate())
        random.seed(seed)
        yield
