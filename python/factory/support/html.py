"""One HTML file that holds its own images. All text in it is escaped."""

from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from factory.support.figures import as_data_url
from factory.support.files import replacing


@dataclass(frozen=True)
class Section:
    heading: str
    text: str
    figure: Figure | None = None
    table: list[list[str]] | None = None  # the first row is the header
    is_folded: bool = False  # only the heading shows, until it is clicked


def write_report(path: Path, title: str, sections: list[Section]) -> None:
    environment = Environment(
        loader=PackageLoader("factory.support"), autoescape=True, trim_blocks=True
    )
    environment.filters["as_data_url"] = as_data_url
    page = environment.get_template("report.html").render(title=title, sections=sections)
    with replacing(path) as partial:
        partial.write_text(page, "utf-8")
