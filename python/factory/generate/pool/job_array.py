"""One task of a Slurm job array. The tasks share a folder, and need neither MPI nor locks.

The rows are cut into parts, and a part belongs to the task that first links a name to it. A task
begins with its own parts and goes on to any that are still free, so the array finishes however
many of its tasks run at once.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_PARTS_PER_TASK = 8
_CLAIMS, _DONE = ".claims-", ".array-done"


@dataclass(frozen=True)
class ArrayTask:
    job: str
    name: str
    number: int  # from 0
    count: int
    restarted: bool

    @classmethod
    def from_environment(cls) -> "ArrayTask | None":
        def value(key: str, default: int) -> int:
            return int(os.environ.get(f"SLURM_{key}") or default)

        if (count := value("ARRAY_TASK_COUNT", 1)) < 2:
            return None
        task = value("ARRAY_TASK_ID", 0)
        number = (task - value("ARRAY_TASK_MIN", 0)) // value("ARRAY_TASK_STEP", 1) % count
        return cls(
            str(value("ARRAY_JOB_ID", 0)), str(task), number, count, value("RESTART_COUNT", 0) > 0
        )

    def parts(self, folder: Path, rows: int) -> Iterator[range]:
        """Yield this task's ranges of rows. Each is claimed only when it is asked for."""
        claims, total = folder / f"{_CLAIMS}{self.job}-{rows}", self.count * _PARTS_PER_TASK
        claims.mkdir(exist_ok=True)
        taken: set[str] = set()
        with suppress(FileNotFoundError):  # another task has finished the dataset, and tidied up
            for turn in range(total):
                if turn == _PARTS_PER_TASK and not self.restarted:
                    taken = {path.name for path in claims.iterdir()}
                part = (self.number * _PARTS_PER_TASK + turn) % total
                span = range(rows * part // total, rows * (part + 1) // total)
                if span and str(part) not in taken and self._claim(claims / str(part)):
                    yield span

    def claim_merging(self, folder: Path, rows: int) -> bool:
        """Return True for just one of the tasks that find the dataset whole."""
        (claims := folder / f"{_CLAIMS}{self.job}-{rows}").mkdir(exist_ok=True)
        return self._claim(claims / "merging")

    def _claim(self, path: Path) -> bool:
        try:
            path.symlink_to(self.name)
        except FileExistsError:
            return self.restarted and str(path.readlink()) == self.name
        return True

    def is_done(self, folder: Path, rows: int) -> bool:
        """Tell whether this array has already checked and finished the dataset."""
        with suppress(FileNotFoundError):
            return (folder / _DONE).read_text() == f"{self.job}-{rows}"
        return False

    def mark_done(self, folder: Path, rows: int) -> None:
        (folder / _DONE).write_text(f"{self.job}-{rows}")


def remove_claims(folder: Path) -> None:
    for path in folder.glob(f"{_CLAIMS}*"):
        shutil.rmtree(path, ignore_errors=True)
