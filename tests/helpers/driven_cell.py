"""A cell with synapses and sources of its own, on both engines."""

from contextlib import closing

import numpy as np
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows
from harness import MODELS

LEAK = {"leak": {"targets": "dend.pas.g", "mode": "scale", "low": 0.5, "high": 2}}


def recipe(setup, parameters=None, **keys):
    return {
        "duration": 60,
        "cell": {"path": str(MODELS / "driven/cell.py"), "setup": setup},
        "stimulus": {"kind": "step", "start": 5, "stop": 50, "amplitude": 0.25},
        "record": {"sites": ["soma", "dend(0.9)"]},
        "parameters": LEAK | (parameters or {}),
    } | keys


def scaled(target):
    return {target.replace(".", "_"): {"targets": target, "mode": "scale", "low": 0.6, "high": 1.5}}


def on_both_engines(keys, rows=3):
    """(rows, sites, samples) from the vector engine and from NEURON."""
    with closing(prepare_model(load_recipe(keys), "vector")) as model:
        priors = model.design.parameters
        shares = np.random.default_rng(0).random((len(priors), rows))
        values = np.transpose([p.from_unit(share) for p, share in zip(priors, shares, strict=True)])
        chosen = Rows(np.arange(rows), values.reshape(rows, len(priors)), 100 + np.arange(rows))
        batches = model.simulate(chosen), model.simulate_reference(chosen)
    assert [batch.reasons for batch in batches] == [[""] * rows] * 2
    return [batch.signals["voltage"] for batch in batches]


def rms(values):
    return np.sqrt(np.mean(values**2, axis=-1))
