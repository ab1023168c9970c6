"""Reading runs of format versions 1 and 2. Their files stay until training replaces one.

Version 1 also numbered its arrays: an encoder's in the order of its fields, and a network's in
Keras's order.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from factory.learn.spreads import SpreadCorrection

_INTERVAL_SHARE = 0.9
# Evenly spaced from 0 to 1, but for the last: a Laplace distribution has no largest value.
_SHARES = np.append(np.arange(200) / 200, 0.9999)


def upgrade_description(keys: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the keys of a `run.json` of this version, as the present version has them."""
    for upgrade in (_from_version_1, _from_version_2)[version - 1 :]:
        keys = upgrade(dict(keys))
    return keys


def upgrade_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Add the options that did not exist when a run or a search was stored."""
    return {"for_recordings": False, "for_new_cells": False} | stored


def _from_version_2(keys: dict[str, Any]) -> dict[str, Any]:
    keys["settings"] = upgrade_settings(keys["settings"])
    if calibration := keys["calibration"]:
        calibration["correction"] = vars(SpreadCorrection.none(len(calibration["widths"])))
        for unused in ("outside", "misfit_seconds"):
            calibration["limits"].pop(unused, None)
    return keys


def _from_version_1(keys: dict[str, Any]) -> dict[str, Any]:
    keys["targets"] = keys.pop("problem")
    if calibration := keys["calibration"]:
        # It kept only the interval. The spread was trained on a Laplace likelihood, so take the
        # Laplace distribution that has that interval.
        in_widths = np.log(1 - _SHARES) / np.log(1 - _INTERVAL_SHARE)
        quantiles = np.outer(calibration["widths"], in_widths).tolist()
        keys["calibration"] = calibration | {"error_quantiles": quantiles, "limits": {}}
    return keys


def name_numbered(stored: dict[str, np.ndarray], names: Sequence[str]) -> dict[str, np.ndarray]:
    """Name the arrays of version 1 by their place among `names`. Named ones are left alone."""
    numbered = [f"arr_{place}" for place in range(len(names))]
    if set(stored) != set(numbered):
        return stored
    return {name: stored[number] for name, number in zip(names, numbered, strict=True)}
