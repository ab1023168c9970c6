"""Networks across cells: their encoding, and their intervals on a cell that they never saw."""

import json

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cli.application import _COMMANDS, _application
from factory.learn.encoders.base import Sample
from factory.learn.encoders.probes import ProbeEncoder, _log_levels, _log_responses
from factory.learn.evaluation.plots import plot_left_out
from factory.learn.prediction.predictor import Predictor
from factory.signals.stimuli import Waveform
from harness import user_recipe
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

KNOWN, NEW = [f"known{n:02}" for n in range(12)], [f"new{n}" for n in range(6)]
OPTIONS = {"network": "probes", "epochs": 20, "width": 32, "batch": 64, "hold_out": NEW}
OPTIONS |= {"for_recordings": False}


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """Each cell's own density is unrelated to its size, by which a network can recognise it."""
    folder, random = tmp_path_factory.mktemp("cells"), np.random.default_rng(0)
    for name, size_um in zip(KNOWN + NEW, random.permutation(np.linspace(15, 30, 18)), strict=True):
        (folder / f"{name}.hoc").write_text(
            f"create soma, dend\nconnect dend(0), soma(1)\ndend {{ L = 200 diam = 1 insert pas }}\n"
            f"soma {{ L = {size_um} diam = {size_um} insert hh\n"
            f"gkbar_hh = {0.036 * random.uniform(0.7, 1.3)} }}\n"
        )
    parameter = 'g = { targets = "soma.hh.gkbar", mode = "scale", low = 0.8, high = 1.25 }'
    recipe = user_recipe(folder, "new0.hoc", parameter, 'record.sites = ["soma", "dend"]')
    overrides = {"cell.path": [folder / f"{name}.hoc" for name in KNOWN + NEW]}
    return factory.generate_dataset(recipe, 5400, folder / "data", overrides=overrides, audit=0)


def coverage_of_new_cells(metrics):
    return np.mean([metrics["left_out"][name]["coverage"] for name in NEW])


@pytest.mark.slow
def test_intervals_hold_on_new_cells_as_the_default_sets_them_on_some(cells, tmp_path):
    plain, careful = (
        factory.evaluate(
            factory.train(cells.folder, tmp_path / str(asked), for_new_cells=asked, **OPTIONS),
            resimulate=False,
        )
        for asked in (False, None)
    )
    assert coverage_of_new_cells(plain) < 0.5 and coverage_of_new_cells(careful) > 0.75

    kept = ["known02", "known06", "known10"]
    assert careful["calibration_cells"] == list(careful["coverage_by_variant"]) == kept
    names = cells.variants(cells.accepted("train"))
    assert careful["training_rows"] == sum(name in KNOWN and name not in kept for name in names)
    assert careful["calibration_rows"] == sum(name in kept for name in names)
    assert careful["test_rows"] == sum(n in kept for n in cells.variants(cells.accepted("test")))
    assert "3 cells that it was not trained on" in careful["verdict"]
    assert "train it for new cells" in plain["verdict"]

    ensemble, signals = Predictor(tmp_path / "None"), cells.signal("voltage", slice(0, 20))
    mean = ensemble.networks.mixture(signals).mean_labels()
    assert ensemble.answer(signals).estimate == pytest.approx(mean)


@pytest.mark.slow
def test_too_few_cells_are_refused_and_the_flag_reaches_the_run(cells, tmp_path):
    with pytest.raises(FactoryError, match=r"needs 10 cells or more.*there are 9"):
        factory.train(cells.folder, tmp_path / "run", for_new_cells=True, hold_out=KNOWN[:9])
    assert not (tmp_path / "run").exists()
    flags = ["-o", str(tmp_path / "run"), "--for-simulations", "--epochs=1", "--width=8"]
    for more in (["--for-known-cells"], []):  # without the flag, a run goes on as it was begun
        words = ["train", str(cells.folder), *flags, *more]
        assert CliRunner().invoke(_application(*_COMMANDS), words).exit_code == 0
        assert json.loads((tmp_path / "run/run.json").read_text())["calibration_cells"] == []
    refused = CliRunner().invoke(_application(*_COMMANDS), [*words, "--for-new-cells"])
    assert "for_new_cells: False in the folder, True now" in str(refused.exception)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(1, 10), st.floats(-90, -60))
def test_a_factor_of_the_shape_only_shifts_the_logarithms(factor, rest_mv):
    """Two sites charge from rest, at rates that are both `factor` times those of a first cell."""
    rises_mv = np.array([3.0, 6.0])[:, None] * np.arange(6)
    signals = rest_mv + np.stack([rises_mv, factor * rises_mv])
    levels = _log_levels(signals[:, None, :, 1:], np.array(rest_mv))
    responses = _log_responses(signals, np.arange(6).reshape(1, 1, 6))
    for logs in (levels, responses):
        assert logs[1] - logs[0] == pytest.approx(np.log(factor), abs=0.01)


def test_each_stimulus_has_its_own_edges_and_first_site():
    signal = factory.Signal("v", "mV", ("a0", "a1", "b0", "b1"), 200, 0.5, kind="spiking")
    step = np.zeros(200)
    step[20:60] = 1
    stimuli = [Waveform(step, 0.5), Waveform(np.roll(step, 137), 0.5)]
    signals = np.random.default_rng(0).normal(-70, 1, (50, 4, 200)).astype(np.float32)
    given_signals = signals.copy()
    encoder = ProbeEncoder.fit(Sample(signal, iter([signals[:30], signals[30:]]), stimuli))
    assert encoder.response_samples[:, :, 0].tolist() == [[0, 20, 59], [0, 157, 196]]
    assert encoder.response_samples.max() == 199 and encoder.reversal_mv == signals[..., -1].min()
    assert encoder(signals).shape == (50, encoder.size) and (signals == given_signals).all()

    last = _log_responses(signals, encoder.response_samples)[:, -1]
    difference = signals[:, 3] - signals[:, 2]
    assert 0.1 * np.sinh(last) == pytest.approx(difference[:, 199] - difference[:, 196], abs=1e-4)


def test_the_plot_of_left_out_data_tells_its_folders_and_parameters_apart():
    names = [f"g{n}" for n in range(19)]
    found = {"parameters": {name: {"rms": 0.1} for name in names}}
    figure = plot_left_out(names, dict.fromkeys(["test rows", "/x/a/data", "/x/b/data"], found))
    figure.draw_without_rendering()
    (panel,) = figure.axes
    assert [t.get_text() for t in panel.get_yticklabels()] == ["test rows", "a/data", "b/data"]
    assert len({(line.get_color(), line.get_marker()) for line in panel.lines}) == len(names)
    assert figure.legends[0].get_window_extent().y0 >= 0
