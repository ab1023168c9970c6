"""What generation, storage and learning rely on, for every model: built in, and a user's own."""

import json
import pickle
from contextlib import closing
from dataclasses import asdict

import numpy as np
import pytest
from factory.dataset.index import signal_from_json
from factory.dataset.shard import pack
from factory.generate.sampling import Sampler
from factory.models import _BUILT_IN, load_recipe, prepare_model
from factory.models.interface import Status
from factory.models.protocols import (
    simulate_whole,
)
from harness import MODELS, ROOT

BRUNEL = {"excitatory": 200, "inhibitory": 50, "excitatory_inputs": 20, "inhibitory_inputs": 5}
CASES = {
    "cell": ("hh-4e", {}),
    "brunel": ("brunel-ai", {f"network.{k}": n for k, n in BRUNEL.items()} | {"duration": 250}),
    "column": ("column", {"column.fraction": 0.0003, "duration": 30, "stimulus.onset": 10}),
    "wiring": ("wiring", {"duration": 500, "parameters.w_e": {"low": 14, "high": 16}}),
    "wiring_network": ("wiring-network", {"duration": 200}),
    "function": (ROOT / "examples/own-model/recipe.toml", {}),
    "batched function": (MODELS / "own/batched.toml", {}),
    "class": (MODELS / "own/class.toml", {}),
}
SLOW = ("brunel", "column")


def test_every_built_in_model_is_a_case():
    assert CASES.keys() >= _BUILT_IN.keys()


def columns(batch):
    found = {"status": batch.status, "reasons": np.array(batch.reasons)}
    for group in ("signals", "summaries", "arrays"):
        found |= {(group, name): values for name, values in getattr(batch, group).items()}
    return found


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case in SLOW)) for case in CASES]
)
def test_a_model_keeps_the_contract(case):
    recipe = load_recipe(*CASES[case])
    with closing(prepare_model(recipe, "auto")) as model:
        design = model.design
        rows = Sampler(recipe.sampling, design, seed=3).rows(range(3))
        batch = model.simulate(rows)
        whole = simulate_whole(model, rows[:1])

    # The design describes the batch, and both can be stored.
    assert all(p.low <= p.base <= p.high for p in design.parameters)
    assert len(design.absent) == len(design.variants) and model.batch_rows >= 1
    assert list(batch.signals) == [signal.name for signal in design.signals]
    for signal in design.signals:
        values = batch.signals[signal.name]
        assert (values.shape, values.dtype) == ((3, len(signal.channels), signal.samples), "f4")
        assert np.abs(values).max() <= signal.limit
        assert 0 < signal.resolution < values.std() / 10 and signal.tolerance > 0
        assert signal_from_json(json.loads(json.dumps(asdict(signal)))) == signal
    assert {name: v.shape for name, v in batch.summaries.items()} == {
        name: (3, width) for name, width in design.summaries.items()
    }
    assert {name: (v.shape, v.dtype) for name, v in batch.arrays.items()} == {
        array.name: ((3, *array.shape), array.dtype) for array in design.arrays
    }
    assert Status.FAILED not in batch.status
    assert [bool(reason) for reason in batch.reasons] == list(batch.status != Status.ACCEPTED)
    assert len(pack(design, rows, np.zeros(3, np.uint8), batch)) == 3
    assert whole and all(v.shape == (len(s.channels), s.samples) for s, v in whole)

    # Rows differ, and each is the same in a worker's copy, in another order, beside other rows.
    first = batch.signals[design.signals[0].name]
    assert not np.array_equal(first[0], first[2])
    with closing(pickle.loads(pickle.dumps(model))) as copy:
        again = columns(copy.simulate(rows[[2, 0]]))
    for name, values in columns(batch).items():
        np.testing.assert_array_equal(again[name], values[[2, 0]], err_msg=str(name))
