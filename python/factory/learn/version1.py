"""Reading runs of format version 1. Their files stay as they are, until training replaces one.

Version 1 also numbered its arrays: an encoder's in the order of its fields, and a network's in
Keras's order. `run.read_arrays` gives them their names.
"""

from typing import Any

import numpy as np

_INTERVAL_SHARE = 0.9
# Evenly spaced from 0 to 1, but for the last: a Laplace distribution has no largest value.
_SHARES = np.append(np.arange(200) / 200, 0.9999)


def upgrade_description(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys of a version 1 `run.json`, as version 2 has them."""
    keys = dict(keys)
    keys["targets"] = keys.pop("problem")
    if calibration := keys["calibration"]:
        # It kept only the interval. The spread was trained on a Laplace likelihood, so take the
        # Laplace distribution that has that interval.
        in_widths = np.log(1 - _SHARES) / np.log(1 - _INTERVAL_SHARE)
        quantiles = np.outer(calibration["widths"], in_widths).tolist()
        keys["calibration"] = calibration | {"error_quantiles": quantiles, "limits": {}}
    return keys
