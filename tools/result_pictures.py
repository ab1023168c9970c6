"""Draw the manual's pictures of results: all of them, or those that are named.

    make cells recordings
    python tools/result_pictures.py SCRATCH [planning own-model ...]

The manual's commands run in the folder SCRATCH, and the pictures go to docs/pictures. A command
that has succeeded there is not run again, so an interrupted call resumes. After a change to the
package, take an empty folder. The diagrams are drawn by tools/diagrams.py.
"""

import argparse
from contextlib import chdir
from pathlib import Path

from pictures import how_to, tutorials
from pictures.commands import REPOSITORY
from pictures.images import save

PICTURES = {draw.__name__.replace("_", "-"): draw for draw in tutorials.PICTURES + how_to.PICTURES}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("names", nargs="*", default=list(PICTURES))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PICTURES):
        parser.error(f"There is no picture {min(unknown)}. Choose from {', '.join(PICTURES)}.")
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    with chdir(arguments.scratch):
        for name in arguments.names:
            save(PICTURES[name](), REPOSITORY / "docs/pictures" / f"{name}.png")


if __name__ == "__main__":
    main()
