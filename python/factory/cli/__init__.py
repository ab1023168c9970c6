"""The commands. Each is a thin call into the Python API.

This file imports almost nothing, so that Ctrl-C is handled before the slow imports begin.
"""

import signal
import sys

# Each unwinds the stack as Ctrl-C does, so that no half-written file or folder is left.
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)
_INTERRUPTED_STATUS = 128 + signal.SIGINT  # as a shell reports it


def _start(only: str | None = None) -> None:
    received = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    try:
        for number in _ENDING_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, interrupt)
        from factory.cli.application import run

        run(only)
    except (KeyboardInterrupt, Exception):
        # A compiled library that is interrupted as it loads raises an error of its own.
        if not received:
            raise
        sys.exit(_INTERRUPTED_STATUS)


def main() -> None:
    _start()


def main_train() -> None:
    _start("train")


def main_generate() -> None:
    _start("generate")
