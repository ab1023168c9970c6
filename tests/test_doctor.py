import json

from conftest import run
from factory.doctor import examine


def test_each_part_is_tried_and_a_wrong_launcher_is_a_fault(tmp_path, monkeypatch):
    monkeypatch.setattr("factory.doctor.find_spec", lambda name: None)  # TensorFlow is slow to load
    results = {check.name: check.result for check in examine(tmp_path)}
    assert [results[name] for name in ("Compiler", "NEURON", "Vector engine", "MPI")] == ["ok"] * 4
    assert (results["File system"], results["Horovod"]) == ("ok", "limited")
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    result = run("doctor", "--json")
    assert result.returncode == 1 and "--mpi=pmi2" in json.loads(result.stdout)[0]["detail"]


def test_a_missing_compiler_is_a_fault(tmp_path, monkeypatch):
    monkeypatch.setattr("factory.doctor.find_spec", lambda name: None)
    monkeypatch.setenv("CXX", "no-such-compiler")
    compiler = examine(tmp_path)[0]
    assert compiler.result == "FAULT" and "install one, or set CXX" in compiler.detail
