"""Many cells, each fitted by itself, and one table of them all."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from factory.fitting.cells_table import (
    FAILED,
    TABLE,
    TABLE_FILE,
    Row,
    failed_row,
    row_of,
    write_table,
)
from factory.fitting.stored import Fit
from factory.parallel.ranks import Ranks
from factory.parallel.stopping import Interrupted
from factory.support.errors import FactoryError, ReportedElsewhere
from factory.support.outputs import check_output
from factory.support.progress import log


def fit_cells(
    cells: Sequence[Path], folder: Path, fit_one: Callable[[Path, Path, Ranks], Fit], force: bool
) -> list[Row]:
    """Return a row for each cell. One that cannot be fitted has the reason, and the others go on.

    With at least as many cells as ranks, each rank fits cells of its own. With fewer, all ranks
    work on one cell after another.
    """
    ranks = Ranks()
    table = folder / TABLE_FILE

    def check_table() -> None:
        if folder.exists() and not folder.is_dir():
            raise FactoryError(f"{folder} is a file, and not a folder for fits. Choose another.")
        check_output(table, TABLE, cells, force)

    ranks.from_leader(check_table)
    names = ranks.from_leader(lambda: _names(cells))
    apart = len(cells) >= ranks.size
    fitters, rows, stopped = Ranks(alone=True) if apart else ranks, [], False
    with ranks.all_or_none():
        for number in range(len(cells))[ranks.rank :: ranks.size] if apart else range(len(cells)):
            name = names[number]
            if fitters.leads:
                log.info(f"{name}: cell {number + 1} of {len(cells)}")
            try:
                row = row_of(name, fit_one(cells[number], folder / name, fitters))
            except FactoryError as error:
                if not isinstance(error, ReportedElsewhere):
                    log.error(f"{name}: {error}")
                row = failed_row(name, error)
            except Interrupted:
                stopped = True
                break
            if fitters.leads:
                rows.append(row)
        shares = ranks.gather((rows, stopped))

    def write() -> list[Row]:
        by_name = {row["cell"]: row for share, _ in shares for row in share}
        found = [by_name[name] for name in names if name in by_name]
        # A command that fitted nothing has no reason to touch a table.
        if any(row["verdict"] != FAILED for row in found) or (found and not table.exists()):
            check_table()  # again, since fits take long
            write_table(folder, found)
        if any(stopped for _, stopped in shares):
            raise Interrupted
        return found

    return ranks.from_leader(write)


def _names(cells: Sequence[Path]) -> list[str]:
    """Return each cell's own name, with its parent folder's where two are alike."""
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
