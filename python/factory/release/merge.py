"""`factory merge`: bringing a dataset or a release with too many shards within the limit."""

from pathlib import Path

from factory.dataset.index import read_index, write_index
from factory.dataset.layout import list_shards, remove_unneeded
from factory.dataset.merge import merge_shards
from factory.dataset.verify import find_faults
from factory.parallel.executor import Executor, with_executor
from factory.release.build import write_sums
from factory.support.errors import FactoryError
from factory.support.files import claim


def merge_dataset(folder: Path, workers: int | None) -> tuple[int, int]:
    """Merge the shards, and return their number before and after. Every rank calls this."""

    def merge(executor: Executor) -> tuple[int, int]:
        header, listed = read_index(folder)
        with claim(folder):
            # A merge that was cut short leaves the index or the sums behind the shards.
            if faults := find_faults(folder, executor, may_be_behind=True):
                raise FactoryError("\n".join([*faults[:10], "Mend that first."]))
            shards = merge_shards(folder, header, list_shards(folder), executor)
            if shards != listed:
                write_index(folder, header, shards)
            remove_unneeded(folder, list_shards(folder))
            if header.release:
                write_sums(folder, header, shards, executor)
        return len(listed), len(shards)

    return with_executor(merge, workers, over_mpi=True)
