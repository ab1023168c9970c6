"""What every plot shares: its look, a grid of panels, and the ways to save it."""

import base64
import io
import math
import threading
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import NullLocator

from factory.support.files import replacing
from factory.support.outputs import plot_signature

BLUE, ORANGE, GREY = "#1f6fb2", "#d9700f", "#8a8a8a"
MOST_PANELS = 40

_NARROW_RATIO = 100  # a log axis that spans less may have no power of ten to label
_RENDERING = threading.Lock()  # rcParams are shared by all threads


class Picture(Figure):
    """A figure that a notebook shows, whether or not it has imported pyplot."""

    def _repr_png_(self) -> bytes:
        return _as_png(self)


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, each of `size` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Picture((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [tidy(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def mark_log_axis(axis: Axis, low: float, high: float) -> None:
    """Label a narrow log axis, on which Matplotlib's labels of minor ticks would overlap."""
    if high < _NARROW_RATIO * low:
        ticks = [low, math.sqrt(low * high), high]
        axis.set_ticks(ticks, [f"{float(f'{tick:.3g}'):g}" for tick in ticks])
        axis.set_minor_locator(NullLocator())


def label(name: str, units: str = "") -> str:
    """Escape a user's text for an axis. Matplotlib would read dollar signs as mathematics."""
    text = f"{name} ({units})" if units not in ("", "1") else name
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path, command: str) -> None:
    """Write a PNG file, which `outputs.plot(command)` recognises as that command's own."""
    with replacing(path) as partial:
        _render(figure, partial, dpi=120, metadata={"Software": plot_signature(command)})


def _as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    _render(figure, image, dpi=100)
    return image.getvalue()


def _render(figure: Figure, target: Path | io.BytesIO, **options: Any) -> None:
    """Save in the user's style, but without LaTeX, which may be absent and fails on units."""
    for text in figure.findobj(Text):
        text.set_usetex(False)
    with _RENDERING, rc_context({"text.usetex": False, "savefig.transparent": False}):
        figure.savefig(target, format="png", **options)


def as_data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(_as_png(figure)).decode()
