from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

KERNEL_HEADERS: dict[str, str]
LEVELS: int
OVERREAD: int
RASTER_LAGS: int

class CableKernel:
    def __init__(self, path: str) -> None: ...
    @property
    def lanes(self) -> int: ...
    def run(
        self,
        parent: ArrayLike,
        node: ArrayLike,
        kind: ArrayLike,
        inputs: ArrayLike,
        start_mv: ArrayLike,
        parameters: ArrayLike,
        axial_us: ArrayLike,
        injections: Sequence[tuple[ArrayLike, ArrayLike, float, float]],
        trials: ArrayLike,
        traces: list[np.ndarray],
        electrode: int,
        probes: ArrayLike,
        dt_ms: float,
        v_init_mv: float,
        settling_steps: int,
        series_mohm: ArrayLike,
        pipette: ArrayLike,
        nudge_tau_ms: float,
        capacitance_nf: float,
        weights: ArrayLike,
        seeds: ArrayLike,
        clock_ms: float,
        wiring: tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike, ArrayLike] | None,
    ) -> None: ...

class FeaturePlan:
    def __init__(
        self,
        dt_ms: float,
        threshold_mv: float,
        ceiling_mv: float,
        edges: ArrayLike,
        onset_ms: float,
        count_times_ms: ArrayLike,
        reference_ms: ArrayLike,
        widths_ms: ArrayLike,
        lags_ms: ArrayLike,
        fractions: ArrayLike,
    ) -> None: ...
    def measure(self, traces_mv: ArrayLike, /) -> np.ndarray: ...

class CellGroup:
    def __init__(
        self,
        path: str,
        parent: ArrayLike,
        kind: ArrayLike,
        inputs: ArrayLike,
        axial_us: ArrayLike,
        segment: ArrayLike,
        node: ArrayLike,
        soma: int,
        is_random: bool,
        receptors: ArrayLike,
        dt_ms: float,
        v_init_mv: float,
        threshold_mv: float,
        sources: int,
        source: ArrayLike,
        site: ArrayLike,
        weight_us: ArrayLike,
        weights: ArrayLike,
        classes: int,
        owner: ArrayLike,
    ) -> None: ...
    def start(self, steady_us: ArrayLike, steady_mv: ArrayLike, seeds: ArrayLike, /) -> None: ...
    def advance(
        self, step: ArrayLike, source: ArrayLike, steps: int, /
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
    def voltages(self) -> np.ndarray: ...

class Raster:
    def __init__(
        self, starts: ArrayLike, steps: ArrayLike, steps_per_bin: int, edges: list[int], /
    ) -> None: ...
    def gather(self, values: ArrayLike, /) -> np.ndarray: ...
    def scatter(self, amounts: ArrayLike, /) -> np.ndarray: ...
    def sum_windows(self, values: ArrayLike, /) -> np.ndarray: ...
    def count_pairs(self) -> np.ndarray: ...

class SegmentSum:
    def __init__(self, weights: ArrayLike, classes: ArrayLike, /) -> None: ...
    def of_floats(self, currents: ArrayLike, threads: int, /) -> np.ndarray: ...
    def of_doubles(self, currents: ArrayLike, threads: int, /) -> np.ndarray: ...

class Circuit:
    def __init__(
        self,
        excitatory: int,
        inhibitory: int,
        excitatory_inputs: int,
        inhibitory_inputs: int,
        seed: int,
        /,
    ) -> None: ...
    def sources(self, target: int, /) -> np.ndarray: ...
    def simulate(
        self,
        delays: list[int],
        v_start_mv: ArrayLike,
        decay: ArrayLike,
        threshold_mv: ArrayLike,
        refractory_steps: ArrayLike,
        recorded: ArrayLike,
        reset_mv: float,
        excitatory_mv: float,
        inhibitory_mv: float,
        drive_tail: list[float],
        drive_start: int,
        steps: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

def line_source_weights(
    start_um: ArrayLike,
    end_um: ArrayLike,
    diameter_um: ArrayLike,
    points_um: ArrayLike,
    conductivity: float,
    threads: int,
    /,
) -> np.ndarray: ...
def cut_frames(traces: np.ndarray, window: np.ndarray, hop: int, /) -> np.ndarray: ...
def sum_power(spectra: np.ndarray, factors: np.ndarray, /) -> np.ndarray: ...
def log_compress(traces: ArrayLike, /) -> np.ndarray: ...
def standardise(traces: ArrayLike, /) -> np.ndarray: ...
def decimate(traces: ArrayLike, taps: ArrayLike, factor: int, /) -> np.ndarray: ...
def find_crossings(traces: ArrayLike, threshold: float, /) -> tuple[np.ndarray, np.ndarray]: ...
def quantise(traces: ArrayLike, scale: float, /) -> np.ndarray: ...
def unshuffle(planes: bytes, out: np.ndarray, /) -> None: ...
def add_noise(
    traces: np.ndarray, offsets: ArrayLike, gains: ArrayLike, bank: ArrayLike, starts: ArrayLike, /
) -> None: ...
def cubic(values: ArrayLike, index: ArrayLike, fractions: ArrayLike, /) -> np.ndarray: ...
def scatter_spikes(starts: ArrayLike, steps: int, seed: int, /) -> np.ndarray: ...
def drive_neuron(
    is_adex: bool, starts: ArrayLike, spike_steps: ArrayLike, weights_ns: ArrayLike, steps: int, /
) -> tuple[np.ndarray, np.ndarray]: ...
def run_recurrent(
    weights_ns: ArrayLike,
    recorded: ArrayLike,
    delay_steps: int,
    mean_pa: float,
    deviation_pa: float,
    steps: int,
    most_spikes: int,
    seed: int,
    /,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
def spike_times(trace_mv: ArrayLike, dt_ms: float, threshold_mv: float, /) -> np.ndarray: ...
def triggered_averages(
    padded: ArrayLike, starts: ArrayLike, steps: ArrayLike, window: int, shuffles: int, seed: int, /
) -> np.ndarray: ...
