"""The inside of a NEURON process: one cell, and a fork of it for every run.

The fork starts from the cell as it was built and is then thrown away. So no run can leave
anything to the next, and one that hangs or crashes takes only itself down.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from neuron import h

from factory.cells.mechanisms import Library
from factory.cells.sources import CellSource
from factory.cells.spec import Density, HocCell
from factory.engines.interface import Experiment, Injection, RowStart
from factory.engines.neuron.cell import build_cell, describe, electrodes
from factory.engines.neuron.cell.as_hoc import as_hoc
from factory.engines.neuron.cell.pointers import MembraneCurrents
from factory.engines.neuron.cell.shape import lay_out
from factory.engines.neuron.cell.start import seed_generators, use_fixed_steps
from factory.engines.neuron.cell.synapses import SynapseGroup
from factory.engines.neuron.cell.targets import Target, apply_row, blaming, find_densities, resolve
from factory.engines.neuron.channel_charges import ChannelCharges
from factory.engines.neuron.fork import Result, attempt, in_fork
from factory.engines.neuron.own_start import OwnStart
from factory.engines.program import Program
from factory.signals import line_source_weights
from factory.support.errors import FactoryError, listing

if TYPE_CHECKING:
    from factory.engines.neuron.translator.handover import Handover

# The default time limit: about 40 times what NEURON needs, and never under half a minute.
_LIMIT_S_PER_SEGMENT_STEP = 20e-6
_SHORTEST_LIMIT_S, _LONGEST_START_S = 30, 1800
_FOREVER_MS = 1e12
_LIMIT_STEPS_FOR_TEXT = 10_000  # writing a segment out takes less than these steps of it
_STEPS_PER_READING = 2  # of the channels' currents


class NeuronHost:
    def __init__(self, source: CellSource, library: Library | None) -> None:
        self._source, self._library = source, library
        try:
            self._cell = build_cell(source, library)
        except RuntimeError as error:
            raise FactoryError(f"NEURON cannot build {source.path}: {error}") from None
        self._context = h.ParallelContext()
        self._start: OwnStart | None = None
        self._own_advance = False
        self._was_second_order = bool(h.secondorder)
        keeps_clamps = source.spec.electrodes == "keep"
        self._switched_off = [] if keeps_clamps else electrodes.switch_off_clamps(self._cell)

    def count_segments(self) -> int:
        return sum(section.nseg for section in self._cell.sections)

    def summary(self) -> dict[str, Any]:
        return describe.summarise(self._cell)

    def conditions(self, values: list[float]) -> dict[str, float]:
        def start() -> dict[str, float]:
            self._apply(values, seed=0)
            return {"celsius": h.celsius, "v_init_mv": h.v_init}

        return self._must(start, _LONGEST_START_S)

    def spare_sites(self) -> list[str]:
        return describe.spare_sites(self._cell, self._experiment.sites)

    def densities(self) -> dict[str, Density]:
        return find_densities(self._cell)

    def fingerprint(self) -> str:
        return describe.fingerprint(self._cell)

    def set_up(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._targets: list[Target] = []
        self._synapses: dict[str, SynapseGroup] = {}
        vars(self).pop("_handover", None)
        for name, keys in experiment.synapses.items():
            with blaming(f"synapses.{name}"):
                self._synapses[name] = SynapseGroup(self._cell, keys)
        for column, (name, rule) in enumerate(experiment.parameters.items()):
            with blaming(f"parameters.{name}"):
                self._targets += resolve(self._cell, self._synapses, column, rule)
        with blaming("stimulus.site"):
            self._electrodes = [self._cell.site(text) for text in experiment.electrodes]
        with blaming("record.sites"):
            self._sites = [self._cell.site(text) for text in experiment.sites]
        use_fixed_steps(experiment.dt_ms)
        self._context.set_maxstep(10)
        self._start = self._find_own_start()
        try:
            if not self._start:
                h.finitialize(h.v_init)
        except RuntimeError as error:
            raise FactoryError(f"NEURON cannot initialise the cell: {error}") from None
        self._weights = np.zeros((0, self.count_segments()))
        if experiment.contacts:
            if self._cell.recorded != "v":
                raise FactoryError("record.contacts: this cell has no membrane currents.")
            if any(target.scope == "shape" for target in self._targets):
                raise FactoryError(
                    "record.contacts needs a cell of one shape. Remove the contacts, or the "
                    "parameters that change L or diam."
                )
            weights = in_fork(self._contact_weights, _SHORTEST_LIMIT_S)
            if isinstance(weights, str):
                raise FactoryError(f"record.contacts: the cell cannot be laid out ({weights}).")
            self._weights = weights

    def departures(self) -> list[str]:
        """Say how a run departs from loading the model's file and calling finitialize."""
        clamps = dict.fromkeys(
            self._switched_off + (self._start.switched_off if self._start else [])
        )
        found = [f"Switched off: the model's own {listing(clamps)}."] if clamps else []
        if self._start and not self._start.is_plain:
            found.append("Each run starts with the model's own init(); time 0 is where that ends.")
        if self._own_advance:
            found.append("Each step in NEURON is the model's own advance().")
        return found

    def cautions(self) -> list[str]:
        celsius = self._start.celsius if self._start else h.celsius
        added = [process for group in self._synapses.values() for process in group.processes]
        return describe.cautions(self._cell, self._source, celsius, self._was_second_order, added)

    def neutral_values(self) -> dict[int, float]:
        """Return each column's value at which the cell is as its model built it."""
        if self._start:
            return self._start.neutral_values()
        return {target.column: target.neutral_value() for target in reversed(self._targets)}

    def translate(self) -> Program:
        return self._handover.translate()

    def start_rows(
        self, rows: list[list[float]], seeds: list[int], names: list[str], events_ms: float | None
    ) -> list[RowStart | str]:
        start, limit_s = self._handover.start_row, self._time_limit_s(_LIMIT_STEPS_FOR_TEXT)
        pairs = zip(rows, seeds, strict=True)
        return [attempt(partial(start, *row, names, events_ms), limit_s) for row in pairs]

    def play_netstims(self, seeds: list[int], events_ms: float) -> list[RowStart] | list[str]:
        work = partial(self._handover.play_netstims, seeds, events_ms)
        found = attempt(work, len(seeds) * self._time_limit_s(_LIMIT_STEPS_FOR_TEXT))
        return [found] * len(seeds) if isinstance(found, str) else found

    def run_row(
        self, values: list[float], seed: int, injection: Injection, series_mohm: float | None
    ) -> np.ndarray | str:
        """Return (channels, steps) from the start of the settling, or why the run failed."""
        command = injection.with_settling(self._experiment.settling_steps)
        if (injection.samples - 1) * injection.steps_per_sample > len(injection.command) - 1:
            command = np.append(command, command[-1])  # a sample within the last step
        work = partial(self._simulate, values, seed, injection.electrode, command, series_mohm)
        return attempt(work, self._time_limit_s(len(command)))

    def as_hoc(self, values: list[float]) -> HocCell:
        def write() -> HocCell:
            self._apply(values, seed=0)
            cell = as_hoc(self._cell, self._electrodes[0], self._sites[0])
            if self._start and not self._start.is_plain:
                return replace(cell, left_out=[*cell.left_out, "the model's init()"])
            return cell

        return self._must(write, self._time_limit_s(_LIMIT_STEPS_FOR_TEXT))

    def channel_charges(
        self, values: list[float], injection: Injection, series_mohm: float | None = None
    ) -> dict[str, tuple[float, float] | None]:
        """Return the pC that each mechanism carries in and out after the settling."""
        settling = self._experiment.settling_steps
        command = injection.with_settling(settling)

        def measure() -> dict[str, tuple[float, float] | None]:
            self._apply(values, seed=0)
            charges = ChannelCharges(self._cell)
            amplitude, _clamp = self._input(injection.electrode, command[0], series_mohm)
            for step in self._steps(amplitude, command, seed=0):
                if step > settling and step % _STEPS_PER_READING == 0:
                    charges.add(_STEPS_PER_READING * h.dt)
            return charges.totals_pc()

        return self._must(measure, self._time_limit_s(len(command)))

    @cached_property
    def _handover(self) -> "Handover":
        # The translator is slow to import.
        from factory.engines.neuron.translator.handover import Handover
        from factory.engines.neuron.translator.translate import WiredCell

        start = self._start
        if not start and any(target.scope == "shape" for target in self._targets):
            # NEURON works out each row's areas and resistances, as it does after an init().
            start = OwnStart(self._cell, self._source, self._targets, self._experiment)
        rig = WiredCell(
            self._cell, self._library, len(self._experiment.parameters), self._targets,
            self._electrodes, self._sites, self._synapses, self._weights,
        )  # fmt: skip
        return Handover(rig, start)

    def _must(self, work: Callable[[], Result], limit_s: float) -> Result:
        result = in_fork(work, limit_s)
        if isinstance(result, str):
            raise FactoryError(f"NEURON failed on the cell ({result}).")
        return result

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

    def _find_own_start(self) -> OwnStart | None:
        """Return None if finitialize does the same, and the model leaves each step alone."""
        source = self._source
        if not source.format.defines_own_init or not source.files or source.spec.init == "plain":
            return None
        start = OwnStart(self._cell, source, self._targets, self._experiment)

        def advances() -> bool:
            start.start()
            h.advance()
            return True

        # One that fails without its windows only draws.
        defines = bool(re.search(r"\bproc\s+advance\b", source.files.code))
        self._own_advance = defines and in_fork(advances, _SHORTEST_LIMIT_S) is True
        has_handlers = len(h.List("FInitializeHandler")) > 0
        return start if self._own_advance or has_handlers or not start.is_plain else None

    def _apply(self, values: list[float], seed: int) -> None:
        seed_generators(self._cell, seed)
        if self._start:
            self._start.start(values)
        else:
            apply_row(self._targets, values)

    def _input(self, place: int, first: float, series_mohm: float | None) -> tuple[Any, Any]:
        """Return a reference to what takes the command, and the clamp, which must be kept."""
        electrode = self._electrodes[place]
        if self._cell.driven:
            return getattr(electrode, f"_ref_{self._cell.driven}"), None
        if series_mohm is not None:
            clamp = h.SEClamp(electrode)
            clamp.dur1, clamp.rs = _FOREVER_MS, series_mohm
            clamp.i = (first - electrode.v) / series_mohm  # the model's init() ran without it
            return clamp._ref_amp1, clamp
        clamp = h.IClamp(electrode)
        clamp.delay, clamp.dur = -_FOREVER_MS, 2 * _FOREVER_MS  # init() may have moved the clock
        return clamp._ref_amp, clamp

    def _queue_spikes(self, seed: int, steps: int) -> None:
        settling = self._experiment.settling_steps
        for group in self._synapses.values():
            group.queue_spikes(seed, h.t + settling * h.dt, (steps + 1 - settling) * h.dt)

    def _steps(self, amplitude: Any, command: np.ndarray, seed: int) -> Iterator[int]:
        """Yield each sample's number while the cell is at it."""
        amplitude[0] = command[0]
        if not self._start:
            h.finitialize(h.v_init)
        self._queue_spikes(seed, len(command))
        advance = h.advance if self._own_advance else h.fadvance
        yield 0
        for step, amplitude[0] in enumerate(command[:-1].tolist(), 1):
            advance()
            if h.dt != self._experiment.dt_ms:
                raise RuntimeError(f"the model changed dt at {h.t:g} ms")
            yield step

    def _simulate(
        self,
        values: list[float],
        seed: int,
        place: int,
        command: np.ndarray,
        series_mohm: float | None,
    ) -> np.ndarray:
        self._apply(values, seed)
        cell, steps = self._cell, len(command)
        probes = [getattr(site, f"_ref_{cell.recorded}") for site in self._sites]
        amplitude, clamp = self._input(place, command[0], series_mohm)
        if series_mohm is not None:
            probes.insert(0, clamp._ref_i)
        if self._start or len(self._weights):
            traces = np.zeros((len(probes) + len(self._weights), steps))
            membrane = MembraneCurrents(cell.sections) if len(self._weights) else None
            for step in self._steps(amplitude, command, seed):
                traces[: len(probes), step] = [probe[0] for probe in probes]
                if membrane and step:
                    traces[len(probes) :, step] = self._weights @ membrane.read()
        else:  # NEURON's own loop is quicker
            played = h.Vector(command)
            played.play(amplitude, h.dt)
            records = [h.Vector().record(probe) for probe in probes]
            h.finitialize(h.v_init)
            self._queue_spikes(seed, steps)
            self._context.psolve(steps * h.dt)
            if len(records[0]) < steps:
                raise RuntimeError(f"the model stopped the run at {h.t:g} ms")
            traces = np.array([record.as_numpy()[:steps] for record in records])
        with np.errstate(over="ignore"):
            return traces.astype(np.float32)
