"""Telling a dataset's folder from a folder of recordings, for commands that take either."""

from pathlib import Path

from factory.dataset.layout import INDEX_NAME
from factory.recordings.folders import may_hold_recordings
from factory.support.errors import FactoryError


def names_a_dataset(path: Path) -> bool:
    if not path.is_dir():
        return path.name == INDEX_NAME
    if (path / INDEX_NAME).exists():
        return True
    if not may_hold_recordings(path):
        raise FactoryError(
            f"{path} is not a dataset: it has no {INDEX_NAME}. And it holds no recording."
        )
    return False
