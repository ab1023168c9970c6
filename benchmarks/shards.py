"""Time to open and verify a dataset, as its count of shards grows."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import factory
from common import parser, print_header, print_row
from factory.dataset.index import write_index
from factory.dataset.layout import list_shards
from factory.dataset.shard import pack, write_shard
from factory.dataset.streams import split_of
from factory.generate.sampling import Sampler
from factory.models import load_recipe, prepare_model

OVERRIDES = {"record.downsample": 100}


def cpu_time(work: Callable[[], object]) -> str:
    started = time.process_time()
    work()
    return f"{time.process_time() - started:.2f}"


def verify(folder: Path) -> None:
    assert factory.verify_dataset(folder) == []


def main() -> None:
    options = parser(__doc__)
    options.add_argument("counts", type=int, nargs="*", default=[1000, 10_000])
    recipe = load_recipe("hh-7", OVERRIDES)
    model = prepare_model(recipe, "vector")
    sampler = Sampler(recipe.sampling, model.design, 0)
    batch = model.simulate(sampler.rows(range(1)))  # every shard gets this one trace
    model.close()
    print_header("Shards", "Open", "Verify")
    with tempfile.TemporaryDirectory() as scratch:
        folder, done = Path(scratch), 1
        generate = partial(factory.generate_dataset, "hh-7", overrides=OVERRIDES, audit=0)
        header = generate(1, folder).header
        for count in options.parse_args().counts:
            for span in (range(row, row + 1) for row in range(done, count)):
                block = pack(model.design, sampler.rows(span), split_of(0, span), batch)
                write_shard(folder, header, [block])
            done, header = count, replace(header, rows=count)
            write_index(folder, header, list_shards(folder))
            steps = (partial(step, folder) for step in (factory.Dataset, verify))
            print_row(f"{count:,}", *map(cpu_time, steps))


if __name__ == "__main__":
    main()
