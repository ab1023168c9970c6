"""What a dataset's audit found, in words."""

from typing import Any

from factory.dataset.index import Header
from factory.models.interface import Design
from factory.models.replay_findings import describe_replay
from factory.support.errors import listing

Finding = dict[str, Any]  # one row's comparison, as it is stored


def describe_finding(design: Design, finding: Finding) -> str:
    signal, row = design.signals[0], finding["row"]
    if "replayed" in finding:
        return f"row {row}: {describe_replay(finding)}"
    if "statistic" in finding:
        return f"row {row}: {finding['statistic']}, over many seeds"
    if signal.name not in finding:
        return f"row {row}: {finding['reason'] or finding['reference_reason']}"
    text = f"row {row}: {finding[signal.name]['rms']:.2g} {signal.units} RMS"
    counts = finding.get("spike_count")
    if not counts:
        return text
    ours, reference = sum(counts["ours"]), sum(counts["reference"])
    where = " between spikes" if "within_tolerance" in finding else ""
    return f"{text}{where}, and {ours:g} spikes against {reference:g}"


def count_disagreements(audit: dict[str, Any]) -> str:
    """Return a sentence that names the audited rows which disagree, or nothing if none does."""
    if not (rows := audit.get("disagreeing_rows")):
        return ""
    return (
        f"The engines disagree on {len(rows):,} of {audit['rows']:,} audited rows: "
        f"{'rows' if len(rows) > 1 else 'row'} {listing(rows, 20)}."
    )


def explain_disagreements(header: Header) -> str:
    """Return how the audited rows differ from NEURON's, or nothing if they all agree."""
    findings = header.audit.get("findings", [])
    if not (odd := [finding for finding in findings if not finding["agrees"]]):
        return ""
    cause = "So few point to ill-conditioned rows, where rounding moves a spike."
    if header.audit.get("passed") is False:
        cause = "That is too many for chance."
    elif any("within_tolerance" in finding for finding in odd):
        cause = "A reduced cell may miss the spike count in a tenth of its rows."
    numbering = " Those are the numbers in the release's `index`." if header.release else ""
    details = listing((describe_finding(header.design, finding) for finding in odd), 3)
    return (
        f"The engines differ on {len(odd)} of {len(findings)} audited rows ({details}). "
        f"{cause}{numbering}"
    )
