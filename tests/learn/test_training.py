import json
import sys
from contextlib import ExitStack

import factory
import h5py
import numpy as np
import pytest
from factory import FactoryError
from factory.learn.evaluation.measuring import evaluate_run
from factory.learn.run import read_run, weights_path
from factory.learn.settings import TrainingSettings
from factory.learn.training.data import open_training_data
from factory.learn.training.feed import encode
from factory.learn.training.ranks import TrainingRanks
from factory.learn.training.trainer import Trainer
from harness import user_recipe
from stored_runs import shares_of_guessing

QUICK = {"epochs": 2, "width": 8, "batch": 16, "for_recordings": False}
LEARNING = QUICK | {"epochs": 5, "learning_rate": 0.01}


def weights(folder, member=0):
    return np.concatenate(
        [array.ravel() for array in np.load(weights_path(folder, member)).values()]
    )


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_weights(small_dataset, tmp_path, monkeypatch):
    whole = factory.train(small_dataset, tmp_path / "whole", **QUICK)
    step, taken = Trainer.step, []

    def counted(*arguments):
        taken.append(1)
        if len(taken) == 8:  # in the middle of the second epoch
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Trainer, "step", counted)
    monkeypatch.setattr("factory.learn.training.trainer._CHECKPOINT_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        factory.train(small_dataset, tmp_path / "cut", **QUICK)
    with pytest.raises(FactoryError, match="not finished training"):
        factory.evaluate(tmp_path / "cut")
    cut = factory.train(small_dataset, tmp_path / "cut", **QUICK)
    assert len(taken) == 2 * -(-read_run(cut).training_rows // 16) + 1  # only that step again
    np.testing.assert_allclose(weights(cut), weights(whole), atol=1e-6)  # threads reorder sums
    assert list((cut / "tensorboard").rglob("events.*"))

    # An ensemble may grow, and nothing else may change.
    first = weights(cut)
    factory.train(small_dataset, cut, ensemble=2, **QUICK)
    np.testing.assert_array_equal(weights(cut), first)
    assert not np.allclose(weights(cut, 1), weights(cut, 0))
    with pytest.raises(FactoryError, match="width: 8 in the folder, 16 now"):
        factory.train(small_dataset, cut, **QUICK | {"width": 16, "ensemble": 2})


@pytest.mark.slow
def test_the_papers_network_has_its_layers_and_learns(coarse_dataset, tmp_path):
    run = factory.train(
        coarse_dataset, tmp_path, network="paper", epochs=8, batch=16, for_recordings=False
    )
    shapes = [v.shape for name, v in np.load(weights_path(run, 0)).items() if "kernel" in name]
    assert [shape[0] for shape in shapes[:6]] == [5] * 6
    assert [shape[1] for shape in shapes[6:]] == [148, 125, 105, 85, 65, 46, 4]
    # Guessing gives an RMS of 0.58, and some 0.03 by chance.
    assert min(read_run(run).calibration.validation_rms) < 0.45


def test_the_papers_rate_falls_on_a_plateau_and_training_then_stops():
    from factory.learn.architectures.trace_cnn import PaperSchedule
    from factory.learn.settings import TrainingSettings

    schedule, flat = (
        PaperSchedule(TrainingSettings(), rows=1000, ranks=1),
        [{"validation_mae": 0.3}] * 30,
    )
    assert [schedule.rate(flat[:n], 0) for n in (5, 6, 11)] == pytest.approx(
        [1e-3, 1.4e-4, 1.96e-5]
    )
    assert [schedule.finished(flat[:n]) for n in (20, 21)] == [False, True]


@pytest.mark.slow
def test_several_datasets_and_channels_with_noise_and_a_fixed_parameter(tmp_path):
    overrides = {
        "record.sites": ["soma", "dend"],
        "record.downsample": 10,
        **{f"parameters.gl_dend.{key}": 0.5 for key in ("low", "base", "high")},
    }
    folders = [tmp_path / "a", tmp_path / "b"]
    sets = [
        factory.generate_dataset("hh-4e", 150, folder, overrides=overrides, seed=seed, audit=0)
        for seed, folder in enumerate(folders)
    ]
    run = factory.train(folders, tmp_path / "run", noise=0.5, offset=1, **LEARNING)
    metrics = evaluate_run(run).metrics
    assert metrics["training_rows"] == sum(len(each.accepted("train")) for each in sets)
    assert metrics["test_rows"] == sum(len(each.accepted("test")) for each in sets)
    assert metrics["parameters"].pop("gl_dend")["rms"] == 0
    assert min(shares_of_guessing(metrics)) < 0.6
    with pytest.raises(FactoryError, match="repeats an earlier dataset"):
        factory.train([folders[0], folders[0]], tmp_path / "twice")


@pytest.mark.slow
def test_a_cell_left_out_of_training_is_tested_apart(tmp_path):
    cells = ["small", "large"]
    for name, size_um in zip(cells, (20, 30), strict=True):
        code = f"create soma\nsoma {{ L = {size_um} diam = {size_um} insert hh }}\n"
        (tmp_path / f"{name}.hoc").write_text(code)
    parameter = 'g = { targets = "soma.hh.gkbar", low = 0.02, high = 0.05 }'
    recipe = user_recipe(tmp_path, "small.hoc", parameter)
    overrides = {"cell.path": [tmp_path / f"{name}.hoc" for name in cells]}
    factory.generate_dataset(recipe, 120, tmp_path / "d", overrides=overrides, audit=0)
    data = factory.release_dataset(tmp_path / "d", tmp_path / "r")  # cells are no longer in turn
    with h5py.File(data.folder / "dataset.h5") as file:
        assert data.variants() == [cells[number] for number in file["cell"]]
    metrics = factory.evaluate(factory.train(data.folder, tmp_path, hold_out=cells[1:], **QUICK))
    assert metrics["training_rows"] == data.variants(data.accepted("train")).count(cells[0])
    left_out = metrics["left_out"][cells[1]]
    assert left_out["test_rows"] == data.variants(data.accepted("test")).count(cells[1])
    assert list(metrics["rms_by_variant"]) == cells[:1] and metrics["resimulation"]["rows"]


@pytest.mark.slow
def test_a_search_is_resumed_and_its_best_settings_train(small_dataset, tmp_path):
    import optuna

    factory.tune(small_dataset, tmp_path, trials=1, epochs=1)
    journal = optuna.storages.journal.JournalFileBackend(str(tmp_path / "trials.log"))
    study = optuna.load_study(study_name=None, storage=optuna.storages.JournalStorage(journal))
    task = json.loads(study.user_attrs["task"])
    del task[-1]["for_new_cells"]  # as an earlier release stored it
    study.set_user_attr("task", json.dumps(task))
    best = factory.tune(small_dataset, tmp_path, trials=2, epochs=1)
    assert len(study.trials) == 2
    run = read_run(factory.train(small_dataset, tmp_path / "run", for_recordings=False, **best))
    assert run.histories[0][-1]["validation_rms"] == pytest.approx(study.best_value, rel=1e-4)
    with pytest.raises(FactoryError, match="other data or settings"):
        factory.tune(small_dataset, tmp_path, trials=3, epochs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "papr"}, "`network=`.*Did you mean 'paper'"),
        ({"batch": 0}, "`batch=`"),
        ({"noise": float("nan")}, "`noise=`"),
        ({"epochs": 2.5}, "`epochs=`"),
        ({"epochs": np.array([1, 2])}, "`epochs=`"),
        ({"epoch": 2}, "Did you mean 'epochs'"),
        ({"for_new_cells": "yes"}, "`for_new_cells=`"),
        ({"for_new_cells": True}, "needs 10 cells or more"),
        ({"for_recordings": "yes"}, "`for_recordings=`"),
        ({"hold_out": 3}, "`hold_out=`"),
        ({"hold_out": ["nobody"]}, "no dataset has 'nobody'"),
        ({"signal": "voltag"}, "Did you mean 'voltage'"),
    ],
)
def test_bad_settings_are_named(small_dataset, tmp_path, options, message):
    with pytest.raises(FactoryError, match=message):
        factory.train(small_dataset, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_damaged_or_later_run_is_refused(small_dataset, tmp_path):
    run = factory.train(small_dataset, tmp_path, **QUICK)
    weights_path(run, 0).write_bytes(b"PK")
    with pytest.raises(FactoryError, match=r"network-0\.npz is missing or damaged"):
        factory.predict(run, small_dataset)
    keys = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(keys | {"training_rows": "many"}))
    with pytest.raises(FactoryError, match=r"run\.json is damaged \(.* training_rows\)"):
        factory.evaluate(run)
    (run / "run.json").write_text(json.dumps(keys | {"format_version": 99}))
    with pytest.raises(FactoryError, match="later release"):
        factory.evaluate(run)


