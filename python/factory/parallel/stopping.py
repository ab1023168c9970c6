"""Requests to stop: Ctrl-C, and the signals that a scheduler sends before it kills a job."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
RESUME_STATUS = 75  # EX_TEMPFAIL of sysexits.h: try again


class Interrupted(KeyboardInterrupt):
    """A job stopped when it was asked to. Running it again resumes it."""


class Stop:
    """While entered, a signal only sets `requested`, so that no write is cut short."""

    def __init__(self) -> None:
        self.requested = self._at_once = False
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {n: signal.signal(n, self._on_signal) for n in STOP_SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal raise Interrupted, during work that has nothing to save."""
        self._at_once = True
        try:
            if self.requested:
                raise Interrupted
            yield
        finally:
            self._at_once = False

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold back `at_once` during an exchange between ranks, which must not be cut short."""
        before, self._at_once = self._at_once, False
        try:
            yield
        finally:
            self._at_once = before
        if before and self.requested:
            raise Interrupted

    def _on_signal(self, *_: object) -> None:
        self.requested = True
        if self._at_once:
            self._at_once = False
            raise Interrupted


@contextmanager
def signals_blocked() -> Iterator[None]:
    """Keep the signals from processes started in the block, as Slurm signals all of a job's."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
