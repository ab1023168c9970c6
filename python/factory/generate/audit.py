"""Checking the fast engine against the reference, on a seeded sample of a run's rows."""

import copy
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from factory.dataset.audit_findings import Finding, describe_finding
from factory.dataset.streams import Stream, random_fractions
from factory.generate.audit_noise import compare_statistics
from factory.generate.ranges import rows_at
from factory.generate.sampling import Sampler
from factory.models.interface import Batch, Model, Rows, Status
from factory.models.protocols import Auditable, AuditableByReplay
from factory.models.replay_findings import replay_failure, summarise_replays
from factory.parallel.executor import Executor
from factory.signals.closeness import difference
from factory.support.errors import FactoryError, listing

COST_SHARE = 0.1  # of the simulations' time, for the default audit
_REPLAY_SHARE = 0.05  # less, since a job has few such rows and its first is always replayed
MAX_AUDIT_ROWS = 10**6
# How many rows are audited before any is stored, and how many at most if some disagree.
_FIRST_ROWS, _MOST_FIRST_ROWS = 3, 16
# Near a spike's threshold, rounding decides the outcome, so a sound engine differs on a few rows.
# A run stops when chance cannot explain the count even if this share of rows were such.
_ILL_CONDITIONED_SHARE, _SIGNIFICANCE = 0.1, 2e-4
# A channel may differ by this share of its own deviation, and by these steps of its storage.
_SIZE_SHARE, _STORAGE_STEPS = 0.1, 2


def compare(model: Model, rows: Rows, batch: Batch, places: Iterable[int]) -> list[Finding]:
    """Simulate some of a batch's rows again on the reference engine."""
    return [_compare(model, rows[[place]], batch, place) for place in places]


def _compare(model: Model, row: Rows, batch: Batch, place: int) -> Finding:
    if isinstance(model, AuditableByReplay):
        is_sound = batch.status[place] != Status.FAILED  # or else it has kept no spikes
        found = model.replay(row, batch, place) if is_sound else {"agrees": True, "replayed": []}
        return {"row": int(row.index[0])} | found
    assert isinstance(model, Auditable)
    reference = model.simulate_reference(row)
    failed = [
        bool(status == Status.FAILED) for status in (batch.status[place], reference.status[0])
    ]
    finding: Finding = {"row": int(row.index[0]), "agrees": failed[0] == failed[1]}
    if any(failed):
        return finding | {"reason": batch.reasons[place], "reference_reason": reference.reasons[0]}
    if model.draws_own_noise(finding["row"]):
        return finding | compare_statistics(model, row, reference)
    if model.approximation_mv:
        return finding | _compare_loosely(model, batch, place, reference)
    for signal in model.design.signals:
        error = batch.signals[signal.name][place] - reference.signals[signal.name][0]
        rms = np.sqrt(np.mean(error.astype(float) ** 2, axis=1))
        finding[signal.name] = {"rms": float(rms.max()), "max": float(np.abs(error).max())}
        # A small signal, such as a distant contact's, must not pass for being small.
        sizes = reference.signals[signal.name][0].std(axis=1)
        relative = _SIZE_SHARE * sizes + _STORAGE_STEPS * signal.scale
        finding["agrees"] &= bool(np.all(rms <= np.minimum(signal.tolerance, relative)))
    for name, values in batch.summaries.items():
        finding[name] = {
            "ours": values[place].tolist(),
            "reference": reference.summaries[name][0].tolist(),
        }
        finding["agrees"] &= np.array_equal(values[place], reference.summaries[name][0])
    return finding


def _compare_loosely(model: Auditable, batch: Batch, place: int, reference: Batch) -> Finding:
    """Compare a reduced cell's row, whose spikes may come a little early or late."""
    (signal,), threshold_mv = model.design.signals, model.spike_threshold_mv
    assert model.approximation_mv
    ours, theirs = batch.signals[signal.name][place], reference.signals[signal.name][0]
    found = [
        difference(*pair, signal.dt_ms, threshold_mv) for pair in zip(ours, theirs, strict=True)
    ]
    rms_mv = max(each.rms_mv for each in found)
    return {
        "agrees": all(each.has_like_counts for each in found),
        "within_tolerance": rms_mv <= model.approximation_mv,
        signal.name: {"rms": rms_mv, "tolerance": model.approximation_mv},
        "spike_count": {
            "ours": [each.spikes for each in found],
            "reference": [each.reference_spikes for each in found],
        },
    }


