"""A release's README: what it holds, how it was made, and how to read it."""

import re
from pathlib import Path

from jinja2 import Environment, PackageLoader
from rich.filesize import decimal

from factory.dataset.index import Header
from factory.dataset.layout import Shard
from factory.dataset.reader import Dataset


def _as_text(value: object) -> str:
    """Escape a value, so that no name or description can be read as Markdown or HTML."""
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    return re.sub(r"[\\`*\[\]<>|&#!$~]|(?<!\w)_|_(?!\w)", r"\\\g<0>", text)


def write_card(folder: Path, header: Header, shards: list[Shard], source: Dataset) -> None:
    """Write the README and its plot, which is of `source` so that it shows rejected rows too."""
    # Matplotlib takes a second to load, which only the rank that draws need wait for.
    from factory.support import figures

    figures.save(source.plot(), folder / "overview.png", "release")
    environment = Environment(
        loader=PackageLoader("factory.release"), finalize=_as_text, trim_blocks=True
    )
    text = environment.get_template("card.md").render(
        header=header,
        design=header.design,
        facts=header.release,
        made=len(source),
        shards=len(shards),
        size=decimal(sum((folder / shard.name).stat().st_size for shard in shards)),
        count="{:,}".format,
    )
    (folder / "README.md").write_text(text + "\n", "utf-8")
