#!/usr/bin/env python3
"""Stands in for `apptainer exec` and `shifter`, by the name that it is called under.

An image is a JSON file of its "variables" and its "folders". As the real ones do, it passes on the
host's variables but for PATH and LD_LIBRARY_PATH, puts the image's own over those, makes the image
read-only, and runs the command as it is given: there is no entry point. Needs root.
"""

import json
import os
import sys
from pathlib import Path

READ_ONLY = """while [ "$1" != -- ]; do
  mount --bind "$1" "$1" && mount -o remount,ro,bind "$1" || exit; shift
done; shift; cd "$PWD" && exec "$@"
"""

runtime, words = Path(sys.argv[0]).name, sys.argv[1:]
print(runtime, *words, file=sys.stderr, flush=True)
if runtime == "apptainer":
    assert words.pop(0) == "exec"
    while words[0].startswith("-"):
        del words[: 2 if words[0] == "--bind" else 1]
    image = words.pop(0)
else:
    flags = []
    while words[0].startswith("-"):
        flags.append(words.pop(0))
    (image,) = (flag.removeprefix("--image=") for flag in flags if flag.startswith("--image="))

described = json.loads(Path(image).read_text())
variables = {k: v for k, v in os.environ.items() if k not in ("PATH", "LD_LIBRARY_PATH")}
variables |= described["variables"]
if runtime == "apptainer":
    for name in [name for name in variables if name.startswith("APPTAINERENV_")]:
        variables[name.removeprefix("APPTAINERENV_")] = variables.pop(name)
launch = ["unshare", "--mount", "sh", "-c", READ_ONLY, runtime, *described["folders"], "--", *words]
os.execvpe("unshare", launch, variables)
