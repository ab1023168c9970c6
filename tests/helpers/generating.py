"""What the tests of generation share."""

import time

import factory
import h5py
import numpy as np
from harness import MODELS, user_recipe

ROWS = 8000
QUICK = ["--set=record.downsample=20", "--audit=0"]


def arrays(folder):
    found = {}
    with h5py.File(folder / "dataset.h5") as file:
        file.visititems(
            lambda n, x: found.update({n: x[()]}) if isinstance(x, h5py.Dataset) else None
        )
    del found["shards"]
    return found


def assert_same(folder, expected, rows=None):
    found = arrays(folder)
    assert found.keys() == expected.keys() >= {"parameters", "status", "split", "signals/voltage"}
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values[:rows], err_msg=name)
    assert factory.verify_dataset(folder) == []


def generate(folder, rows, *flags):
    return ["generate", "hh-7", "-n", rows, "-o", folder, *QUICK, *flags]


def wait_for(condition, job):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert job.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    return found


def faulty(folder, modes):
    (folder / "modes.csv").write_text("mode\n" + "\n".join(map(str, modes)))
    table = 'time_limit = 2\nsampling = { method = "table", file = "modes.csv" }'
    mode = 'mode = { targets = "soma.fault.mode", low = 0, high = 6 }'
    return user_recipe(folder, MODELS / "faulty", mode, table)
