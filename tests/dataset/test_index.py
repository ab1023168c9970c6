"""The description of a signal in a dataset's index, in each form that has been stored."""

import pytest
from factory.dataset.index import signal_from_json

STORED = {"name": "lfp", "units": "mV", "channels": ["a"], "samples": 9, "dt_ms": 1.0}


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ({}, "trace"),
        ({"name": "voltage"}, "spiking"),
        ({"stationary": True, "onsets_ms": []}, "ongoing"),
        ({"name": "voltage", "stationary": True}, "ongoing"),
        ({"stationary": False, "onsets_ms": [2.0]}, "evoked"),
        ({"name": "voltage", "stationary": False, "kind": "trace"}, "trace"),
    ],
)
def test_a_signal_that_states_no_kind_has_the_one_that_its_keys_imply(keys, kind):
    signal = signal_from_json(STORED | keys)
    assert (signal.kind, signal.channels) == (kind, ("a",))
    assert signal.onsets_ms == tuple(keys.get("onsets_ms", ()))
