"""The overview of a dataset."""

import numpy as np
from matplotlib.figure import Figure

from factory.dataset.activity_plots import StoredRows, draw_maps, has_maps, shown_part
from factory.models.interface import Status
from factory.support.figures import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    Picture,
    label,
    mark_log_axis,
    tidy,
)

_HISTOGRAM_ROWS = 20_000
_EXAMPLE_ROWS, _EXAMPLE_VALUES = 4, 2**26


def plot_dataset(dataset: StoredRows) -> Figure:
    """Plot a few traces, and where in each prior the rows are accepted."""
    head = slice(_HISTOGRAM_ROWS)
    status, values = dataset.status(head), dataset.parameters(head)
    examples = np.argsort(status, kind="stable")[:_EXAMPLE_ROWS]
    priors = dataset.header.design.parameters[:MOST_PANELS]
    lines = -(-len(priors) // 4)
    heights = [3.2, 2 * lines]  # in inches: the traces, and the priors
    if has_maps(dataset):
        heights.append(7)
    figure = Picture((12, sum(heights)), layout="constrained")
    top, bottom, *maps = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if maps:
        draw_maps(maps[0], dataset)

    signal = dataset.header.design.signals[0]
    examples = examples[: 1 + _EXAMPLE_VALUES // (len(signal.channels) * signal.samples)]
    panel = tidy(top.add_subplot())
    for row, trace in zip(examples, dataset.signal(signal.name, examples), strict=True):
        panel.plot(*shown_part(signal, trace[0]), linewidth=0.7, label=f"row {row}")
    panel.set(
        xlabel="time (ms)", ylabel=label(f"{signal.name} at {signal.channels[0]}", signal.units)
    )
    panel.legend(fontsize=8, frameon=False)

    kinds = {Status.ACCEPTED: BLUE, Status.REJECTED: GREY, Status.FAILED: ORANGE}
    for column, prior in enumerate(priors):
        panel = tidy(bottom.add_subplot(lines, 4, column + 1))
        edges = prior.from_unit(np.linspace(0, 1, 21)).tolist() if prior.low < prior.high else 1
        panel.hist(
            [values[status == kind, column] for kind in kinds], edges, stacked=True,
            color=list(kinds.values()), label=[kind.name.lower() for kind in kinds],
            histtype="stepfilled",  # one outline is drawn much sooner than a bar for each bin
        )  # fmt: skip
        if prior.prior == "log-uniform":
            panel.set_xscale("log")
            mark_log_axis(panel.xaxis, prior.low, prior.high)
        panel.set_xlabel(label(prior.name, prior.units), fontsize=8)
        panel.set_ylabel("rows" if column % 4 == 0 else "", fontsize=8)
    bottom.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False,
        reverse=True,  # stacked outlines are listed from the top down
    )  # fmt: skip
    return figure
