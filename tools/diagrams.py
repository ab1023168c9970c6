"""Draw the manual's diagrams: python tools/diagrams.py docs/pictures"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from pictures.images import from_figure, save

Point = tuple[float, float]
BLUE, ORANGE, GREY = "#dbe9f6", "#fde3c8", "#eeeeee"


def canvas(width: float, height: float) -> tuple[Figure, Axes]:
    """Return a figure, and axes that fill it and whose coordinates are inches."""
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    return figure, axes


def box(axes: Axes, place: Point, text: str, colour: str, shape: str = "round") -> None:
    frame = {"boxstyle": f"{shape},pad=0.5", "facecolor": colour, "edgecolor": "grey"}
    axes.text(*place, text, ha="center", va="center", bbox=frame)


def arrow(axes: Axes, start: Point, end: Point, gap: float = 0) -> None:
    style = {"arrowstyle": "-|>", "color": "black", "shrinkA": gap, "shrinkB": gap}
    axes.annotate("", end, start, arrowprops=style)


def lanes() -> Figure:
    figure, axes = canvas(8, 2.5)
    width, height, left = 0.75, 0.45, 1.6
    nodes = {"soma": 1.5, "dendrite 1": 0.85, "dendrite 2": 0.2}
    for lane in range(8):
        x = left + lane * width
        axes.text(x + width / 2, 2.1, f"row {lane}", ha="center")
        for y in nodes.values():
            colour = ORANGE if lane == 2 else BLUE
            axes.add_patch(Rectangle((x, y), width, height, facecolor=colour, edgecolor="grey"))
            axes.text(x + width / 2, y + height / 2, f"$V_{lane}$", ha="center", va="center")
    for name, y in nodes.items():
        axes.text(left - 0.15, y + height / 2, name, ha="right", va="center")
    return figure


def translator() -> Figure:
    figure, axes = canvas(9, 2.7)
    box(axes, (0.95, 2.0), "The cell, as\nNEURON built it", GREY)
    box(axes, (0.95, 0.7), ".mod files,\nrun on symbols", GREY)
    box(axes, (3.1, 1.35), "One graph of\nexpressions for\neach membrane", BLUE)
    arrow(axes, (1.65, 1.95), (2.4, 1.55))
    arrow(axes, (1.65, 0.75), (2.4, 1.15))
    stages = {2.25: "Fixed values:\nonce for each run", 1.35: "Functions of V:\na table"}
    stages[0.45] = "States and currents:\nin every step"
    for y, text in stages.items():
        box(axes, (5.5, y), text, BLUE)
        towards_middle = 1.35 + (y - 1.35) / 4
        arrow(axes, (3.8, towards_middle), (4.65, y))
        arrow(axes, (6.35, y), (7.2, towards_middle))
    box(axes, (8, 1.35), "kernel.cpp,\ncompiled with the\nsolver for this CPU", ORANGE)
    return figure


def tree() -> Figure:
    figure, axes = canvas(8, 3)
    parents = [None, 0, 0, 1, 1, 2, 3, 5, 5]
    x = [2, 1.1, 2.9, 0.6, 1.6, 2.9, 0.6, 2.4, 3.4]
    places = np.column_stack([x, 2.35 - 0.68 * np.array([0, 1, 1, 2, 2, 2, 3, 3, 3])])
    for shift, inward in ((0, True), (4, False)):
        title = "1. Fold each node into its parent" if inward else "2. Each node follows its parent"
        axes.text(shift + 2, 2.75, title, ha="center", fontsize=11)
        moved = [(x + shift, y) for x, y in places]
        for node, parent in enumerate(parents):
            box(axes, moved[node], str(node), ORANGE if parent is None else BLUE, "circle")
            if parent is not None:
                start, end = (node, parent) if inward else (parent, node)
                arrow(axes, moved[start], moved[end], gap=11)
    return figure


def containers() -> Figure:
    figure, axes = canvas(9.4, 2.5)
    box(axes, (0.8, 1.25), "BASE:\nDebian or\nUbuntu", GREY)
    box(axes, (2.45, 1.25), "A compiler,\nPython and\nMPICH", BLUE)
    arrow(axes, (1.3, 1.25), (1.9, 1.25))
    targets = {
        "generation": (1.95, "neuro-factory\nand NEURON"),
        "training": (0.55, "The same, with\nTensorFlow\nand Horovod"),
    }
    for target, (y, contents) in targets.items():
        box(axes, (4.3, y), contents, BLUE)
        box(axes, (6.25, y), f"A check:\n{target} on\ntwo MPI ranks", GREY)
        box(axes, (8.4, y), f"dist/{target}.tar", ORANGE)
        arrow(axes, (3, 1.25 + (y - 1.25) / 4), (3.65, y))
        arrow(axes, (4.97, y), (5.6, y))
        arrow(axes, (6.9, y), (7.6, y))
    return figure


if __name__ == "__main__":
    for diagram in (lanes, translator, tree, containers):
        save(from_figure(diagram()), Path(sys.argv[1]) / f"{diagram.__name__}.png")
