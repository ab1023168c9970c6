"""The executor: order, errors, each worker's own state, and several ranks."""

import json
import subprocess
import sys
import threading

import pytest
from factory.parallel.executor import Executor
from factory.parallel.stopping import Interrupted, Stop
from harness import BIN, need
from hypothesis import given
from hypothesis import strategies as st


class Counter:
    """A worker's state, which counts its uses and notes when it is closed."""

    memory_bytes = 0.0

    def __init__(self):
        self.uses, self.is_closed = 0, False

    def close(self):
        self.is_closed = True


@given(st.integers(1, 5), st.lists(st.integers(), max_size=20))
def test_results_are_in_the_order_of_the_items(workers, items):
    assert Executor(workers).map(lambda n: n * n, items, "Squares") == [n * n for n in items]


def test_no_item_is_begun_after_an_error():
    begun = []

    def inverse(n):
        begun.append(n)
        return 1 / n

    with pytest.raises(ZeroDivisionError):
        Executor(1).map(inverse, [3, 2, 0, 1])
    assert begun == [3, 2, 0]


def test_of_several_errors_the_first_items_is_raised():
    both_begun = threading.Barrier(2, timeout=60)

    def fail(name):
        both_begun.wait()
        raise KeyError(name)

    with pytest.raises(KeyError, match="first"):
        Executor(2).map(fail, ["first", "second"])


def test_a_request_to_stop_interrupts_the_items_that_are_left():
    stop, done = Stop(), []

    def work(n):
        done.append(n)
        stop.requested = n == 1

    with pytest.raises(Interrupted):
        Executor(1, stop=stop).map(work, range(5))
    assert done == [0, 1]


def test_workers_never_share_a_copy_and_keep_theirs_between_maps():
    original, all_at_work = Counter(), threading.Barrier(3, timeout=60)
    replicas = Executor(3).replicate(original)
    original.is_closed = False

    def use(counter, _):
        counter.uses += 1
        all_at_work.wait()
        return counter

    first, second = replicas.map(use, range(3)), replicas.map(use, range(3))
    assert len(set(first)) == 3 and set(first) == set(second)
    assert [counter.uses for counter in (original, *first)] == [0, 2, 2, 2]
    assert not any(counter.is_closed for counter in first)
    replicas.close()
    assert all(counter.is_closed for counter in first)


def test_there_are_no_more_copies_than_fit_in_memory():
    huge = Counter()
    huge.memory_bytes = 1e18
    replicas = Executor(8).replicate(huge)
    assert len(set(replicas.map(lambda counter, _: counter, range(50)))) == 1
    replicas.close()


@given(st.integers(1, 9), st.integers(0, 500), st.integers(1, 16), st.integers(0, 200))
def test_slices_cover_the_rows_once_in_whole_batches(workers, rows, batch, most):
    slices = Executor(workers).replicate(Counter()).slices(rows, batch, most)
    assert [row for part in slices for row in range(rows)[part]] == list(range(rows))
    sizes = {part.stop - part.start for part in slices}
    assert all(size % batch == 0 and size <= max(most, batch) for size in sizes)


ON_RANKS = """
import json, sys
from factory.parallel.executor import with_executor
from factory.support.errors import FactoryError
from mpi4py import MPI

class Scale:
    memory_bytes = 0.0
    def __init__(self, factor): self.factor = factor
    def close(self): pass

def scaled(scale, n):
    return scale.factor * n, MPI.COMM_WORLD.rank

def refuse_odd(n):
    if n % 2:
        raise FactoryError(f"{n} on rank {MPI.COMM_WORLD.rank}")

def lead(executor):
    ten, hundred = executor.replicate(Scale(10)), executor.replicate(Scale(100))
    try:
        executor.map(refuse_odd, range(4))
    except FactoryError as error:
        return [ten.map(scaled, range(4)), hundred.map(scaled, range(2)), str(error)]

found = with_executor(lead, workers=2, over_mpi=True)
with open(f"{sys.argv[1]}/{MPI.COMM_WORLD.rank}.json", "w") as file:
    json.dump(found, file)
"""


def test_ranks_share_the_items_get_the_state_and_return_their_errors(tmp_path):
    need((BIN / "mpiexec").exists(), "the extra `mpich` is not installed")
    launch = [BIN / "mpiexec", "-n", "2", sys.executable, "-c", ON_RANKS, tmp_path]
    subprocess.run(launch, check=True, stdin=subprocess.DEVNULL, timeout=120)
    expected = [[[0, 0], [10, 1], [20, 0], [30, 1]], [[0, 0], [100, 1]], "1 on rank 1"]
    for rank in range(2):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == expected
