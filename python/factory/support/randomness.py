"""Random numbers within a row or a circuit."""

import numpy as np


def stream(*key: int) -> np.random.RandomState:
    """The generator whose streams NumPy keeps fixed. The key is a seed, then what it is for."""
    return np.random.RandomState(np.random.PCG64(list(key)))
