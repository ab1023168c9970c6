import json
import os
import subprocess
import sys
from pathlib import Path

# Tests run side by side, and thread pools would only spin against each other.
os.environ.update(OPENBLAS_NUM_THREADS="1", TF_NUM_INTRAOP_THREADS="1", TF_NUM_INTEROP_THREADS="1")

import factory
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "tests/models"
BIN = Path(sys.executable).parent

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


def need(present, reason):
    """Skip without something from outside the project, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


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


def container_site(runtime, folder):
    """The settings for a stand-in of Apptainer or Shifter, whose image is this environment."""
    can_mount = subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode == 0
    need(can_mount, "the stand-ins for container runtimes need root")
    variables = {"PATH": f"{BIN}:/usr/local/bin:/usr/bin:/bin", "PYTHONNOUSERSITE": "1"}
    folders = [str(BIN.parent), str(ROOT / "python")]
    (image := folder / "an image").write_text(
        json.dumps({"variables": variables, "folders": folders})
    )
    site = {"FACTORY_RUNTIME": runtime, "FACTORY_GENERATION_IMAGE": str(image)}
    # As a compiler's module leaves it, although the image has no such file.
    return site | {"PATH": f"{ROOT / 'tests/runtimes'}:{os.environ['PATH']}", "CXX": "/absent/g++"}


def command(*arguments):
    return [str(BIN / "factory"), *map(str, arguments)]


def run(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=300, **options
    )


def refusal(*arguments):
    """The message of a command that must stop cleanly."""
    result = run(*arguments)
    assert result.returncode == 1, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr


def user_recipe(folder, cell, parameters, extra=""):
    """A recipe for a model of the tests' own, under a step of current."""
    path = folder / "recipe.toml"
    path.write_text(
        f"""duration = 60
{extra}
[cell]
path = '{cell}'
[stimulus]
kind = "step"
start = 5
stop = 50
amplitude = 0.3
[parameters]
{parameters}
"""
    )
    return path
