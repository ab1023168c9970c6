"""A recipe's times in samples: what is injected, what is kept, and which rows are accepted."""

from dataclasses import replace

import numpy as np

from factory.engines.interface import Contacts, Injection
from factory.models.cell.recipe import CellRecipe, RecordedSites, SpikeRule
from factory.models.interface import Constant, Signal, SignalKind
from factory.signals import count_spikes, disc_points, downsample, find_spikes
from factory.signals.stimuli import Waveform, samples_before
from factory.support.errors import FactoryError

MAX_VALUES_PER_ROW = 20_000_000
STEP_MV = 5 / 512  # exact in binary, and half of it is under 0.005 mV
DIVERGED_MV = 2000.0
AUDIT_RMS_MV = 0.25
# Outside the cell. 32 bits of these steps reach beyond DIVERGED_MV.
_OUTSIDE_STEP_MV, _OUTSIDE_AUDIT_RMS_MV = 2**-19, 0.005
# A voltage clamp's current: steps of 0.06 pA, and 32 bits of them reach beyond the limit.
_STEP_NA, _DIVERGED_NA, _AUDIT_RMS_NA = 2**-14, 130_000.0, 0.02

_FILTER_REACH = 10  # of `downsample`, in output samples


class CellProtocol:
    def __init__(self, recipe: CellRecipe) -> None:
        self._recipe, self.notes = recipe, list[str]()
        dt_ms, factor = recipe.dt, recipe.record.downsample
        total = self._count_samples()
        self.commands = np.array([item.command(dt_ms, total) for item in recipe.stimulus])
        self._holding = [
            item.holding(command)
            for item, command in zip(recipe.stimulus, self.commands, strict=True)
        ]
        self._window = self._fit_window(total)
        self._rules = self._fit_rules(total)
        ends = [self._window.stop + (_FILTER_REACH * factor if factor > 1 else 0)]
        # Nothing after the window and the rules can change a row, so the run stops there.
        self.samples_needed = min(total, max(ends + [span.stop for _, span in self._rules]))

        record = recipe.record
        self._simulated = _simulated_signals(recipe, total)
        runs = len(recipe.stimulus)
        self._widths = [len(signal.channels) // runs for signal in self._simulated]
        self.limits = np.repeat([signal.limit for signal in self._simulated], self._widths)
        # No experiment sees the voltage behind a clamp, so that alone makes no signal.
        only_clamped = recipe.voltage_clamp and all(
            record.sites == [item.site] for item in recipe.stimulus
        )
        self.whole_signals = [
            s for s in self._simulated if not (only_clamped and s.name == "voltage")
        ]
        self.stored_signals = tuple(
            replace(
                whole,
                samples=len(self._window[::factor]),
                dt_ms=round(dt_ms * factor, 12),
                t0_ms=round(dt_ms * self._window.start, 12),
                scale=record.step if record.step and whole.name == "voltage" else whole.scale,
                compression="szip" if record.predictor else "gzip",
            )
            for whole in self.whole_signals
        )
        self.stored = self.stored_signals[0]
        # Under a voltage clamp, it is the command that crosses the threshold.
        self.summaries = {} if recipe.voltage_clamp else {"spike_count": len(self.stored.channels)}
        if recipe.voltage_clamp:
            self._check_holding()

    @property
    def treatments(self) -> list[str]:
        """What is done to each stimulus beyond reading it, as "stimulus.0 cleaned"."""
        return [
            f"stimulus.{number} {treatment}"
            for number, item in enumerate(self._recipe.stimulus)
            for treatment in item.treatments(self._recipe.dt, self.commands.shape[1])
        ]

    def injections(self, steps: int) -> list[Injection]:
        """Return the first steps of each stimulus."""
        runs = enumerate(zip(self.commands[:, :steps], self._holding, strict=True))
        return [Injection(command, holding, steps, electrode=n) for n, (command, holding) in runs]

    def split(self, traces: np.ndarray) -> list[np.ndarray]:
        """Split an engine's traces into (rows, stimuli, channels, samples) for each signal."""
        parts = zip(
            self._simulated, np.split(traces, np.cumsum(self._widths)[:-1], axis=2), strict=True
        )
        return [values for signal, values in parts if signal in self.whole_signals]

    def divergences(self, traces: np.ndarray) -> dict[int, str]:
        """Say, for each row that goes beyond a limit, where it first does."""
        limits, reasons = self.limits, {}
        sound = (traces.max(axis=3) <= limits) & (traces.min(axis=3) >= -limits)
        for row in np.flatnonzero(~sound.all(axis=(1, 2))).tolist():
            wild = ~(np.abs(traces[row]) <= limits[:, None]).all(axis=0)
            step = wild.any(axis=0).argmax()
            what = f"V is NaN or beyond {DIVERGED_MV:g} mV"
            if self._recipe.voltage_clamp and wild[0, step]:
                what = f"the clamp's current is NaN or beyond {_DIVERGED_NA:g} nA"
            reasons[row] = f"diverged: {what} at {step * self._recipe.dt:g} ms"
        return reasons

    def stimulus_constant(self) -> Constant:
        recipe = self._recipe
        labels = {"names": recipe.stimulus_names, "sites": [item.site for item in recipe.stimulus]}
        units = "mV" if recipe.voltage_clamp else "nA"
        return Constant(self.commands, {"units": units, "dt_ms": recipe.dt, "t0_ms": 0.0, **labels})

    def cut(self, traces: np.ndarray) -> np.ndarray:
        """Cut (rows, stimuli, sites, samples) to the stored (rows, channels, samples)."""
        factor = self._recipe.record.downsample
        # The filter sees the real trace on both sides of the window, where there is one.
        lead = min(_FILTER_REACH, self._window.start // factor)
        span = slice(self._window.start - lead * factor, self._window.stop + _FILTER_REACH * factor)
        kept = downsample(traces[..., span], factor)[..., lead : lead + self.stored.samples]
        return kept.reshape(len(kept), -1, self.stored.samples)

    def uncut(self, stored_mv: np.ndarray) -> np.ndarray:
        """Return a row's first site as (stimuli, steps), with NaN outside the window."""
        time_ms = np.arange(self.samples_needed) * self._recipe.dt
        first_sites, stored_ms = stored_mv[:: len(self._recipe.record.sites)], self.stored.time_ms
        return np.array([np.interp(time_ms, stored_ms, own, np.nan, np.nan) for own in first_sites])

    def spike_counts(self, voltage_mv: np.ndarray) -> np.ndarray:
        """Count (rows, channels) within the window, before down-sampling."""
        window = voltage_mv[..., self._window.start : self._window.stop]
        return count_spikes(window, self._recipe.accept.threshold).reshape(len(window), -1)

    def rejections(self, voltage_mv: np.ndarray) -> dict[int, str]:
        """Say, for each row that breaks an acceptance rule, how it first does."""
        recipe, reasons = self._recipe, dict[int, str]()
        if not self._rules:
            return reasons
        owners, samples = find_spikes(voltage_mv[:, :, 0], recipe.accept.threshold)
        rows, stimuli = np.divmod(owners, len(recipe.stimulus))
        for rule, span in self._rules:
            counted = (samples >= span.start) & (samples < span.stop)
            if rule.stimulus:
                counted &= stimuli == recipe.stimulus_names.index(rule.stimulus)
            counts = np.bincount(rows[counted], minlength=len(voltage_mv))
            where = f"from {span.start * recipe.dt:g} to {span.stop * recipe.dt:g} ms"
            where += f" of {rule.stimulus}" if rule.stimulus else ""
            for row in np.flatnonzero(counts < rule.min):
                reasons.setdefault(int(row), f"spike count under {rule.min} {where}")
            for row in np.flatnonzero(counts > (np.inf if rule.max is None else rule.max)):
                reasons.setdefault(int(row), f"spike count over {rule.max} {where}")
        return reasons

    def _check_holding(self) -> None:
        recipe = self._recipe
        for name, item, holding_mv in zip(
            recipe.stimulus_names, recipe.stimulus, self._holding, strict=True
        ):
            if holding_mv == 0 and "offset" not in item.model_fields_set:
                raise FactoryError(
                    f"The stimulus {name} would hold the cell at 0 mV. Give the holding voltage "
                    "as stimulus.offset, such as -70; or 0 if that is meant."
                )

    def _count_samples(self) -> int:
        recipe = self._recipe
        own_ms = max((item.duration_ms(recipe.dt) or 0) for item in recipe.stimulus)
        duration_ms = recipe.duration or own_ms
        if not duration_ms:
            raise FactoryError(
                "duration: give the length of the run in ms, as this stimulus has none."
            )
        if own_ms > duration_ms + recipe.dt:
            self.notes.append(
                f"The stimulus lasts {own_ms:g} ms, and is cut to {duration_ms:g} ms."
            )
        channels = len([*recipe.record.sites, *recipe.record.contacts]) + recipe.voltage_clamp
        values = duration_ms / recipe.dt * len(recipe.stimulus) * channels
        if values > MAX_VALUES_PER_ROW:
            raise FactoryError(
                f"A row would have {values:.3g} samples over all its stimuli and sites, and the "
                f"limit is {MAX_VALUES_PER_ROW:,}. Lower duration or raise dt; both are in ms."
            )
        if duration_ms < 2 * recipe.dt:
            raise FactoryError(f"duration ({duration_ms:g} ms) is under two steps of dt.")
        return samples_before(duration_ms, recipe.dt)

    def _span(self, start_ms: float, stop_ms: float | None, total: int) -> range:
        dt_ms, end_ms = self._recipe.dt, total * self._recipe.dt
        stop = total if stop_ms is None else samples_before(min(stop_ms, end_ms), dt_ms)
        return range(samples_before(min(start_ms, end_ms), dt_ms), stop)

    def _fit_window(self, total: int) -> range:
        if not self._recipe.record.window:
            return range(total)
        (start_ms, stop_ms), dt_ms = self._recipe.record.window, self._recipe.dt
        window = self._span(start_ms, stop_ms, total) or range(total)
        if max(abs(window.start * dt_ms - start_ms), abs(window.stop * dt_ms - stop_ms)) > dt_ms:
            self.notes.append(
                f"record.window ({start_ms:g} to {stop_ms:g} ms) does not fit in the run, so "
                f"{window.start * dt_ms:g} to {window.stop * dt_ms:g} ms is stored."
            )
        return window

    def _fit_rules(self, total: int) -> list[tuple[SpikeRule, range]]:
        if self._recipe.voltage_clamp and self._recipe.accept.spikes:
            self.notes.append("accept.spikes is not applied, since the voltage is clamped.")
            return []
        rules = []
        for rule in self._recipe.accept.spikes:
            if span := self._span(rule.start, rule.stop, total):
                rules.append((rule, span))
            else:
                self.notes.append(
                    f"The rule in accept.spikes from {rule.start:g} ms lies outside the run, "
                    "and is not applied."
                )
        return rules


def contacts_of(record: RecordedSites) -> Contacts | None:
    if not record.contacts:
        return None
    points_um = disc_points(record.contacts, record.contact_radius, record.contact_normal)
    return Contacts(points_um, record.conductivity)


def _simulated_signals(recipe: CellRecipe, samples: int) -> list[Signal]:
    """Return the signals in the order of an engine's channels."""

    def signal(name: str, units: str, places: list[list[str]], *sizes: float) -> Signal:
        """`places` are those of each stimulus, and `sizes` the step, limit and tolerance."""
        channels = tuple(
            f"{run}/{place}" if len(places) > 1 else place
            for run, own in zip(recipe.stimulus_names, places, strict=True)
            for place in own
        )
        step, limit, tolerance = sizes
        kind: SignalKind = "spiking" if name == "voltage" else "trace"
        return Signal(name, units, channels, samples, recipe.dt, 0, step, limit, tolerance, kind)

    runs, record, found = len(recipe.stimulus), recipe.record, []
    if recipe.voltage_clamp:
        clamped = [[item.site] for item in recipe.stimulus]
        found.append(signal("current", "nA", clamped, _STEP_NA, _DIVERGED_NA, _AUDIT_RMS_NA))
    found.append(signal("voltage", "mV", [record.sites] * runs, STEP_MV, DIVERGED_MV, AUDIT_RMS_MV))
    if names := [f"contact{number}" for number in range(len(record.contacts))]:
        sizes = _OUTSIDE_STEP_MV, DIVERGED_MV, _OUTSIDE_AUDIT_RMS_MV
        found.append(signal("extracellular", "mV", [names] * runs, *sizes))
    return found


def injection_of(command: np.ndarray, sample_ms: float, dt_ms: float) -> Injection:
    """Put a sampled command on the simulation's steps, each with its mean over that step.

    The response is kept at the command's own samples.
    """
    steps_per_sample = round(sample_ms / dt_ms, 9)
    steps = int((len(command) - 1) * steps_per_sample) + 1
    # The last step may reach beyond the last sample, which then goes on.
    extended = Waveform(np.pad(command, (0, int(dt_ms / sample_ms) + 1), "edge"), sample_ms)
    return Injection(
        extended.at_steps(dt_ms, steps), float(command[0]), len(command), steps_per_sample
    )
