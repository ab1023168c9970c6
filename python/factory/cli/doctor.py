import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from factory.cli.options import Json, print_table


def doctor(
    folder: Annotated[Path, Argument(help="Where datasets will be written.")] = Path(),
    as_json: Json = False,
) -> None:
    """Say what this machine or container can do, and what to fix. Run it under srun too."""
    from factory.doctor import FAULT, examine

    checks = examine(folder)
    if checks and as_json:
        print(json.dumps([asdict(check) for check in checks], indent=1))
    elif checks:
        print_table(["Check", "Result", ""], [(c.name, c.result, c.detail) for c in checks])
    if any(check.result == FAULT for check in checks):
        raise Exit(1)
