import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import factory
from factory.cli import summaries
from factory.cli.options import (
    Assignments,
    Channel,
    Current,
    Dt,
    Force,
    Holding,
    Json,
    Junction,
    Plot,
    Sweeps,
    Units,
    check_plot,
    overrides,
    parse_sweeps,
)
from factory.recipe.source import is_a_fit
from factory.support import outputs
from factory.support.errors import FactoryError, listing
from factory.support.progress import log


def inspect(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="PATH...",
            help="A dataset, a cell model, a morphology, or a cell's recordings or their folder.",
        ),
    ],
    as_json: Json = False,
    plot: Plot = None,
    sweeps: Sweeps = None,
    channel: Channel = None,
    units: Units = None,
    dt: Dt = None,
    junction_potential: Junction = 0.0,
    current: Current = None,
    clamp: Annotated[
        str, Option(metavar="current|voltage", help="Which of a recording's sweeps to read.")
    ] = "current",
    holding: Holding = None,
    settings: Assignments = None,
    check: Annotated[
        bool,
        Option("--check", help="Compare a cell model, or a recipe's cells, with plain NEURON."),
    ] = False,
    force: Force = False,
) -> None:
    """Summarise a dataset, a cell model, a morphology or a recording."""
    from factory.cells.morphology.reading import MORPHOLOGY_READERS
    from factory.dataset.recognition import names_a_dataset
    from factory.recordings import READERS, summarise
    from factory.recordings.formats.registry import unread_format

    def show(summary: dict[str, Any], as_text: Callable[[dict[str, Any]], None]) -> None:
        print(json.dumps(summary, indent=1)) if as_json else as_text(summary)

    check_plot(plot)
    outputs.check_output(plot, outputs.plot("inspect"), paths, force)
    if check:
        if len(paths) > 1 or plot:
            raise FactoryError("--check takes one model or recipe, and draws no plot.")
        _check(paths[0], overrides(settings), as_json)
        return
    if len(paths) == 1 and is_a_fit(paths[0]):
        raise FactoryError(f"{paths[0]} is a fit. Its report.html and fit.json say what it found.")
    if len(paths) == 1 and _is_a_model(paths[0], overrides(settings)):
        from factory.models.cell.survey import survey_model

        if plot:
            raise FactoryError(
                "A model has no plot here. `factory simulate -o trace.png` draws a run."
            )
        show({"kind": "model"} | survey_model(paths[0], overrides(settings)), summaries.print_model)
        return
    if settings:
        raise FactoryError(f"--set applies only to a cell model, and {paths[0]} is not one.")
    for path in paths:
        if not path.exists():
            raise FactoryError(f"{path} does not exist.")
        is_morphology = path.is_file() and path.suffix.lower() in MORPHOLOGY_READERS
        if len(paths) > 1 and (is_morphology or names_a_dataset(path)):
            raise FactoryError(f"{path} is not a recording, so it must be inspected alone.")
    if names_a_dataset(path):
        show(_dataset(path, plot), partial(summaries.print_dataset, path))
    elif is_morphology:
        show(_morphology(path, plot), summaries.print_morphology)
    elif len(paths) > 1 or path.is_dir() or path.suffix.lower() in READERS or unread_format(path):
        recording = factory.read_recording(
            paths,
            sweeps=parse_sweeps(sweeps),
            channel=channel,
            units=units,
            dt=dt,
            junction_potential=junction_potential,
            current=current,
            clamp=clamp,
            holding=holding,
        )
        if plot:
            _save(recording.plot(), plot)
        show(summarise(recording), partial(summaries.print_recording, recording.path))
    else:
        endings = ", ".join([*MORPHOLOGY_READERS, *READERS])
        raise FactoryError(f"{path} is not a dataset's folder, nor a file that ends in {endings}.")


def _is_a_model(path: Path, keys: dict[str, Any]) -> bool:
    """Inspecting a model runs it, so scripts beside data count only if a cell's key is set."""
    from factory.cells.recognition import holds_recordings, names_a_model
    from factory.dataset.layout import INDEX_NAME, SHARD_FOLDER

    is_stored = any((path / name).exists() for name in (INDEX_NAME, SHARD_FOLDER, "run.json"))
    if is_stored or not names_a_model(path):
        return False
    if any(key.startswith("cell.") for key in keys) or not holds_recordings(path):
        return True
    if path.is_file():
        raise FactoryError(
            f"{path} holds recordings. Unpack it, and name their folder or a model's script."
        )
    log.info(f"{path} is read as recordings. To inspect the model in it, name its script.")
    return False


def _dataset(path: Path, plot: Path | None) -> dict[str, Any]:
    from factory.dataset.summary import summarise

    with factory.Dataset(path) as dataset:
        summary = summarise(dataset)
        if plot:
            from factory.dataset.plots import plot_dataset

            _save(plot_dataset(dataset), plot)
    return summary


def _morphology(path: Path, plot: Path | None) -> dict[str, Any]:
    from factory.cells.morphology.reading import read_morphology

    morphology = read_morphology(path)
    if plot:
        from factory.cells.morphology.plots import plot_morphology

        _save(plot_morphology(morphology), plot)
    sizes = {key: getattr(morphology, key) for key in ("area_um2", "soma_area_um2", "length_um")}
    return {"kind": "morphology", **sizes, "branches": len(morphology.branches)}


def _save(figure: Any, plot: Path) -> None:
    from factory.support import figures

    figures.save(figure, plot, "inspect")


def _check(path: Path, keys: dict[str, Any], as_json: bool) -> None:
    from factory.models.cell.plain_check import DIFFERENT, check_model

    findings = []
    for finding in check_model(path, keys):
        findings.append(finding)
        if not as_json:
            print(finding.describe())
    if as_json:
        print(json.dumps([asdict(finding) for finding in findings], indent=1))
    if different := [finding.cell for finding in findings if finding.verdict == DIFFERENT]:
        raise FactoryError(f"Not as in plain NEURON: {listing(different)}.")
