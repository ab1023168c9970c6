"""A picture for each how-to page, of what its command gives. Each function is named for its page.

The page on fitting shows the tutorial's fit, and the page on containers has a diagram.
"""

import re
from pathlib import Path
from typing import Any

import factory
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, ImageOps

from pictures.commands import REPOSITORY, bring, run
from pictures.images import from_figure, from_report, from_terminal

GENERATE = "factory-generate hh-7 -n 12000 -o data"
TRAIN = "factory train data -o run --network posterior --for-simulations --epochs 20"
OWN_RECIPE = "examples/own-model/recipe.toml"
PYRAMID, INTERNEURON = "cells/L5_UTPC_cADpyr232_1", "cells/L5_NGC_bNAC219_1"
FIRING_ROW = 8  # The prior of `bbp` is so wide that many rows go into depolarisation block.


def installing() -> Image.Image:
    return from_terminal(run("factory doctor"))


def generating() -> Image.Image:
    run(GENERATE)
    with factory.Dataset("data") as dataset:
        return from_figure(dataset.plot(), (10, 6))


def clusters() -> Image.Image:
    shown = run(
        "factory-generate hh-7 -n 100000000 -o large --dry-run",
        "mpiexec -n 2 factory-generate hh-7 -n 2000 -o small",
    )
    return from_terminal(shown)


def releases() -> Image.Image:
    run(GENERATE)
    shown = run(
        "factory release data -o hh7-v1 --licence CC-BY-4.0",
        "cd hh7-v1 && sha256sum -c SHA256SUMS",
    )
    return from_terminal(shown)


def inference() -> Image.Image:
    run(GENERATE, TRAIN, "factory simulate hh-7 -o trace.csv")
    run("factory predict run trace.csv --pairs pairs.png")
    return ImageOps.contain(Image.open("pairs.png"), (860, 860), Image.Resampling.BOX)


def notebooks() -> Image.Image:
    run(GENERATE, TRAIN)
    with factory.Simulator("hh-7") as simulator:
        traces = simulator(simulator.sample(20, seed=1))  # The training rows have the seed 0.
    return from_figure(factory.load_run("run").predict(traces).plot(), (10, 4.4))


def planning() -> Image.Image:
    return from_figure(factory.sensitivity("hh-10", noise=0.5).plot(), (11, 3.4))


def own_model() -> Image.Image:
    bring("examples/own-model")
    run(
        f"factory simulate {OWN_RECIPE} --param amplitude=4 --param tau_decay=15 -o psp.csv",
        f"factory fit psp.csv --recipe {OWN_RECIPE} -o psp-fit",
    )
    return from_report("psp-fit/report.html", "The recording and the model")


def other_peoples_code() -> Image.Image:
    bring("examples/own-model")
    run(f"factory-generate {OWN_RECIPE} -n 3000 -o their-data")
    run("factory train their-data -o their-run --epochs 20")
    # With an empty cache, the model is as unknown as a stranger's.
    shown = run(
        "FACTORY_CACHE=empty factory evaluate their-run > errors.txt",
        "FACTORY_CACHE=empty factory verify their-data --resimulate 1",
    )
    return from_terminal(shown)


def published_models() -> Image.Image:
    bring(INTERNEURON)
    run(
        f"factory recipes --from {INTERNEURON} > mine.toml",
        "factory-generate mine.toml -n 32 -o published",
    )
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots()
    for row in range(3):
        _draw_row(axes, "published", row, label=f"row {row}")
    axes.legend(loc="upper left", frameon=False)
    return from_figure(figure)


def reduced_cells() -> Image.Image:
    bring(PYRAMID)
    run(
        f"factory-generate bbp -n 16 -o whole --set cell.path={PYRAMID}",
        f"factory-generate bbp -n 16 -o reduced --set cell.path={PYRAMID} --set cell.reduce=0.3",
    )
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots()
    _draw_row(axes, "whole", FIRING_ROW, label="whole cell", color="black", linewidth=1.6)
    _draw_row(axes, "reduced", FIRING_ROW, label="reduced cell", color="tab:orange")
    axes.legend(loc="upper right", frameon=False)
    return from_figure(figure)


def synapses() -> Image.Image:
    Path("synapses.toml").write_text(_first_recipe_of("synapses"))
    run("factory simulate synapses.toml -o synapses.png")
    return Image.open("synapses.png")


def extracellular() -> Image.Image:
    bring(PYRAMID)
    run(
        f"factory simulate bbp -o contacts.png --set cell.path={PYRAMID} --set duration=50 "
        """--set 'stimulus={kind="step", amplitude=0.6, start=5}' """
        "--set 'record.contacts=[[0, 25, 0], [60, -20, 10]]' --set record.contact_radius=10"
    )
    return Image.open("contacts.png")


def voltage_clamp() -> Image.Image:
    run("factory simulate voltage-clamp -o steps.png")
    return Image.open("steps.png")


def networks() -> Image.Image:
    figure = factory.simulate("brunel", {"g": 7, "eta": 4})["lfp"].plot()
    figure.axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    return from_figure(figure, (9, 6))


def column() -> Image.Image:
    run("factory column -o column --set duration=3200 --rates none")
    by_layer = from_report("column/report.html", "By layer")
    return by_layer.crop((0, 0, by_layer.width, by_layer.height // 2))  # This is its upper row.


def wiring() -> Image.Image:
    run(
        "factory-generate wiring -n 1 -o wiring-data --set imaging.snr=40",
        "factory connections wiring-data -o scores.csv --report wiring.html",
    )
    return from_report("wiring.html", "The signal and the scores")


PICTURES = [
    installing, generating, clusters, releases, inference, notebooks, planning, own_model,
    other_peoples_code, published_models, reduced_cells, synapses, extracellular, voltage_clamp,
    networks, column, wiring,
]  # fmt: skip


def _draw_row(axes: Axes, folder: str, row: int, **style: Any) -> None:
    with factory.Dataset(folder) as dataset:
        time_ms, voltage_mv = dataset.signals["voltage"].time_ms, dataset[row]["voltage"][0]
    axes.plot(time_ms, voltage_mv, **{"linewidth": 0.9} | style)
    axes.set(xlabel="time (ms)", ylabel="voltage (mV)")


def _first_recipe_of(page: str) -> str:
    text = (REPOSITORY / "docs/how-to" / f"{page}.md").read_text()
    return re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[0]
