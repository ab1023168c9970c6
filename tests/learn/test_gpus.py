"""How the GPUs are set up, against a stand-in for TensorFlow's configuration."""

import factory
import pytest
from factory.learn import load_tensorflow
from factory.learn.machine import Machine


class FakeGpus:
    def __init__(self):
        self.visible, self.growing, self.is_set_up = ["a", "b", "c"], [], False

    def set_memory_growth(self, gpu, enable):
        self._check()
        self.growing += [gpu] * enable

    def set_visible_devices(self, gpu, kind):
        self._check()
        self.visible = [gpu]

    def _check(self):
        if self.is_set_up:
            raise RuntimeError("Physical devices cannot be modified after being initialized")


@pytest.fixture
def gpus(monkeypatch):
    load_tensorflow()
    from tensorflow import config

    fake = FakeGpus()
    monkeypatch.setattr(config, "list_physical_devices", lambda kind: ["a", "b", "c"])
    monkeypatch.setattr(config, "get_visible_devices", lambda kind: fake.visible)
    monkeypatch.setattr(config, "set_visible_devices", fake.set_visible_devices)
    monkeypatch.setattr(config.experimental, "set_memory_growth", fake.set_memory_growth)
    monkeypatch.delenv("SLURM_LOCALID", raising=False)
    return fake


@pytest.mark.parametrize("load", [load_tensorflow, Machine().tensorflow])
def test_the_memory_of_every_gpu_grows_as_it_is_needed(gpus, load):
    load()
    assert gpus.growing == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("variables", "is_set_up", "visible"),
    [
        ({}, False, ["a", "b", "c"]),
        ({"SLURM_LOCALID": "1"}, False, ["b"]),
        ({"SLURM_LOCALID": "1", "MPI_LOCALRANKID": "0"}, False, ["a"]),
        ({"OMPI_COMM_WORLD_LOCAL_RANK": "2"}, False, ["c"]),
        ({"HOROVOD_LOCAL_RANK": "4"}, False, ["b"]),
        ({"SLURM_LOCALID": "1"}, True, ["a", "b", "c"]),
    ],
)
def test_a_task_of_a_search_takes_the_gpu_of_its_local_rank(
    gpus, small_dataset, tmp_path, monkeypatch, variables, is_set_up, visible
):
    def stop(_):
        raise KeyboardInterrupt

    gpus.is_set_up = is_set_up
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("factory.learn.training.data.TrainingData.fit_encoder", stop)
    with pytest.raises(KeyboardInterrupt):
        factory.tune(small_dataset, tmp_path)
    assert gpus.visible == visible
    assert gpus.growing == ([] if is_set_up else ["a", "b", "c"])
