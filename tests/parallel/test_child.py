"""No process outlives the one that started it, and none ends before its time."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest
from factory.parallel.child import Child
from factory.parallel.lifeline import new_lifeline

# The long call holds the GIL. It opens a named pipe first, to say that it has begun, and where.
BUSY = """
import os, re, sys, time
from factory.engines.neuron.fork import in_fork
from factory.parallel.child import Child

class Busy:
    def in_child(self, pipe):
        with open(pipe, "w") as file:
            file.write(str(os.getpid()))
        re.match("(a*)*b", "a" * 100)

    def in_fork(self, pipe):
        in_fork(lambda: self.in_child(pipe), 100)

def main(method, pipe):
    child = Child("It", Busy)
    if os.fork() == 0:  # as a script's own pool of processes would, which may outlive it
        sys.stdin.read()
        os._exit(0)
    child.call(method, pipe)
"""
MANY_CHILDREN = """
import resource, subprocess
from unittest.mock import Mock
from factory.parallel.child import Child
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1024))
subprocess.Popen = Mock()
children = [Child("It", dict) for _ in range(128)]
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("method", ["in_child", "in_fork"])
def test_a_long_call_ends_when_the_parent_is_killed(tmp_path, method):
    (tmp_path / "busy.py").write_text(BUSY)
    os.mkfifo(pipe := tmp_path / "pipe")
    launch = [sys.executable, "-c", f"import busy; busy.main({method!r}, 'pipe')"]
    with subprocess.Popen(launch, cwd=tmp_path, stdin=subprocess.PIPE) as parent:
        busy = psutil.Process(int(pipe.read_text()))
        assert not has_ended(busy)
        parent.kill()
        for _ in range(200):
            if has_ended(busy):
                return
            time.sleep(0.05)
        busy.kill()
        pytest.fail("It outlived its parent.")


def test_a_child_whose_parent_has_died_already_ends_at_once():
    childs_end, parents_end = new_lifeline()
    parents_end.close()
    program = (
        f"import factory.parallel.lifeline as l; l.die_with_parent({childs_end.fileno()}); 1/0"
    )
    launch = [sys.executable, "-c", program]
    result = subprocess.run(launch, pass_fds=[childs_end.fileno()], capture_output=True)
    assert (result.returncode, result.stderr) == (1, b"")


def test_a_child_outlives_the_thread_that_started_it():
    def start():
        child = Child("It", dict, {"a": 1})
        child.call("get", "a")
        return child

    with ThreadPoolExecutor(1) as thread:
        child = thread.submit(start).result()
    time.sleep(0.1)  # the system ends a thread a moment after Python has joined it
    with closing(child):
        assert child.call("get", "a") == 1


def test_a_child_that_is_dropped_closes_its_object(tmp_path):
    child = Child("It", open, tmp_path / "buffered", "w")
    child.call("write", "kept")
    del child
    assert (tmp_path / "buffered").read_text() == "kept"


def test_the_soft_limit_on_open_files_rises_for_many_children():
    subprocess.run([sys.executable, "-c", MANY_CHILDREN], check=True)
