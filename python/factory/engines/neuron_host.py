"""The inside of a NEURON process: one cell, and a fork of it for every run.

The fork starts from the cell as it was built and is then thrown away. So no run can leave
anything to the next, and one that hangs or crashes takes only itself down.
"""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from neuron import h

from factory.cells.live import build_cell
from factory.cells.live.as_hoc import as_hoc
from factory.cells.live.cell import Segment
from factory.cells.live.shape import lay_out
from factory.cells.live.targets import Target, find_densities, resolve, variables_of
from factory.cells.mechanisms import Library
from factory.cells.sources import CellSource
from factory.cells.spec import Density, HocCell
from factory.engines.channel_charges import ChannelCharges
from factory.engines.experiment import Experiment, Injection
from factory.engines.fork import Result, in_fork
from factory.engines.membrane_currents import MembraneCurrents
from factory.engines.vector.program import Program
from factory.signals import line_source_weights
from factory.support.errors import FactoryError

# The default time limit: about 40 times what NEURON needs, and never under half a minute.
_LIMIT_S_PER_SEGMENT_STEP = 20e-6
_SHORTEST_LIMIT_S = 30
_LIMIT_STEPS_FOR_TEXT = 10_000  # writing a segment out takes less than these steps of it
_STEPS_PER_READING = 2  # of the channels' currents


