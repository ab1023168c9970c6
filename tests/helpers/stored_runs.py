"""Judging a trained run, and rewriting one in an older format."""

import json

import numpy as np


def shares_of_guessing(metrics):
    return [found["rms"] / found["guess_rms"] for found in metrics["parameters"].values()]


def as_version_1(run):
    """What that format had: numbered arrays, and fewer keys."""
    for path in run.glob("*.npz"):
        np.savez(path, *list(np.load(path).values()))
    keys = json.loads((run / "run.json").read_text())
    keys |= {"format_version": 1, "problem": keys.pop("targets")}
    del keys["earlier_histories"], keys["also_for_recordings"]
    if keys["calibration"]:
        del keys["calibration"]["error_quantiles"], keys["calibration"]["limits"]
        del keys["calibration"]["correction"]
    (run / "run.json").write_text(json.dumps(keys))
