"""Images from figures, reports and terminals, and the small files that the manual keeps of them."""

import base64
import io
import re
import sys
import textwrap
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from pictures.commands import COLUMNS

PALETTES = 48, 24, 12  # The first takes a third of the bytes, with no loss that can be seen.
MOST_BYTES = 40_000
FONT_PX, LINE_PX, MARGIN_PX = 16, 21, 14


def save(image: Image.Image, path: Path) -> None:
    """Write a PNG file with the first palette that makes it small enough, or else the last."""
    for colours in PALETTES:
        # The default method gives its colours to the large areas, and thin lines lose theirs.
        quantised = image.convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=1)
        quantised.save(path, optimize=True)
        if path.stat().st_size <= MOST_BYTES:
            break


def from_figure(figure: Figure, inches: tuple[float, float] | None = None) -> Image.Image:
    """Render a figure, at another size if `inches` gives its width and height."""
    if inches:
        figure.set_size_inches(inches)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(png := io.BytesIO(), dpi=110)
    return Image.open(png)


def from_report(report: str, heading: str) -> Image.Image:
    """Return the picture that an HTML report has under a heading."""
    found = re.findall(r'base64,([^"]+)" alt="([^"]+)"', Path(report).read_text())
    return Image.open(io.BytesIO(base64.b64decode({alt: png for png, alt in found}[heading])))


def from_terminal(shown: str) -> Image.Image:
    """Render commands in bold above what they printed, without this machine's folders."""
    private = {Path.cwd(): "FOLDER", sys.prefix: ".venv", Path.home(): "~"}
    for folder, stand_in in private.items():
        shown = shown.replace(str(folder), stand_in)
    # A progress bar leaves empty lines behind. One is kept before each command.
    shown = re.sub("\n+", "\n", shown).replace("\n$ ", "\n\n$ ")
    plain, bold = (_monospace(weight) for weight in ("normal", "bold"))
    lines = [
        (part, line.startswith("$ "))
        for line in shown.rstrip().splitlines()
        for part in textwrap.wrap(line, COLUMNS, break_on_hyphens=False) or [""]
    ]
    size = round(plain.getlength("m" * COLUMNS)), LINE_PX * len(lines)
    image = Image.new("RGB", (size[0] + 2 * MARGIN_PX, size[1] + 2 * MARGIN_PX), "#f4f5f7")
    for number, (text, is_command) in enumerate(lines):
        colour, font = ("#17548a", bold) if is_command else ("black", plain)
        ImageDraw.Draw(image).text((MARGIN_PX, MARGIN_PX + LINE_PX * number), text, colour, font)
    return image


def _monospace(weight: str) -> ImageFont.FreeTypeFont:
    wanted = font_manager.FontProperties(
        family="DejaVu Sans Mono", weight=weight
    )  # Matplotlib has it.
    return ImageFont.truetype(font_manager.findfont(wanted), FONT_PX)
