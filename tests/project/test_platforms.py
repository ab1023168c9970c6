"""The package assumes nothing that Linux has and macOS lacks."""

import ctypes
import platform
import re
import runpy
import shutil
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from factory import _core
from factory.engines.vector import compiling
from factory.parallel.child import Child
from factory.support import file_watch, memory
from factory.support.openings import log
from harness import ROOT

ONLY_LINUX = re.compile(
    r"[\"'](/proc|/sys|/dev/shm)\b|prctl|pidfd|memfd|eventfd|fadvise|fallocate|fdatasync|pipe2"
    r"|O_TMPFILE|O_DIRECT\b|O_NOATIME|O_PATH\b|RUSAGE_THREAD|ru_maxrss|prlimit|SIGRTM|sigtimedwait"
    r"|sigwaitinfo|epoll|[gs]etxattr|sched_[gs]etaffinity|LD_PRELOAD|-march=|libc\.so|<malloc\.h>"
    r"|MADV_HUGEPAGE|MAP_POPULATE|target_clones|immintrin"
)
# Each of these files asks first whether the system has what it uses.
GUARDED = {
    "support/linux.py": {'"/proc', '"/sys'},
    "support/openings/log.py": {"LD_PRELOAD"},
    "parallel/launch.py": {"sched_getaffinity"},
    "engines/vector/compiling.py": {"-march="},
    "spiking/pages.hpp": {"MADV_HUGEPAGE"},
    "simd/dispatch.hpp": {"target_clones"},
    "simd/lanes.hpp": {"immintrin"},
}
# A compiler that, like Apple's before version 15, refuses to look for the CPU's own instructions.
NO_NATIVE = """#!/bin/sh
case "$*" in *=native*) echo "error: unsupported" >&2; exit 1;; esac
exec c++ "$@"
"""
SEVEN = 'extern "C" __attribute__((visibility("default"))) int seven() { return 7; }'
OPENS_THREE_FILES = """
import ctypes, os, sys
sys.path.insert(0, home := os.path.dirname(__file__))
open(home + "/k.txt"), ctypes.CDLL(home + "/own.dylib")
import _core
"""


def test_what_only_linux_has_stays_where_it_is_guarded():
    found = {}
    for top, pattern in (ROOT / "python/factory", "*.py"), (ROOT / "cpp", "*.?pp"):
        for path in top.rglob(pattern):
            if words := {match[0] for match in ONLY_LINUX.finditer(path.read_text())}:
                found[str(path.relative_to(top))] = words
    assert found == GUARDED


def test_no_two_files_differ_only_in_case():
    folders = "python", "cpp", "examples", "docs", "tests"
    paths = [str(path).lower() for folder in folders for path in (ROOT / folder).rglob("*")]
    assert len(set(paths)) == len(paths)


@pytest.mark.parametrize(("machine", "flag"), [("x86_64", "-march"), ("arm64", "-mcpu")])
def test_the_flag_for_the_cpu_is_that_of_its_kind(monkeypatch, machine, flag):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(compiling, "_machine_kind", lambda command: "")
    assert [word for word in compiling._command() if "native" in word] == [f"{flag}=native"]


def test_a_compiler_that_knows_no_such_flag_compiles_without(tmp_path, monkeypatch):
    (script := tmp_path / "older").write_text(NO_NATIVE)
    script.chmod(0o755)
    monkeypatch.setenv("CXX", str(script))
    monkeypatch.setenv("FACTORY_CACHE", str(tmp_path))
    assert ctypes.CDLL(compiling.compile_kernel(SEVEN)).seven() == 7


def test_a_jobs_limit_counts_where_it_is_below_the_free_memory(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_memory_limits", lambda: [2**62, 1000])
    assert memory.available_bytes() == 1000
    monkeypatch.setattr(memory, "cgroup_memory_limits", list)
    assert 1000 < memory.available_bytes() < psutil.virtual_memory().total


def test_on_macos_python_reports_the_files_and_libraries_that_it_opens(tmp_path, monkeypatch):
    (tmp_path / "k.txt").write_text("1")
    shutil.copy(compiling.compile_kernel(SEVEN), tmp_path / "own.dylib")
    shutil.copy(_core.__file__, tmp_path / "_core.so")
    (tmp_path / "own.py").write_text(OPENS_THREE_FILES)
    monkeypatch.setattr(log, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(file_watch, "mapped_files", lambda pid: set())
    with closing(file_watch.FileWatch(tmp_path)) as watch:
        with watch.watching(), closing(Child("It", runpy.run_path, str(tmp_path / "own.py"))) as it:
            it.call("__len__")
        assert watch.sees_only_python
        assert {path.name for path in watch.take().read} == {
            "own.py",
            "k.txt",
            "own.dylib",
            "_core.so",
        }
