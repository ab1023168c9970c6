"""Leaving no orphan behind when a parent is killed in the middle of its child's long call.

The parent holds one end of a pipe. The kernel closes it as the parent dies, and sends SIGIO to the
child at the other end. That takes no thread, which a fork would lose, and does not need the GIL.
"""

import ctypes
import fcntl
import os
import signal
from multiprocessing.connection import Connection, Pipe
from weakref import WeakSet

_parents_ends = WeakSet[Connection]()
_libc = ctypes.CDLL(None)


def new_lifeline() -> tuple[Connection, Connection]:
    """Return the child's end and the parent's end. No fork keeps a parent's end open."""
    childs_end, parents_end = Pipe(duplex=False)
    _parents_ends.add(parents_end)
    return childs_end, parents_end


def die_with_parent(childs_end: int) -> None:
    """End this process as soon as the parent's end of the lifeline closes."""
    _libc.signal(signal.SIGIO, _libc._exit)  # a handler in Python would wait for the call to end
    fcntl.fcntl(childs_end, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(childs_end, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
    try:
        os.read(childs_end, 1)
    except BlockingIOError:
        return
    os._exit(1)  # the parent has died already


def _close_parents_ends() -> None:
    for end in _parents_ends:
        end.close()


os.register_at_fork(after_in_child=_close_parents_ends)
