"""Running commands as a user does, and the places of what the tests read."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
MODELS = ROOT / "tests/inputs"
BIN = Path(sys.executable).parent


def need(present, reason):
    """Skip without something from outside the project, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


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