def test_several_ranks_without_horovod_are_refused(small_dataset, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "horovod.tensorflow", None)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    with pytest.raises(FactoryError, match="Horovod is not installed"):
        factory.train(small_dataset, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_an_imported_dataset_trains_and_is_evaluated_without_a_model(coarse_dataset, tmp_path):
    theirs = factory.export_dataset(coarse_dataset, tmp_path / "theirs.h5")
    imported = factory.import_dataset(theirs, tmp_path / "data")
    metrics = evaluate_run(factory.train(imported.folder, tmp_path / "run", **LEARNING)).metrics
    assert max(shares_of_guessing(metrics)) < 0.5
    assert "no recipe" in metrics["resimulation"]["reason"]


def test_threads_that_read_ahead_for_a_gpu_give_the_same_batches(coarse_dataset, monkeypatch):
    monkeypatch.setattr("factory.learn.examples.BUFFER_VALUES", 2**15)
    settings, epochs = TrainingSettings(noise=1), []
    with ExitStack() as stack:
        data = open_training_data([coarse_dataset], settings, stack)
        feed, _ = encode(data, data.fit_encoder(), TrainingRanks(alone=True))
        for cores in (0, 3):
            monkeypatch.setattr(TrainingRanks, "spare_cores", cores)
            epochs.append([np.hstack(batch) for batch in feed.epoch(16, [0], 3)])
    assert len(epochs[0]) == feed.steps(16) - 3 > 20
    np.testing.assert_array_equal(*epochs)
