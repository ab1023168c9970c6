"""Draws that decide stored rows are the same under every release of NumPy."""

import numpy as np
import pytest
from factory.support import randomness
from factory.support.randomness import multinomial, stream


@pytest.mark.parametrize("by_binomials", [False, True])
def test_a_multinomial_has_the_stream_of_numpy_2_4(by_binomials, monkeypatch):
    if by_binomials:
        monkeypatch.setattr(randomness, "_HAS_FIRST_MULTINOMIAL", False)
    random, chances = stream(1), np.array([0.1, 0, 0.2, 0.3, 0.4, 0])
    draws = [multinomial(random, 3000, chances).tolist() for _ in range(300)]
    assert draws[-1] == [288, 0, 607, 920, 1185, 0]  # from that release's own method
    assert not multinomial(random, 0, chances).any()