class NeuronHost:
    def __init__(self, source: CellSource, library: Library | None) -> None:
        self._library = library
        try:
            self._cell = build_cell(source, library)
        except RuntimeError as error:
            raise FactoryError(f"NEURON cannot build {source.path}: {error}") from None
        self._context = h.ParallelContext()

    def count_segments(self) -> int:
        return sum(section.nseg for section in self._cell.sections)

    def densities(self) -> dict[str, Density]:
        return find_densities(self._cell)

    def fingerprint(self) -> str:
        """A hash of the cell as built, which covers whatever files its own code has loaded."""
        names: dict[str, dict[str, str]] = {}
        values = [h.celsius, h.v_init]
        for section in self._cell.sections:
            for segment in section:
                values += [segment.area(), segment.ri(), segment.cm]
                for mechanism in (m.name() for m in segment if not m.is_ion()):
                    if mechanism not in names:
                        names[mechanism] = variables_of(mechanism, 1)
                    values += [getattr(segment, name) for name in names[mechanism].values()]
        # Few digits, so that another machine's rounding does not count as a change.
        return hashlib.sha256(" ".join(f"{value:.5g}" for value in values).encode()).hexdigest()

    def set_up(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._targets: list[Target] = []
        for column, (name, rule) in enumerate(experiment.parameters.items()):
            try:
                self._targets += resolve(self._cell, column, rule)
            except FactoryError as error:
                raise FactoryError(f"parameters.{name}: {error}") from None
        self._electrodes = [self._site("stimulus.site", site) for site in experiment.electrodes]
        self._sites = [self._site("record.sites", site) for site in experiment.sites]
        h.CVode().active(0)
        h.secondorder, h.dt = 0, experiment.dt_ms
        self._context.set_maxstep(10)
        try:
            h.finitialize(h.v_init)
        except RuntimeError as error:
            raise FactoryError(f"NEURON cannot initialise the cell: {error}") from None
        self._weights = np.zeros((0, self.count_segments()))
        if experiment.contacts:
            if self._cell.recorded != "v":
                raise FactoryError("record.contacts: this cell has no membrane currents.")
            weights = in_fork(self._contact_weights, _SHORTEST_LIMIT_S)
            if isinstance(weights, str):
                raise FactoryError(f"record.contacts: the cell cannot be laid out ({weights}).")
            self._weights = weights

    def neutral_values(self) -> dict[int, float]:
        """For each column, the value at which the cell is as its model built it."""
        return {target.column: target.neutral_value() for target in reversed(self._targets)}

    def translate(self) -> Program:
        from factory.engines.vector.translate import translate

        return translate(
            self._cell,
            self._library,
            self._targets,
            self._electrodes,
            self._sites,
            self._experiment,
            self._weights,
        )

    def run_row(self, values: list[float], seed: int, injection: Injection) -> np.ndarray | str:
        """The voltages (sites and contacts, steps) from the start of the settling, or why not."""
        holding_na = np.full(self._experiment.settling_steps, injection.holding_na)
        current_na = np.append(holding_na, injection.current_na)
        if (injection.samples - 1) * injection.steps_per_sample > len(injection.current_na) - 1:
            current_na = np.append(current_na, current_na[-1])  # a sample within the last step
        work = partial(self._simulate, values, seed, injection.electrode, current_na)
        limit_s = self._time_limit_s(len(current_na))
        try:
            return in_fork(work, limit_s)
        except ChildProcessError:
            # It may have been killed from outside. The row's own crash will come again.
            try:
                return in_fork(work, limit_s)
            except ChildProcessError as crash:
                return str(crash)

    def as_hoc(self, values: list[float]) -> HocCell:
        def write() -> HocCell:
            self._apply(values, seed=0)
            return as_hoc(self._cell, self._electrodes[0], self._sites[0])

        return self._must(write, self._time_limit_s(_LIMIT_STEPS_FOR_TEXT))

    def channel_charges(
        self, values: list[float], injection: Injection
    ) -> dict[str, tuple[float, float] | None]:
        """What each mechanism carries in and out after the settling, in pC."""
        settling = self._experiment.settling_steps
        current_na = np.append(np.full(settling, injection.holding_na), injection.current_na)

        def measure() -> dict[str, tuple[float, float] | None]:
            self._apply(values, seed=0)
            _playing = self._play(injection.electrode, current_na)
            charges = ChannelCharges(self._cell)
            h.finitialize(h.v_init)
            self._context.psolve(settling * h.dt)
            for step in range(len(injection.current_na)):
                h.fadvance()
                if step % _STEPS_PER_READING == 0:
                    charges.add(_STEPS_PER_READING * h.dt)
            return charges.totals_pc()

        return self._must(measure, self._time_limit_s(len(current_na)))

    def _must(self, work: Callable[[], Result], limit_s: float) -> Result:
        result = in_fork(work, limit_s)
        if isinstance(result, str):
            raise FactoryError(f"NEURON failed on the fitted cell ({result}).")
        return result

    def _site(self, key: str, text: str) -> Segment:
        try:
            return self._cell.site(text)
        except FactoryError as error:
            raise FactoryError(f"{key}: {error}") from None

    def _contact_weights(self) -> np.ndarray:
        segments, contacts = lay_out(self._cell), self._experiment.contacts
        assert contacts
        return line_source_weights(
            segments.start_um, segments.end_um, segments.diameter_um, contacts.points_um,
            conductivity=contacts.conductivity_s_per_m, threads=1,
        )  # fmt: skip

    def _time_limit_s(self, steps: int) -> float:
        work = self.count_segments() * steps
        default_s = max(_SHORTEST_LIMIT_S, _LIMIT_S_PER_SEGMENT_STEP * work)
        return self._experiment.time_limit_s or default_s

    def _apply(self, values: list[float], seed: int) -> None:
        for target in self._targets:
            target.apply(values[target.column])
        h.use_mcell_ran4(1)  # for scop_random and normrand, whose own generator hoc cannot seed
        h.mcell_ran4_init(seed % 2**32)
        h.Random().Random123_globalindex(seed % 2**32)
        np.random.seed(seed % 2**32)

    def _play(self, place: int, current_na: np.ndarray) -> tuple[Any, Any]:
        """The vector and the clamp, which act for as long as they are referenced."""
        electrode, current, clamp = self._electrodes[place], h.Vector(current_na), None
        if self._cell.driven:
            current.play(getattr(electrode, f"_ref_{self._cell.driven}"), h.dt)
        else:
            clamp = h.IClamp(electrode)
            clamp.dur = 1e12
            current.play(clamp._ref_amp, h.dt)
        return current, clamp

    def _simulate(
        self, values: list[float], seed: int, place: int, current_na: np.ndarray
    ) -> np.ndarray:
        self._apply(values, seed)
        cell, (current, _clamp) = self._cell, self._play(place, current_na)
        records = [h.Vector().record(getattr(s, f"_ref_{cell.recorded}")) for s in self._sites]
        outside_mv = np.zeros((len(self._weights), len(current)))
        membrane = MembraneCurrents(cell.sections) if len(outside_mv) else None
        h.finitialize(h.v_init)
        if membrane:
            for sample in range(1, len(current)):
                h.fadvance()
                outside_mv[:, sample] = self._weights @ membrane.read()
        else:
            self._context.psolve(len(current) * h.dt)
        if len(records[0]) < len(current):
            raise RuntimeError(f"the model stopped the run at {h.t:g} ms")
        with np.errstate(over="ignore"):
            inside_mv = [record.as_numpy()[: len(current)] for record in records]
            return np.array([*inside_mv, *outside_mv], np.float32)
