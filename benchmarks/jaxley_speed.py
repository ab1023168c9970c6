"""CPU time per row beside Jaxley in float32, on a cell that both can build.

It is a binary tree of as many compartments as a layer 5 pyramid has, with Hodgkin and Huxley's
channels everywhere, and its sodium density varies. Ours is measured as in speed.py. Jaxley's is the
compiled time stepping alone, on one core, at the best of several batch sizes.
"""

import os
import tempfile
from pathlib import Path

import factory
import numpy as np
import speed
import tomli_w
from common import parser, print_header, print_row
from factory.engines.vector.compiling import describe_compiler
from peers import timed

BRANCHES, COMPARTMENTS, LENGTH_UM, DIAMETER_UM, RA_OHM_CM = 127, 7, 70, 2, 100
DURATION_MS, DT_MS, CURRENT_NA = 50, 0.025, 1.0
SODIUM_S_PER_CM2 = 0.12, 0.2
BATCHES = 1, 8, 32

CELL = f"""
create soma[{BRANCHES}]
for i = 1, {BRANCHES - 1} connect soma[i](0), soma[int((i - 1) / 2)](1)
forall {{ L = {LENGTH_UM}  diam = {DIAMETER_UM}  nseg = {COMPARTMENTS} }}
forall {{ Ra = {RA_OHM_CM}  insert hh }}
celsius = 6.3
"""


def count_spikes(voltage_mv: np.ndarray) -> int:
    return np.count_nonzero((voltage_mv[:-1] <= 0) & (voltage_mv[1:] > 0))


def ours(folder: Path, bbp: Path) -> tuple[float, int]:
    (folder / "cell.hoc").write_text(CELL)
    low, high = SODIUM_S_PER_CM2
    keys = {
        "duration": DURATION_MS,
        "dt": DT_MS,
        "cell": {"path": str(folder / "cell.hoc")},
        "stimulus": {"kind": "step", "amplitude": CURRENT_NA},
        "parameters": {"gna": {"targets": "all.hh.gnabar", "low": low, "high": high}},
    }
    (recipe := folder / "recipe.toml").write_text(tomli_w.dumps(keys))
    spikes = count_spikes(factory.simulate(recipe, [low])["voltage"].values[0])
    return speed.ours(str(recipe), bbp, 1024), spikes


def jaxley() -> tuple[float, int]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])  # or idle threads would spin
    if "__AVX512F__" not in describe_compiler()[1]:  # the same vector width for both
        os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
    import jax
    import jaxley as jx
    from jaxley.channels import HH

    parents = [(branch - 1) // 2 for branch in range(BRANCHES)]
    cell = jx.Cell(jx.Branch(jx.Compartment(), COMPARTMENTS), parents)
    cell.insert(HH())
    shape = {"length": LENGTH_UM / COMPARTMENTS, "radius": DIAMETER_UM / 2}
    for name, value in (shape | {"axial_resistivity": RA_OHM_CM, "v": -65}).items():
        cell.set(name, value)
    cell.init_states()
    soma = cell.branch(0).comp(COMPARTMENTS // 2)
    soma.stimulate(jax.numpy.full(round(DURATION_MS / DT_MS), CURRENT_NA), verbose=False)
    soma.record(verbose=False)

    @jax.jit
    @jax.vmap
    def run(sodium: float) -> jax.Array:
        return jx.integrate(cell, param_state=cell.data_set("HH_gNa", sodium, None), delta_t=DT_MS)

    times_s = []
    for batch in BATCHES:
        values = jax.numpy.linspace(*SODIUM_S_PER_CM2, batch)
        voltage_mv = np.asarray(run(values))  # which compiles it
        times_s.append(timed(lambda values=values: run(values).block_until_ready()) / batch)
    assert voltage_mv.dtype == np.float32
    return min(times_s), count_spikes(voltage_mv[0, 0])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        own_s, own_spikes = ours(Path(folder), parser(__doc__).parse_args().bbp)
    peer_s, peer_spikes = jaxley()
    print_header("Ours (ms)", "Jaxley (ms)", "Spike counts")
    peer = f"{1e3 * peer_s:.0f} ({peer_s / own_s:.0f}×)"
    print_row(f"{1e3 * own_s:.2f}", peer, f"{own_spikes}, {peer_spikes}")


if __name__ == "__main__":
    main()
