import os
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory.learn.run import read_run
from harness import BIN, ROOT, need
from horovod_step import weights_through_training


def launch(*arguments):
    need((BIN / "horovodrun").exists(), "Horovod is not built; `make horovod` builds it")
    launcher = [BIN / "horovodrun", "-np", "2", "--gloo", "--network-interface", "lo"]
    paths = filter(None, [str(ROOT / "tests/loopback"), os.getenv("PYTHONPATH")])
    result = subprocess.run(
        [*launcher, sys.executable, *arguments],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr


@pytest.fixture(scope="module")
def launched(small_dataset, tmp_path_factory):
    """One launch serves both tests, as each rank takes long to load TensorFlow."""
    folder = tmp_path_factory.mktemp("horovod")
    data = factory.generate_dataset("hh-7", 20, folder / "data", audit=0)
    while len(data.accepted("train")) % 2 == 0:
        data = factory.generate_dataset("hh-7", len(data) + 1, data.folder, audit=0)
    flags = f"--batch={len(data.accepted('train')) // 2}", "--epochs=2", "--width=8"
    flags += ("--architecture=posterior",)
    training = ROOT / "train.py", data.folder, "-o", folder / "run", *flags
    launch(ROOT / "tests/horovod_step.py", small_dataset, folder, *training)
    return folder


def test_two_ranks_take_the_step_of_one_process_on_the_joined_batch(small_dataset, launched):
    first, second = (np.load(launched / f"{rank}.npy") for rank in range(2))
    np.testing.assert_array_equal(first, second)  # at the start, after a step and after an epoch
    start, stepped, _ = weights_through_training(small_dataset)[1]
    assert np.abs(stepped - start).max() > 0.009
    np.testing.assert_allclose(first[1], stepped, atol=1e-4)


def test_rows_that_do_not_divide_evenly_do_not_hang(small_dataset, launched):
    """One rank has a row over a whole batch, and the other has no validation rows at all."""
    assert len(read_run(launched / "run").histories[0]) == 2
    assert np.isfinite(factory.predict(launched / "run", small_dataset).estimate).all()
    assert np.isfinite(factory.load_run(launched / "run").sample(small_dataset, 5)).all()


@pytest.mark.slow
def test_two_ranks_train_a_users_own_network(small_dataset, tmp_path):
    flags = "--architecture", ROOT / "examples/own-network/network.py", "--for-simulations"
    launch(ROOT / "train.py", small_dataset, "-o", tmp_path, "--epochs=2", "--batch=16", *flags)
    assert len(read_run(tmp_path).histories[0]) == 2
    assert np.isfinite(factory.predict(tmp_path, small_dataset).estimate).all()
