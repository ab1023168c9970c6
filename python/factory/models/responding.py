"""The optional protocol of a model that takes other stimuli than its recipe's."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from factory.engines.interface import Injection, Traces
from factory.models.interface import Rows


@runtime_checkable
class Responsive(Protocol):
    dt_ms: float  # the step of an injection's command
    sites: list[str]  # the recorded ones, in the order of their channels
    limits: np.ndarray  # for each channel, the size beyond which a run has diverged

    def respond(self, rows: Rows, injections: Sequence[Injection], paired: bool = False) -> Traces:
        """Run every row under every injection or, if `paired`, row i under injection i."""
