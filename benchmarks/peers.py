"""CPU seconds for one row in NEURON, CoreNEURON or Arbor. `speed.py` runs each in a new process.

Each peer takes the same cell, steps and stimulus as the factory. Only its time stepping is
counted: not building, setting parameters or writing. With a fixed step the cost does not depend
on the parameters, so the peers run the base values.
"""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import case, parser
from factory.cells.formats.blue_brain import BlueBrainFormat
from factory.cells.formats.registry import find_cells
from factory.cells.mechanisms import Library, compile_mechanisms, find_nrnivmodl
from factory.cells.sources import CellSource
from factory.models import load_recipe
from factory.models.cell.protocol import CellProtocol
from factory.support.cache import cached

os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"

SEGMENTS_TOGETHER = 2000  # CoreNEURON and Arbor run copies of the cell, to fill their loops


def timed(run: Callable[[], object]) -> float:
    """The best of three."""
    times = []
    for _ in range(3):
        started = time.process_time()
        run()
        times.append(time.process_time() - started)
    return min(times)


def time_neuron(
    source: CellSource, current_na: np.ndarray, dt_ms: float, core: bool, synapses: dict
) -> tuple:
    from factory.engines.neuron import cell as live
    from factory.engines.neuron.cell.synapses import SynapseGroup
    from neuron import coreneuron, h

    library = compile_mechanisms(source.mod_files) if source.mod_files else None
    if core:
        load_for_coreneuron(library)
    cells = [live.build_cell(source, None if core else library)]
    segments = sum(section.nseg for section in h.allsec())
    while core and len(cells) < min(SEGMENTS_TOGETHER / segments, 64):
        if isinstance(source.format, BlueBrainFormat):
            cells.append(getattr(h, cells[0].owner.hname().partition("[")[0])(0))
        else:
            cells.append(live.build_cell(source, None))
    h.dt, context = dt_ms, h.ParallelContext()
    current, times = h.Vector(current_na), h.Vector(np.arange(len(current_na)) * dt_ms)
    clamps, records = [], []
    for soma in [s for s in h.allsec() if s.name().split(".")[-1].startswith("soma")]:
        clamps.append(h.IClamp(soma(0.5)))
        clamps[-1].dur = 1e9
        # CoreNEURON plays only by interpolation, which is also NEURON's faster way.
        current.play(clamps[-1]._ref_amp, times, 1)
        records.append(h.Vector().record(soma(0.5)._ref_v))
    groups = [SynapseGroup(cells[0], keys) for keys in synapses.values()]
    context.set_maxstep(10)
    coreneuron.enable, coreneuron.verbose = core, 0

    def run(duration_ms: float) -> None:
        h.finitialize(h.v_init)
        for group in groups:
            group.queue_spikes(0, 0, duration_ms)
        context.psolve(duration_ms)

    start_up = timed(lambda: run(dt_ms))  # for CoreNEURON, handing over the model
    seconds = timed(lambda: run(len(current_na) * dt_ms)) - start_up
    return seconds / len(cells), records[0].as_numpy()


def load_for_coreneuron(library: Library) -> None:
    from neuron import h

    folder = cached("coreneuron", [str(library.folder)], lambda to: _compile_core(library, to))
    h.nrn_load_dll(str(next(folder.glob("*/libnrnmech.*"))))
    os.environ["CORENEURONLIB"] = str(next(folder.glob("*/libcorenrnmech.*")))


def _compile_core(library: Library, folder: Path) -> None:
    for path in library.folder.glob("*.mod"):
        shutil.copy(path, folder)
    subprocess.run(
        [find_nrnivmodl(), "-coreneuron", "."], cwd=folder, check=True, capture_output=True
    )


def time_arbor(source: CellSource, current_na: np.ndarray, dt_ms: float) -> tuple:
    import arbor
    from arbor import units
    from arbor_cell import copy_cell, properties_of
    from factory.engines.neuron.cell import build_cell
    from neuron import h

    cell = build_cell(source, compile_mechanisms(source.mod_files))
    h.finitialize(h.v_init)
    description, soma = copy_cell(cell, current_na, dt_ms)
    properties = properties_of(source)
    copies = int(np.ceil(min(SEGMENTS_TOGETHER / sum(s.nseg for s in cell.sections), 64)))

    class Copies(arbor.recipe):
        def num_cells(self) -> int:
            return copies

        def cell_kind(self, gid: int) -> Any:
            return arbor.cell_kind.cable

        def cell_description(self, gid: int) -> Any:
            return description

        def probes(self, gid: int) -> list:
            return [arbor.cable_probe_membrane_voltage(soma, "v")]

        def global_properties(self, kind: Any) -> Any:
            return properties

    recipe, context = Copies(), arbor.context(threads=1)
    hints = {arbor.cell_kind.cable: arbor.partition_hint(cpu_group_size=copies)}
    simulation = arbor.simulation(
        recipe, context, arbor.partition_load_balance(recipe, context, hints)
    )
    schedule = arbor.regular_schedule(dt_ms * units.ms)
    handles = [simulation.sample((gid, "v"), schedule) for gid in range(copies)]

    def run() -> None:
        simulation.reset()
        simulation.run(len(current_na) * dt_ms * units.ms, dt_ms * units.ms)

    return timed(run) / copies, simulation.samples(handles[0])[0][0][:, 1]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("peer", choices=["NEURON", "CoreNEURON", "Arbor"])
    options.add_argument("name")
    arguments = options.parse_args()
    recipe = load_recipe(*case(arguments.name, arguments.bbp))
    protocol = CellProtocol(recipe)
    work = find_cells(recipe.cell)[0], protocol.commands[0, : protocol.samples_needed], recipe.dt
    if arguments.peer == "Arbor":
        seconds, voltage_mv = time_arbor(*work)
    else:
        seconds, voltage_mv = time_neuron(*work, arguments.peer == "CoreNEURON", recipe.synapses)
    # The spike count shows that the peers did the same work.
    spikes = np.count_nonzero((voltage_mv[:-1] <= 0) & (voltage_mv[1:] > 0))
    print(f"\n{seconds} {spikes}")


if __name__ == "__main__":
    main()
