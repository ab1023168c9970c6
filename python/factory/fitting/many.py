"""Many cells, each fitted by itself, and one table of them all."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from factory.fitting.stored import Fit
from factory.support.errors import FactoryError, ReportedElsewhere
from factory.support.files import refuse_overwriting
from factory.support.progress import log
from factory.support.ranks import Ranks
from factory.support.results import write_csv
from factory.support.stopping import Interrupted

TABLE_FILE = "cells.csv"
_MEASURES = ("spike_count_error", "voltage_mv", "spike_shape_mv", "coincidence")
_CLAMP_MEASURES = ("current_na", "early_current_na")

Row = dict[str, Any]


def fit_cells(
    cells: Sequence[Path], folder: Path, fit_one: Callable[[Path, Path, Ranks], Fit]
) -> list[Row]:
    """A cell that cannot be fitted gets a row with the reason, and the others go on.

    With at least as many cells as ranks, each rank fits cells of its own. With fewer, all ranks
    work on one cell after another.
    """
    ranks = Ranks()
    ranks.from_leader(lambda: refuse_overwriting(folder / TABLE_FILE, cells))
    names = ranks.from_leader(lambda: _names(cells))
    apart = len(cells) >= ranks.size
    fitters, rows, stopped = Ranks(alone=True) if apart else ranks, [], False
    with ranks.all_or_none():
        for number in range(len(cells))[ranks.rank :: ranks.size] if apart else range(len(cells)):
            name = names[number]
            if fitters.leads:
                log.info(f"{name}: cell {number + 1} of {len(cells)}")
            try:
                row = _row(name, fit_one(cells[number], folder / name, fitters))
            except FactoryError as error:
                if not isinstance(error, ReportedElsewhere):
                    log.error(f"{name}: {error}")
                row = {"cell": name, "verdict": "failed", "error": str(error)}
            except Interrupted:
                stopped = True
                break
            if fitters.leads:
                rows.append(row)
        shares = ranks.gather((rows, stopped))

    def write() -> list[Row]:
        found = sorted(
            (r for rows, _ in shares for r in rows), key=lambda r: names.index(r["cell"])
        )
        if found:
            _write_table(found, folder / TABLE_FILE)
        if any(stopped for _, stopped in shares):
            raise Interrupted
        return found

    return ranks.from_leader(write)


def _names(cells: Sequence[Path]) -> list[str]:
    """Each cell's own name, with its parent folder's where two are alike."""
    for cell in cells:
        if not cell.exists():
            raise FactoryError(f"{cell} does not exist.")
    paths = [cell.resolve() for cell in cells]
    names = [path.name if path.is_dir() else path.stem for path in paths]
    counts = Counter(name.casefold() for name in names)
    names = [
        name if counts[name.casefold()] == 1 else f"{path.parent.name}-{name}"
        for name, path in zip(names, paths, strict=True)
    ]
    name, count = Counter(name.casefold() for name in [*names, TABLE_FILE]).most_common(1)[0]
    if count > 1:
        raise FactoryError(f"Two cells would both be written to '{name}'. Rename or leave out one.")
    return names


def _row(name: str, fit: Fit) -> Row:
    row: Row = {"cell": name, "verdict": fit.verdict["grade"], "error": ""}
    row |= _channel_errors(fit) if "channels" in fit.scores else _cell_measures(fit)
    for key, parameter in fit.parameters.items():
        row |= {key: parameter["value"], f"{key}_low": parameter["low"]}
        row[f"{key}_high"] = parameter["high"]
    return row


def _cell_measures(fit: Fit) -> Row:
    row: Row = {}
    measures = _CLAMP_MEASURES if fit.recording.get("clamp") == "voltage" else _MEASURES
    for group in ("held_out", "between_repeats"):
        row |= {f"{group}_{key}": (fit.scores[group] or {}).get(key) for key in measures}
    return row | {"area_um2": fit.cell["area_um2"]}


def _channel_errors(fit: Fit) -> Row:
    """Those of a user's own model."""
    return {f"rms_{c['signal']}_{c['channel']}": c["rms"] for c in fit.scores["channels"]}


def _write_table(rows: Sequence[Row], path: Path) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(path, columns, ([row.get(key) for key in columns] for row in rows))
