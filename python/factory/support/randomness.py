"""Random numbers within a row or a circuit."""

import numpy as np

# NumPy 2.5 changed the stream of `RandomState.multinomial`, but not that of `binomial`.
_HAS_FIRST_MULTINOMIAL = np.lib.NumpyVersion(np.__version__) < "2.5.0.dev0"


def stream(*key: int) -> np.random.RandomState:
    """Return the generator whose streams NumPy keeps fixed, for a seed and then a purpose."""
    return np.random.RandomState(np.random.PCG64(list(key)))


def multinomial(random: np.random.RandomState, total: int, chances: np.ndarray) -> np.ndarray:
    """Share `total` among categories with these chances, alike under every release of NumPy."""
    if _HAS_FIRST_MULTINOMIAL:  # it makes the same draws as the loop below, but faster
        return random.multinomial(total, chances)
    counts, chance_left, binomial = [0] * len(chances), 1.0, random.binomial
    for place, chance in enumerate(chances[:-1].tolist()):
        if chance and total:
            counts[place] = binomial(total, min(chance / chance_left, 1))
            total -= counts[place]
            chance_left -= chance
    counts[-1] = total
    return np.array(counts)
