"""Where a column's surface potential comes from, as `metrics.json` and `report.html`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from factory.column_study import plots
from factory.column_study.findings import Findings
from factory.column_study.runs import run_study, saved_identity
from factory.engines.registry import check_engine
from factory.generate.own_recipe import load_own_recipe
from factory.generate.single import chosen_values
from factory.models import Overrides, RecipeSource, load_recipe
from factory.models.column.model import column_parameters
from factory.models.column.recipe import ColumnRecipe
from factory.parallel.ranks import Ranks
from factory.recipe.identity import recipe_in
from factory.recipe.stored import names_folder
from factory.support import outputs
from factory.support.arguments import AnyPath, as_path, each, number, whole_number
from factory.support.errors import FactoryError
from factory.support.files import replacing
from factory.support.html import Section, write_report
from factory.support.outputs import check_output

# The peak is the highest of many bands and times, so a z-score of 1 or 2 is common without input.
_CLEAR_Z = 3
_ENOUGH_TRIALS = 10  # fewer leave the baseline's deviation too uncertain to divide by
_TITLE = "The origin of a column's surface potential"
_METRICS = outputs.json_object("a column's metrics", "series", "by_layer", "by_depth", "by_part")
_REPORT = outputs.report("a column's report", _TITLE.replace("'", "&#39;"))


def study_column(
    recipe: RecipeSource,
    folder: AnyPath,
    parameters: Mapping[str, float] | None = None,
    *,
    rates: Sequence[float] | None = None,
    overrides: Overrides = None,
    seed: int = 0,
    engine: str = "auto",
    force: bool = False,
) -> dict[str, Any] | None:
    """Simulate a column, and report which layers and depths its surface potential comes from.

    Under `mpiexec` or `srun`, call it on every rank.

    Args:
        recipe: "column", a TOML file or a dict of recipe keys. Or `folder` itself, to go on with
            the recipe that its study was begun with.
        folder: Where the runs, `metrics.json` and `report.html` are written. A study resumes there.
        parameters: Values by name. The others keep their base value.
        rates: The thalamic rates in Hz, each of which gets a run.
        overrides: Dotted recipe keys and their values.
        seed: The seed of the input spikes. The recipe's `column.seed` fixes the circuit.
        engine: "auto", "vector" or "neuron".
        force: Replace a `metrics.json` or a `report.html` that is not a column's.

    Returns:
        The keys of `metrics.json`; or None, on all ranks but the first.

    Examples:
        >>> small = {"column.fraction": 0.0003, "duration": 200, "stimulus.onset": 100}
        >>> metrics = factory.study_column("column", "study", rates=[35], overrides=small)
        >>> round(sum(metrics["by_layer"]["shares"].values()), 3)
        1.0
    """
    folder, seed = as_path(folder, "folder"), whole_number(seed, "seed")
    rates = None if rates is None else each(number, rates, "rates")

    def read() -> tuple[ColumnRecipe, np.ndarray]:
        check_engine(engine)
        if folder.exists() and not folder.is_dir():
            raise FactoryError(f"{folder} is a file. Give a folder for the study.")
        check_output(folder / "metrics.json", _METRICS, force=force)
        check_output(folder / "report.html", _REPORT, force=force)
        if names_folder(recipe, folder) and (identity := saved_identity(folder)):
            loaded = load_own_recipe(recipe_in(identity), overrides, folder)
        else:
            loaded = load_recipe(recipe, overrides)
        if not isinstance(loaded, ColumnRecipe):
            raise FactoryError(f"{recipe} is not a column. Start from `factory recipes column`.")
        return loaded, chosen_values(column_parameters(loaded), parameters)

    ranks = Ranks()
    found = run_study(*ranks.from_leader(read), rates, folder, seed, engine, ranks)
    if found is None:
        return None
    with replacing(folder / "metrics.json") as path:
        path.write_text(json.dumps(found.metrics, indent=1))
    write_report(folder / "report.html", _TITLE, _sections(found))
    return found.metrics


def comparison(metrics: dict[str, Any]) -> list[list[str]]:
    """Return a table of these metrics beside the published ones, with its header."""
    layers, slices = (metrics[key]["shares"] for key in ("by_layer", "by_depth"))
    rates, series = metrics["baseline_rates_hz"].values(), metrics["series"]
    peaks = ", ".join("{peak_hz:.0f} Hz at {thalamic_rate_hz:g}".format(**run) for run in series)
    deep = sum(slices[name] for name in ("800-1000um", "1000-1200um", "1200-1400um"))
    return [
        ["", "This column", "Baratham (2021)"],
        ["Baseline rates of the classes", f"{min(rates):.1f} to {max(rates):.1f} Hz", "3 to 10 Hz"],
        ["Peak of the firing", f"{metrics['firing_peak_ms']['all']:.1f} ms", "15 to 20 ms"],
        ["Spectral peak, by thalamic rate", peaks, "near 100 Hz at 35, and rising"],
        ["Share of layer 5", f"{layers['L5']:.0%}", "51%"],
        ["Share of layer 6", f"{layers['L6']:.0%}", "35%"],
        ["Share of 800 to 1400 µm", f"{deep:.0%}", "56%"],
    ]


def verdict(metrics: dict[str, Any]) -> str:
    """Say in a few sentences what the runs show."""
    rate_hz = metrics["thalamic_rate_hz"]
    main = next(run for run in metrics["series"] if run["thalamic_rate_hz"] == rate_hz)
    if main["peak_z"] < _CLEAR_Z:
        return (
            f"Thalamic input at {rate_hz:g} Hz evokes no clear response at the surface: no band "
            f"rises more than {main['peak_z']:.1f} standard deviations above its baseline. The "
            "shares below therefore describe ongoing activity. Raise the thalamic rate or "
            "column.fraction."
        )
    layers, slices = (metrics[key]["shares"] for key in ("by_layer", "by_depth"))
    first, second = sorted(layers, key=layers.get, reverse=True)[:2]
    depth = max(slices, key=slices.get)
    text = (
        f"Cells of {first} give the largest share of the evoked high gamma at the surface "
        f"({layers[first]:.0%}), followed by those of {second} ({layers[second]:.0%}). The slice "
        f"that gives most lies at a depth of {depth.removesuffix('um').replace('-', ' to ')} µm "
        f"({slices[depth]:.0%}). With thalamic input at {rate_hz:g} Hz, the response is strongest "
        f"at {main['peak_hz']:.0f} Hz, {main['peak_z']:.1f} standard deviations above its baseline."
    )
    if metrics["trials"] < _ENOUGH_TRIALS:
        text += (
            f" With fewer than {_ENOUGH_TRIALS} trials these figures are rough, and chance alone "
            "can give such a peak. Lengthen the duration."
        )
    return text


def _sections(found: Findings) -> list[Section]:
    metrics = found.metrics
    size = (
        "The column has {cells:,} cells of {segments:,} segments. Its trials ({trials} at each "
        "thalamic rate) ran on the {engine} engine."
    )
    parts = "Somata and axons have a share of {soma:.0%}, and dendrites {dendrites:.0%}.".format(
        **metrics["by_part"]["shares"]
    )
    return [
        Section("Verdict", verdict(metrics)),
        Section(
            "Beside the published column",
            " ".join([size.format(**metrics), *metrics["notes"]]),
            table=comparison(metrics),
        ),
        Section(
            "Input and firing",
            "From left to right: the depths of the thalamic synapses; the rate of each thalamic "
            "and background input round a stimulus; the spikes of the last trial at their cells' "
            "depths, with inhibitory cells in red; and each layer's firing rate, averaged over "
            "trials. Grey horizontal lines in the depth plots are the borders of the layers. "
            "Compare figure 11b and c of Baratham (2021).",
            plots.plot_activity(found),
        ),
        Section(
            "The evoked potential",
            "Left: the potential at the surface electrode, as the mean over trials with its "
            "standard error. Middle: its amplitude in each frequency band, in standard deviations "
            "above the baseline (a z-score). Dashed lines mark the start and end of the stimulus, "
            "and the dotted line the peak of the high gamma (70 to 170 Hz). Right: the z-scores "
            "at that peak, for single trials (thin) and their mean (thick). Compare figure 11d to "
            "f of Baratham (2021).",
            plots.plot_response(found),
        ),
        Section(
            "Input strength",
            "Each colour is a run at one thalamic rate. Left: the spectrum of the surface "
            "potential at the peak of the high gamma, in standard deviations above the baseline. "
            "Middle and right: the frequency at which that spectrum peaks, against the thalamic "
            "rate and against the height of the peak. Compare figure 12 of Baratham (2021).",
            plots.plot_input_strength(found),
        ),
        Section(
            "By layer",
            "The surface potential is split by the layer in which each cell has its soma. "
            f"{_split_caption('layer', 'somata')} Compare figure 13 of Baratham (2021).",
            plots.plot_split(found.by_layer),
        ),
        Section(
            "By depth",
            "The surface potential is split by the depth at which each current crosses the "
            f"membrane. {_split_caption('slice', 'segments')} {parts} Compare figure 14 of "
            "Baratham (2021).",
            plots.plot_split(found.by_depth),
        ),
        Section(
            "Where the membrane lies",
            "The number of segments in each slice of depth, coloured by the layer of their cell's "
            "soma.",
            plots.plot_segments(found),
        ),
    ]


def _split_caption(part: str, members: str) -> str:
    return (
        f"The top row shows each {part}'s evoked potential, its spectrum, and its share: its "
        "amplitude at 94 Hz within 5 ms of the high-gamma peak, over the sum of those amplitudes. "
        "The last panel there shows how much weight a ridge regression of the amplitudes gives to "
        f"three factors: the {part}'s number of segments, its depth, and the synchrony of its "
        f"{members}. The bottom row plots the amplitudes against each factor. With so few points, "
        "the regression describes and proves nothing."
    )
