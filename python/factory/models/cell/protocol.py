"""A recipe's times in samples: what is injected, what is kept, and which rows are accepted."""

from dataclasses import replace

import numpy as np

from factory.engines.experiment import Contacts, Injection
from factory.models.cell.recipe import CellRecipe, SpikeRule
from factory.models.interface import Constant, Signal
from factory.signals import count_spikes, disc_points, downsample, find_spikes
from factory.signals.stimuli import Waveform, samples_before
from factory.support.errors import FactoryError

MAX_VALUES_PER_ROW = 20_000_000
STEP_MV = 5 / 512  # exact in binary, and half of it is under 0.005 mV
DIVERGED_MV = 2000.0
AUDIT_RMS_MV = 0.25
# Outside the cell. 32 bits of these steps reach beyond DIVERGED_MV.
_OUTSIDE_STEP_MV, _OUTSIDE_AUDIT_RMS_MV = 2**-19, 0.005

_FILTER_REACH = 10  # of `downsample`, in output samples


class Protocol:
    def __init__(self, recipe: CellRecipe) -> None:
        self._recipe, self.notes = recipe, list[str]()
        dt_ms, factor = recipe.dt, recipe.record.downsample
        total = self._count_samples()
        self.currents_na = np.array([item.current_na(dt_ms, total) for item in recipe.stimulus])
        self._window = self._fit_window(total)
        self._rules = self._fit_rules(total)
        ends = [self._window.stop + (factor > 1) * _FILTER_REACH * factor]
        # Nothing after the window and the rules can change a row, so the run stops there.
        self.samples_needed = min(total, max(ends + [span.stop for _, span in self._rules]))

        def signal(name: str, places: list[str], step_mv: float, audit_mv: float) -> Signal:
            if len(recipe.stimulus) > 1:
                places = [f"{run}/{place}" for run in recipe.stimulus_names for place in places]
            return Signal(
                name, "mV", tuple(places), total, dt_ms, 0, step_mv, DIVERGED_MV, audit_mv
            )

        record, self.contacts = recipe.record, None
        self.whole_signals = [signal("voltage", record.sites, STEP_MV, AUDIT_RMS_MV)]
        if record.contacts:
            points_um = disc_points(record.contacts, record.contact_radius, record.contact_normal)
            self.contacts = Contacts(points_um, record.conductivity)
            names = [f"contact{number}" for number in range(len(points_um))]
            self.whole_signals.append(
                signal("extracellular", names, _OUTSIDE_STEP_MV, _OUTSIDE_AUDIT_RMS_MV)
            )
        self.stored_signals = tuple(
            replace(
                whole,
                samples=len(self._window[::factor]),
                dt_ms=round(dt_ms * factor, 12),
                t0_ms=round(dt_ms * self._window.start, 12),
            )
            for whole in self.whole_signals
        )
        self.stored = self.stored_signals[0]

    def injections(self, steps: int) -> list[Injection]:
        """The first steps of each stimulus."""
        return [
            Injection(current_na[:steps], float(current_na[0]), steps, electrode=number)
            for number, current_na in enumerate(self.currents_na)
        ]

    def split(self, traces_mv: np.ndarray) -> list[np.ndarray]:
        """An engine's traces as (rows, stimuli, sites or contacts, samples) for each signal."""
        return np.split(traces_mv, [len(self._recipe.record.sites)] * bool(self.contacts), axis=2)

    def stimulus_constant(self) -> Constant:
        recipe = self._recipe
        labels = {"names": recipe.stimulus_names, "sites": [item.site for item in recipe.stimulus]}
        return Constant(
            self.currents_na, {"units": "nA", "dt_ms": recipe.dt, "t0_ms": 0.0, **labels}
        )

    def cut(self, voltage_mv: np.ndarray) -> np.ndarray:
        """The stored part of (rows, stimuli, sites, samples), as (rows, channels, samples)."""
        factor = self._recipe.record.downsample
        # The filter sees the real trace on both sides of the window, where there is one.
        lead = min(_FILTER_REACH, self._window.start // factor)
        span = slice(self._window.start - lead * factor, self._window.stop + _FILTER_REACH * factor)
        kept = downsample(voltage_mv[..., span], factor)[..., lead : lead + self.stored.samples]
        return kept.reshape(len(kept), -1, self.stored.samples)

    def uncut(self, stored_mv: np.ndarray) -> np.ndarray:
        """A row's first site at every step: (stimuli, samples), NaN outside the window."""
        time_ms = np.arange(self.samples_needed) * self._recipe.dt
        return np.array(
            [
                np.interp(time_ms, self.stored.time_ms, trace, left=np.nan, right=np.nan)
                for trace in stored_mv[:: len(self._recipe.record.sites)]
            ]
        )

    def spike_counts(self, voltage_mv: np.ndarray) -> np.ndarray:
        """(rows, channels), within the window and before down-sampling."""
        window = voltage_mv[..., self._window.start : self._window.stop]
        return count_spikes(window, self._recipe.accept.threshold).reshape(len(window), -1)

    def rejections(self, voltage_mv: np.ndarray) -> dict[int, str]:
        """For each row that breaks the acceptance rule, the first way in which it does."""
        recipe, reasons = self._recipe, dict[int, str]()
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
        values = (
            duration_ms
            / recipe.dt
            * len(recipe.stimulus)
            * len([*recipe.record.sites, *recipe.record.contacts])
        )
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


def injection_of(current_na: np.ndarray, sample_ms: float, dt_ms: float) -> Injection:
    """A sampled current on the simulation's steps. The response is kept at the same samples."""
    steps_per_sample = round(sample_ms / dt_ms, 9)
    steps = int((len(current_na) - 1) * steps_per_sample) + 1
    # The last step may reach beyond the last sample, which then goes on.
    extended = Waveform(np.pad(current_na, (0, int(dt_ms / sample_ms) + 1), "edge"), sample_ms)
    return Injection(
        extended.at_steps(dt_ms, steps), float(current_na[0]), len(current_na), steps_per_sample
    )
