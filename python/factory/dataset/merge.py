"""Joining shards, so that plain h5py can read a dataset within a process's limit on open files."""

from functools import partial
from itertools import groupby
from pathlib import Path

from factory.dataset.index import Header
from factory.dataset.layout import MOST_SHARDS, Shard, list_shards, needed
from factory.dataset.parts import Part, is_worth_processes, parts_of, read_blocks
from factory.dataset.shard import ShardLog, read_shard_log, write_shard
from factory.dataset.verify import checksum_matches
from factory.parallel.executor import Executor
from factory.support.errors import FactoryError


def merge_shards(
    folder: Path, header: Header, shards: list[Shard], executor: Executor
) -> list[Shard]:
    """Join shards that have no gap between them, and return those that then hold the rows.

    Nothing is deleted here. A merged shard covers its sources, which are then no longer `needed`,
    so a job that is killed on the way loses nothing.
    """
    shards = needed(shards)
    if len(shards) <= MOST_SHARDS:
        return shards
    # Half the limit, so that a dataset that grows is seldom merged again.
    group_rows = 2 * shards[-1].stop / MOST_SHARDS

    def group_of(part: Part) -> tuple[int, int]:
        """Return a key for the parts that share a shard. A release's shards hold one split."""
        return int(part.shard.start / group_rows), header.split_at(part.shard.start)

    parts = parts_of(header, shards)
    groups = [list(own) for _, own in groupby(parts, group_of)]
    in_processes = is_worth_processes(header, parts)
    executor.map(partial(_join, folder, header), groups, "Merging shards", in_processes)
    return needed(list_shards(folder))


def _join(folder: Path, header: Header, parts: list[Part]) -> None:
    sources, log = list(dict.fromkeys(part.shard for part in parts)), ShardLog()
    if len(sources) == 1:
        return
    for shard in sources:
        if not checksum_matches(folder, shard):  # or the damage would get a sound checksum
            raise FactoryError(
                f"{folder / shard.name} is damaged. `factory verify` says what to do."
            )
        own = read_shard_log(folder / shard.name)[1]
        log.core_seconds += own.core_seconds
        log.findings += own.findings
        log.files_read |= own.files_read
    write_shard(folder, header, read_blocks(folder, header, parts), log)
