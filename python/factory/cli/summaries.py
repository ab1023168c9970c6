"""How the commands print the summary of a dataset, a recording, a model or a morphology."""

from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich.filesize import decimal

from factory.cli.flags import with_flags
from factory.cli.options import print_table
from factory.support.errors import listing

_STOPPED = timedelta(minutes=10)


def outcome_lines(summary: dict[str, Any]) -> list[str]:
    from factory.dataset.audit_findings import count_disagreements

    counts = ", ".join(f"{count:,} {name}" for name, count in summary["status"].items() if count)
    lines = [f"Rows: {summary['rows']:,} ({counts})"]
    lines += [f"  {count:,}: {reason}" for reason, count in summary["reasons"].items()]
    if summary["bytes_per_sample"]:
        lines.append(
            f"Size: {decimal(summary['bytes'])}, {summary['bytes_per_sample']:.2f} bytes per "
            f"sample, shards: {summary['shards']}"
        )
    audit = summary["audit"]
    lines.append(f"Engine: {summary['engine']}; rows audited in NEURON: {audit['rows']}")
    if disagreements := count_disagreements(audit):
        lines.append(f"  {disagreements}")
    if random := audit.get("rows_by_statistics"):
        lines.append(
            f"  {random} are random, and were compared by their statistics over many seeds"
        )
    where = " between spikes, from the reduced cell to the whole" if audit.get("reduced") else ""
    for name, found in audit.get("signals", {}).items():
        lines.append(
            f"  RMS difference in {name}{where}: median {found['median_rms']:.2g}, "
            f"worst {found['worst_rms']:.2g} {found['units']}"
        )
    if replay := audit.get("replay"):
        lines += [
            f"  {replay['cells']:,} cells were given their recorded input again",
            "  RMS difference in their voltage between spikes: median {median:.2g}, "
            "worst {worst:.2g} mV".format(**replay["voltage_rms_mv"]),
            "  In their part of the potential: median {median:.2%}, worst {worst:.2%}".format(
                **replay["potential_error"]
            ),
        ]
    if verdicts := Counter(finding["verdict"] for finding in audit.get("loading", [])):
        counts = ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.items())
        lines.append(f"Cells beside their own files in plain NEURON: {counts}")
    return lines


def _progress_line(progress: dict[str, Any]) -> str:
    idle = timedelta(seconds=round(progress["seconds_since_last_write"]))
    line = f"Progress: {progress['done']:.1%}; last write {idle} ago"
    if idle > _STOPPED:
        return f"{line}. Unless its rows are that slow, the job has stopped: run it again."
    if not progress["rows_per_second"]:
        return line
    left = timedelta(seconds=round(progress["seconds_left"]))
    return f"{line}; {progress['rows_per_second']:,.1f} rows a second, about {left} left"


def print_dataset(path: Path, summary: dict[str, Any]) -> None:
    print(f"{path}: {summary['recipe']['description'] or summary['recipe']['model']}")
    print(f"Model: {', '.join(summary['variants'])}; seed: {summary['seed']}")
    print(*outcome_lines(summary), *map(with_flags, summary["notes"]), sep="\n")
    if summary["progress"]:
        print(_progress_line(summary["progress"]))
    splits = ", ".join(f"{n:,} {name}" for name, n in summary["splits"].items())
    print("Accepted rows by split:", splits)
    for signal in summary["signals"]:
        print(
            f"Signal {signal['name']} ({signal['units']}): {signal['samples']:,} samples, "
            f"{signal['dt_ms']:g} ms apart from {signal['t0_ms']:g} ms, "
            f"at {', '.join(signal['channels'])}"
        )
    keys = ["name", "units", "low", "high", "base", "prior"]
    print_table(
        ["Parameter", *keys[1:]], [[item[key] for key in keys] for item in summary["parameters"]]
    )


def print_recording(path: Path | None, summary: dict[str, Any]) -> None:
    intervals = " or ".join(
        f"{dt:g}" for dt in sorted({round(ms, 9) for ms in summary["sweep_dt_ms"]})
    )
    print(f"{path}: sampled every {intervals} ms", *map(with_flags, summary["notes"]), sep="\n")
    repeat_of = {name: group[0] for group in summary["repeats"] for name in group[1:]}
    columns = {
        "Sweep": summary["sweeps"],
        "Name": summary["names"],
        "Protocol": summary["protocols"],
        "Length (ms)": summary["duration_ms"],
    }

    def spans(key: str) -> list[str]:
        return ["{:.3g} to {:.3g}".format(*s) if s else "not in the file" for s in summary[key]]

    if summary["clamp"] == "voltage":
        columns["Holding (mV)"] = ["" if v is None else f"{v:.3g}" for v in summary["holding_mv"]]
        columns |= {"Command (mV)": spans("command_mv"), "Current (nA)": spans("current_na")}
    else:
        columns |= {"Starts at (mV)": summary["first_mv"], "Spikes": summary["spikes"]}
        columns["Current (nA)"] = spans("stimulus_na")
    if repeat_of:
        columns["Repeats"] = [repeat_of.get(name, "") for name in summary["names"]]
    print_table(list(columns), zip(*columns.values(), strict=True))


def print_model(found: dict[str, Any]) -> None:
    print(
        f"Entry: {found['entry']}",
        f"Working folder: {found['working_folder']}",
        "{sections:,} sections, {segments:,} segments, {area_um2:,.0f} µm²".format(**found),
        "{celsius:g} °C; v_init is {v_init_mv:g} mV".format(**found),
        f"Regions: {listing(found['regions'], 30)}",
        f"Mechanisms: {listing(found['mechanisms'], 60)}; {len(found['mod_files'])} .mod files",
        *found["notes"],
        f"Engine: {found['engine']}"
        + (f", because of {found['obstacle']}" if found["obstacle"] else ""),
        sep="\n",
    )


def print_morphology(summary: dict[str, Any]) -> None:
    text = (
        "{branches} branches, {length_um:,.1f} µm long in all\n"
        "Membrane area: {area_um2:,.1f} µm², of which the soma has {soma_area_um2:,.1f}"
    )
    print(text.format(**summary))