def _is_good(finding: Finding) -> bool:
    return finding["agrees"] and finding.get("within_tolerance", True)


def _beyond_chance(findings: list[Finding]) -> bool:
    """Tell whether too many rows disagree, or are beyond a reduced cell's median tolerance."""
    if any(finding.get("conclusive") for finding in findings):
        return True
    disagreeing = sum(not finding["agrees"] for finding in findings)
    beyond = sum(not finding.get("within_tolerance", True) for finding in findings)
    counts = (disagreeing, _ILL_CONDITIONED_SHARE), (beyond, 0.5)
    return any(_is_too_many(bad, len(findings), share) for bad, share in counts)


def _is_too_many(bad: int, n: int, p: float) -> bool:
    """Tell whether `bad` of `n` rows is significant, if each is bad with the chance `p`."""
    if bad <= p * n:
        return False
    from scipy.special import bdtrc  # slow to import, and seldom needed

    return bdtrc(bad - 1, n, p) < _SIGNIFICANCE


class Audit:
    """The choice of rows to audit, and their findings, which may stop a run.

    `count` rows are audited, or if that is None, as many as cost a tenth of the run.
    """

    def __init__(
        self, model: Model, seed: int, todo: list[range], count: int | None, earlier: list[Finding]
    ) -> None:
        self._design, self._engine = model.design, model.engine
        self._by_replay, self._has_begun = isinstance(model, AuditableByReplay), False
        self._seed, self._count = seed, count
        self.findings = {finding["row"]: finding for finding in earlier}
        total = sum(map(len, todo))
        draws = min(total, (count or 0) + 4 * _MOST_FIRST_ROWS * len(model.design.variants))
        random = np.random.default_rng([seed, Stream.AUDIT, total])
        self._order = rows_at(todo, random.choice(total, draws, replace=False)) if todo else []
        self._fixed = np.sort(self._order[: count or 0]).astype(np.int64)
        self._simulated = self._audited = 0
        self._simulated_s = self._audited_s = 0.0

    def check_first(self, model: Model, sampler: Sampler, executor: Executor) -> None:
        """Audit a few rows before any is stored: one of each variant, and more if one disagrees."""
        if self._count == 0 or self._by_replay:  # a replay needs a row that is simulated anyway
            return
        variants = len(self._design.variants)
        chosen = self._order[: min(_FIRST_ROWS, self._count or _FIRST_ROWS)]
        if self._count is None:
            # A job that resumes need not build every cell in NEURON again.
            passed = {row % variants for row, found in self.findings.items() if _is_good(found)}
            first_rows = {row % variants: row for row in reversed(self._order)}
            chosen += [row for variant, row in first_rows.items() if variant not in passed]
        groups: dict[int, list[int]] = {}
        for row in dict.fromkeys(chosen):
            groups.setdefault(row % variants, []).append(row)
        work = partial(self._check_variant, model, sampler)
        for findings, seconds in executor.map(
            work, list(groups.values()), "Auditing the first rows"
        ):
            self.record(findings, seconds)
        self.enforce()

    def _check_variant(
        self, model: Model, sampler: Sampler, chosen: list[int]
    ) -> tuple[list[Finding], float]:
        """Return the new findings, and the seconds that the reference took."""
        variants, seconds = len(self._design.variants), 0.0
        alike = [row for row in self._order if row % variants == chosen[0] % variants]
        known = {row: self.findings[row] for row in alike if row in self.findings}
        with ExitStack() as stack:
            if variants > 1:  # another thread may be at another variant
                model = stack.enter_context(closing(copy.copy(model)))
            for row in dict.fromkeys([*chosen, *alike[:_MOST_FIRST_ROWS]]):
                is_settled = 2 * sum(map(_is_good, known.values())) > len(known)
                if row in known or (row not in chosen and is_settled):
                    continue
                rows = sampler.rows(range(row, row + 1))
                batch, started = model.simulate(rows), time.monotonic()
                (known[row],) = compare(model, rows, batch, [0])
                seconds += time.monotonic() - started
                if _beyond_chance(list(known.values())):
                    break
        return [finding for row, finding in known.items() if row not in self.findings], seconds

    def choose(self, rows: range) -> list[int]:
        """Return the places among `rows` of those to audit."""
        share = _REPLAY_SHARE if self._by_replay else COST_SHARE
        if self._count is not None:
            low, high = np.searchsorted(self._fixed, [rows.start, rows.stop])
            places = self._fixed[low:high] - rows.start
        elif self._by_replay and not self._has_begun:
            places, self._has_begun = np.array([0]), True
        elif self._audited and self._audited_s < share * self._simulated_s:
            # Behind the budget: sample at twice the rate that it allows, until that is made up.
            cost_ratio = (self._simulated_s / self._simulated) / (self._audited_s / self._audited)
            draws = random_fractions(self._seed, Stream.AUDIT, rows)[:, 0]
            places = np.flatnonzero(draws < 2 * share * cost_ratio)
        else:
            return []
        return [place for place in places.tolist() if rows[place] not in self.findings]

    def count_work(self, rows: int, seconds: float) -> None:
        self._simulated += rows
        self._simulated_s += seconds

    def record(self, findings: Iterable[Finding], seconds: float = 0.0) -> None:
        for finding in findings:
            self.findings[finding["row"]] = finding
            self._audited += 1
        self._audited_s += seconds

    def enforce(self) -> None:
        if condemned := self._condemned():
            bad = [finding for finding in condemned if not _is_good(finding)]
            described = [describe_finding(self._design, finding) for finding in bad]
            if any("within_tolerance" in finding for finding in bad):
                raise FactoryError(
                    f"The audit stopped the run: on {len(bad)} of {len(condemned)} rows the "
                    "reduced cell is further from the whole one in NEURON than cell.reduce allows "
                    f"({listing(described, 3)}). Generate it in a new folder "
                    "without cell.reduce: that run's audit shows whether the engine is at fault."
                )
            if self._by_replay:
                raise FactoryError(replay_failure(described[0]))
            raise FactoryError(
                f"The audit stopped the run: the {self._engine} engine and NEURON disagree on "
                f"{len(bad)} of {len(condemned)} rows ({listing(described, 3)}). Either the model "
                f"does something that the {self._engine} engine cannot see, such as playing a "
                "Vector or calling Python during the run, or it is too sensitive for float32. "
                'Generate it in a new folder with `engine="neuron"`, and compare the two engines '
                "with `factory simulate`."
            )

    def report(self) -> dict[str, Any]:
        """Return the account of the audit that the dataset stores."""
        findings = [self.findings[row] for row in sorted(self.findings)]
        if not findings:
            return {"rows": 0}
        report: dict[str, Any] = {
            "rows": len(findings),
            "passed": not self._condemned(),
            "disagreeing_rows": [finding["row"] for finding in findings if not finding["agrees"]],
            "signals": {},
        }
        if random := sum("statistic" in finding for finding in findings):
            report["rows_by_statistics"] = random
        if cells := [cell for finding in findings for cell in finding.get("replayed", [])]:
            report["replay"] = summarise_replays(cells)
        for signal in self._design.signals:
            if rms := [
                finding[signal.name]["rms"] for finding in findings if signal.name in finding
            ]:
                report["signals"][signal.name] = {
                    "units": signal.units,
                    "median_rms": float(np.median(rms)),
                    "worst_rms": max(rms),
                    "tolerance": signal.tolerance,
                }
        if reduced := [finding for finding in findings if "within_tolerance" in finding]:
            name = self._design.signals[0].name
            report["reduced"] = True  # so the RMS is that between spikes
            if not self._by_replay:
                report["signals"][name]["tolerance"] = reduced[0][name]["tolerance"]
        return report | {"findings": findings}

    def _condemned(self) -> list[Finding] | None:
        """Return the findings, of one variant or of all, that show a real disagreement."""
        groups: dict[int, list[Finding]] = {}
        for row, finding in self.findings.items():
            groups.setdefault(row % len(self._design.variants), []).append(finding)
        return next(filter(_beyond_chance, [*groups.values(), list(self.findings.values())]), None)
