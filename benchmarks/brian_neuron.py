"""The neurons of the wiring models in Brian2, for the tests and the benchmarks."""

import sys
import tempfile
from importlib.machinery import SourceFileLoader
from types import CodeType, ModuleType
from unittest.mock import patch

import numpy as np
from factory.signals.trains import Trains

SYNAPSES = """
I = -ge * v - gi * (v + 80*mV) : amp
dge/dt = -ge / (7*ms) : siemens
dgi/dt = -gi / (7*ms) : siemens
"""
NEURONS = {  # the equations, rest, peak, reset and the jump of the adaptation
    "adex": (
        """dv/dt = (4.3*nS * (-65*mV - v + upswing) - w + I) / (104*pF) : volt
        upswing = 0.8*mV * exp((v + 52*mV) / (0.8*mV)) : volt
        dw/dt = (-0.8*nS * (v + 65*mV) - w) / (88*ms) : amp""",
        -65, 40, -53, 65,
    ),
    "izhikevich": (
        """dv/dt = (0.7*nS/mV * (v + 60*mV) * (v + 40*mV) - w + I) / (100*pF) : volt
        dw/dt = 0.03/ms * (-2*nS * (v + 60*mV) - w) : amp""",
        -60, 35, -50, 100,
    ),
}  # fmt: skip


def load_brian() -> ModuleType:
    """Brian2 2.9, the last for Python 3.11, names an array method that NumPy 2.4 has dropped."""
    plain = SourceFileLoader.get_code

    def mended(loader: SourceFileLoader, name: str) -> CodeType | None:
        if name != "brian2.units.fundamentalunits":
            return plain(loader, name)
        source = (loader.get_source(name) or "").replace("np.ndarray.ptp", "np.ptp")
        return compile(source, loader.path, "exec")

    hook = sys.excepthook
    with patch.object(SourceFileLoader, "get_code", mended):
        import brian2
    sys.excepthook = hook
    return brian2


def _neurons(kind: str, count: int, drive: str = "") -> object:
    b = load_brian()
    equations, rest, peak, reset, jump = NEURONS[kind]
    group = b.NeuronGroup(
        count, equations.replace("+ I)", f"+ I {drive})") + SYNAPSES, method="euler",
        threshold=f"v > {peak}*mV", reset=f"v = {reset}*mV; w += {jump}*pA", namespace={},
    )  # fmt: skip
    group.v = rest * b.mV
    return group


def _connect(sources: object, targets: object, weights_ns: np.ndarray, delay_ms: float = 0) -> list:
    """`weights_ns` is (targets, sources)."""
    b, found = load_brian(), []
    for name, sign in (("ge", 1), ("gi", -1)):
        target, source = np.nonzero(sign * weights_ns > 0)
        found.append(
            b.Synapses(
                sources, targets, "g : siemens", on_pre=f"{name} += g", delay=delay_ms * b.ms
            )
        )
        found[-1].connect(i=source, j=target)
        found[-1].g = np.abs(weights_ns[target, source]) * b.nS
    return found


def _run(neurons: object, others: list, steps: int) -> np.ndarray:
    b = load_brian()
    monitor = b.StateMonitor(neurons, "v", record=True, when="end")
    b.Network(neurons, monitor, *others).run(steps * 0.1 * b.ms, namespace={})
    return np.asarray(monitor.v / b.mV)


def replay(kind: str, inputs: Trains, weights_ns: np.ndarray, steps: int) -> np.ndarray:
    """The voltage in mV after each step. A train may not have two spikes in one step."""
    load_brian().prefs.codegen.target = "numpy"
    return _driven(kind, inputs, weights_ns, steps)


def _driven(kind: str, inputs: Trains, weights_ns: np.ndarray, steps: int) -> np.ndarray:
    b = load_brian()
    train = np.repeat(np.arange(len(inputs)), inputs.counts)
    sources = b.SpikeGeneratorGroup(len(inputs), train, inputs.steps * 0.1 * b.ms)
    neuron = _neurons(kind, 1)
    return _run(neuron, [sources, *_connect(sources, neuron, weights_ns[None])], steps)[0]


def recurrent(weights_ns: np.ndarray, current_pa: float, steps: int) -> np.ndarray:
    """The network without its noise: (neurons, steps) in mV."""
    load_brian().prefs.codegen.target = "numpy"
    neurons = _neurons("izhikevich", len(weights_ns), f"+ {current_pa}*pA")
    return _run(neurons, _connect(neurons, neurons, weights_ns, 10), steps)


def standalone(inputs: Trains, weights_ns: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """As `replay`, in Brian2's C++ mode: the seconds of the simulation loop, and the voltage."""
    b = load_brian()
    with tempfile.TemporaryDirectory() as folder:
        b.set_device("cpp_standalone", directory=folder)
        voltage_mv = _driven("adex", inputs, weights_ns, steps)
        return b.get_device()._last_run_time, voltage_mv
