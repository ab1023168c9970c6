"""The picture of a morphology."""

from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from factory.cells.morphology import APICAL, AXON, Morphology
from factory.support.figures import BLUE, GREY, ORANGE, panels


def plot_morphology(morphology: Morphology) -> Figure:
    figure, axes = panels(2, 2, (6, 6))
    colours = [
        {AXON: GREY, APICAL: ORANGE}.get(branch.type, BLUE) for branch in morphology.branches
    ]
    for panel, plane in zip(axes, ([0, 1], [2, 1]), strict=True):
        paths = [branch.points_um[:, plane] for branch in morphology.branches]
        panel.add_collection(LineCollection(paths, colors=colours, linewidths=0.8))
        x, y = morphology.soma_centre_um[plane]
        panel.add_patch(Circle((x, y), morphology.soma_radius_um, color="black"))
        panel.set(aspect="equal", xlabel=f"{'xyz'[plane[0]]} (µm)", ylabel="y (µm)")
        panel.autoscale()
    figure.suptitle("Dendrites in blue, apical dendrites in orange, axon in grey", fontsize=10)
    return figure
