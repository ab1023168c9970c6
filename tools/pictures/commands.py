"""Shell commands that run once in the working folder, which keeps what they printed."""

import hashlib
import os
import pty
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
COLUMNS = 104
# A dumb terminal gets tables that are cut to its width, but no colours and no progress bars.
TERMINAL = {"TERM": "dumb", "COLUMNS": str(COLUMNS), "LINES": "50"}


def run(*commands: str) -> str:
    """Run each command that has not yet succeeded here, and return what a terminal showed."""
    shown = ""
    for command in commands:
        kept = Path("printed", hashlib.sha256(command.encode()).hexdigest()[:16])
        if not kept.exists():
            print(f"$ {command}", flush=True)
            kept.parent.mkdir(exist_ok=True)
            kept.write_text(_run_in_terminal(command))
        shown += f"$ {command}\n{kept.read_text()}"
    return shown


def bring(folder: str) -> None:
    """Copy a folder of the repository to where the manual's commands expect it."""
    if not Path(folder).exists():
        shutil.copytree(REPOSITORY / folder, folder)


def _run_in_terminal(command: str) -> str:
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        command, shell=True, env=os.environ | TERMINAL,
        stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal,
    )  # fmt: skip
    os.close(terminal)
    printed = b""
    with suppress(OSError):  # Linux reports the end of a terminal's output as an error.
        while block := os.read(screen, 4096):
            printed += block
    os.close(screen)
    text = printed.decode().replace("\r\n", "\n")
    if process.wait():
        raise SystemExit(f"{text}\n`{command}` ended with status {process.returncode}.")
    return text
