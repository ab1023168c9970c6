import json
from pathlib import Path

from factory.doctor import examine
from harness import run


def test_each_part_is_tried_and_a_wrong_launcher_is_a_fault(tmp_path, monkeypatch):
    monkeypatch.setattr("factory.doctor.find_spec", lambda name: None)  # TensorFlow is slow to load
    checks = {check.name: check for check in examine(tmp_path)}
    results = {name: check.result for name, check in checks.items()}
    assert Path(checks["MPI library"].detail).is_file()
    assert [results[name] for name in ("Compiler", "NEURON", "Vector engine", "MPI")] == ["ok"] * 4
    assert (results["File system"], results["Horovod"]) == ("ok", "limited")
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    result = run("doctor", "--json")
    assert result.returncode == 1 and "--mpi=pmi2" in json.loads(result.stdout)[0]["detail"]


def test_a_missing_compiler_is_a_fault(tmp_path, monkeypatch):
    for slow in ("_engines", "_mpi"):
        monkeypatch.setattr(f"factory.doctor.{slow}", lambda *_: [])
    monkeypatch.setattr("factory.doctor.find_spec", lambda name: None)
    monkeypatch.setenv("CXX", "no-such-compiler")
    compiler = examine(tmp_path)[0]
    assert compiler.result == "limited" and "CXX names none that exists" in compiler.detail
    monkeypatch.setenv("PATH", str(tmp_path))
    compiler = examine(tmp_path)[0]
    assert compiler.result == "FAULT" and "install one, or set CXX" in compiler.detail
