import numpy as np
from numpy.typing import ArrayLike

KERNEL_HEADERS: dict[str, str]

class CableKernel:
    def __init__(self, path: str) -> None: ...
    @property
    def lanes(self) -> int: ...
    def run(
        self,
        parent: ArrayLike,
        kind: ArrayLike,
        inputs: ArrayLike,
        parameters: ArrayLike,
        axial_us: ArrayLike,
        stimulus: ArrayLike,
        electrode: int,
        probes: ArrayLike,
        dt_ms: float,
        v_init_mv: float,
        target_mv: ArrayLike,
        nudge_tau_ms: float,
        capacitance_nf: float,
    ) -> np.ndarray: ...

def log_compress(traces: ArrayLike, /) -> np.ndarray: ...
def standardise(traces: ArrayLike, /) -> np.ndarray: ...
def decimate(traces: ArrayLike, taps: ArrayLike, factor: int, /) -> np.ndarray: ...
def find_crossings(traces: ArrayLike, threshold: float, /) -> tuple[np.ndarray, np.ndarray]: ...
def quantise(traces: ArrayLike, scale: float, /) -> np.ndarray: ...
