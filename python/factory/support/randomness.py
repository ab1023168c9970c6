"""Random numbers within a row or a circuit."""

import numpy as np


def stream(*key: int) -> np.random.RandomState:
    """Return the generator whose streams NumPy keeps fixed, for a seed and then a purpose."""
    return np.random.RandomState(np.random.PCG64(list(key)))
