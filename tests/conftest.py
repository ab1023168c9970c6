import os
from pathlib import Path

# Tests run side by side, and thread pools would only spin against each other.
os.environ.update(OPENBLAS_NUM_THREADS="1", TF_NUM_INTRAOP_THREADS="1", TF_NUM_INTEROP_THREADS="1")

import factory
import pytest
from harness import ROOT, need, run
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


os.environ.update(FI_TCP_IFACE="lo", FI_SOCKETS_IFACE="lo", UCX_TLS="self,sm")  # MPI stays local


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left with one at the end."""
    longest = [
        "test_manual",
        "test_fit",
        "test_training",
        "test_point_processes",
        "test_blue_brain",
        "test_inference",
        "test_flags",
        "test_default_runs",
        "test_posterior",
        "test_slurm",
        "test_ranks",
    ]
    items.sort(key=lambda item: [*longest, item.path.stem].index(item.path.stem))


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("FACTORY_SHARED", ROOT.parent / "shared")) / "data"
    need(folder.is_dir(), f"the reference data are not in {folder}")
    return folder


@pytest.fixture(scope="session")
def bbp():
    folder = Path(os.environ.get("FACTORY_BBP", ROOT / ".cache/bbp/MEArec/cell_models/bbp"))
    need(folder.is_dir(), f"no Blue Brain packages in {folder}; `make test` fetches them")
    return folder


@pytest.fixture(scope="session")
def small_dataset(tmp_path_factory):
    """Two shards. Tests that change it take a copy."""
    folder = tmp_path_factory.mktemp("small")
    factory.generate_dataset("hh-7", 40, folder, workers=1)
    factory.generate_dataset("hh-7", 100, folder, workers=1, audit=0)
    return folder


@pytest.fixture(scope="session")
def coarse_dataset(tmp_path_factory):
    """Enough short rows for a small network to learn from in seconds."""
    folder = tmp_path_factory.mktemp("coarse")
    factory.generate_dataset("hh-4e", 600, folder, overrides={"record.downsample": 10}, audit=0)
    return folder


@pytest.fixture(scope="session")
def one_worker(tmp_path_factory):
    """The arrays of a one-process run, which every other way of running must equal."""
    from generating import ROWS, arrays, generate

    folder = tmp_path_factory.mktemp("one")
    run(*generate(folder, ROWS, "--workers=1"), check=True)
    return arrays(folder)
