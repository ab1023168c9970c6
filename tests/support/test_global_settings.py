"""The library works whatever its libraries' global settings are, and leaves them as they were."""

import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import efel
import factory
import matplotlib as mpl
import numpy as np
import pytest
from factory.signals.efel_features import efel_means
from factory.support import figures
from factory.support.global_settings import without_warnings

TIME_MS = np.arange(0, 200, 0.05)
SPIKING_MV = -70 + sum(
    90 * np.exp(-(((TIME_MS - at) / 0.5) ** 2)) + 12 * np.exp(-(((TIME_MS - at + 2) / 3) ** 2))
    for at in (60, 120)
)
IMPORTS_PYABF = """
import numpy as np, factory, sys
before = np.get_printoptions()
try:
    factory.read_recording(sys.argv[1])
except factory.FactoryError:
    pass
assert "pyabf" in sys.modules and np.get_printoptions() == before
"""


def features(threshold_mv=-35.0):
    names = ["AP_amplitude", "spike_count"]
    return efel_means(TIME_MS, SPIKING_MV, (20, 180), names, threshold_mv, 0.05)


@contextmanager
def unusual_settings():
    """Fails if any of them is changed within."""

    def state():
        random = np.random.get_state()
        shown = np.geterr(), np.get_printoptions(), dict(dict.items(mpl.rcParams))
        return shown, random[1].tolist(), random[2], list(warnings.filters)

    printing = {
        "legacy": "1.13",
        "threshold": 2,
        "precision": 1,
        "formatter": {"all": lambda _: "?"},
    }
    style = {"text.usetex": True, "savefig.transparent": True, "savefig.format": "pdf"}
    with np.errstate(all="raise"), np.printoptions(**printing), mpl.rc_context(style):
        before = state()
        yield
        assert state() == before


@pytest.fixture
def users_efel():
    efel.set_setting("DerivativeThreshold", 60.0)
    efel.set_setting("stimulus_current", 0.3)
    yield efel.get_settings()
    efel.reset()


def test_efel_keeps_the_users_settings_and_ours_do_not_depend_on_them(request):
    expected, settings = features(), request.getfixturevalue("users_efel")
    before = dict(vars(settings))
    assert features() == expected and expected["spike_count"] == 2
    with pytest.raises(Exception, match="stim_end"):
        efel_means(TIME_MS, SPIKING_MV, (180, 20), ["AP_amplitude"], 0, 0.05)
    assert efel.get_settings() is settings and vars(settings) == before


def test_threads_do_not_share_a_threshold(users_efel):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(features, [-35.0, 50.0] * 10))
    finally:
        sys.setswitchinterval(interval)
    assert [own["spike_count"] for own in found] == [2, 0] * 10 and users_efel.Threshold == -20


def test_threads_that_silence_warnings_in_turn_leave_the_filters():
    before, entered, leave = list(warnings.filters), threading.Event(), threading.Event()

    def second():
        with without_warnings():
            entered.set()
            leave.wait()

    with without_warnings():
        (thread := threading.Thread(target=second)).start()
        entered.wait()
    leave.set()
    thread.join()
    assert warnings.filters == before


def results(folder):
    brief = {"duration": 30, "accept.spikes": []}
    trace = factory.simulate("hh-4e", overrides=brief)["voltage"]
    trace.to_csv(folder / "trace.csv")
    figures.save(trace.plot(), folder / "trace.png", "simulate")
    with factory.Simulator("hh-4e", overrides=brief, workers=2) as simulator:
        batch = simulator(simulator.sample(3))["voltage"]
    with factory.generate_dataset(
        "hh-4e", 3, folder / "d", overrides=brief, workers=1, audit=0
    ) as d:
        d.to_csv(folder / "rows.csv")
        rows = d[:]["voltage"]
    tiny = np.full((1, 400), 1e-200)
    return {
        "files": [(folder / name).read_text() for name in ("trace.csv", "rows.csv")],
        "arrays": [batch, rows, factory.read_recording(folder / "trace.csv")[0].voltage_mv],
        "bands": factory.signals.band_amplitudes(SPIKING_MV, 0.05),
        "underflow": factory.signals.standardise(tiny),
        "sensitivity": factory.sensitivity("hh-4e", overrides=brief, points=1, workers=1).error,
    }


def test_results_are_the_same_under_unusual_settings_which_stay(tmp_path):
    usual = results(tmp_path / "usual")
    with unusual_settings():
        found = results(tmp_path / "unusual")
    np.testing.assert_equal(found, usual)


def test_a_reader_that_sets_print_options_as_it_is_imported_does_not_reach_the_user(tmp_path):
    (tmp_path / "cell.abf").write_bytes(b"ABF2" + bytes(5000))
    subprocess.run([sys.executable, "-c", IMPORTS_PYABF, tmp_path / "cell.abf"], check=True)


def test_public_functions_can_be_sent_to_another_process():
    for function in (factory.simulate, factory.signals.welch):
        assert pickle.loads(pickle.dumps(function)) is function
