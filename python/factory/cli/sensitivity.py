import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import factory
from factory.cli.options import (
    Assignments,
    Force,
    Json,
    Plot,
    Recipe,
    check_plot,
    overrides,
    print_combinations,
    print_table,
    recipe_files,
    save_plot,
)
from factory.support import outputs
from factory.support.errors import FactoryError
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.planning.result import Sensitivity


def sensitivity(
    recipe: Recipe,
    settings: Assignments = None,
    noise: Annotated[
        float | None, Option(help="The deviation, in the signal's units. Default: 0.5 mV.")
    ] = None,
    points: Annotated[int, Option(help="Rows of the prior to average over.")] = 32,
    optimise: Annotated[
        bool, Option("--optimise", "--optimize", help="Search for the best stimulus too.")
    ] = False,
    most_current: Annotated[
        float | None, Option(metavar="NA", help="A new stimulus's limit. Default: the recipe's.")
    ] = None,
    duration: Annotated[
        float | None, Option(metavar="MS", help="A new stimulus's length. Default: the window's.")
    ] = None,
    evaluations: Annotated[int, Option(help="Stimuli that the search tries.")] = 640,
    stimulus: Annotated[
        Path | None, Option(help="Write the proposed current to this .csv file.")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
    seed: Annotated[int, Option(help="The seed of the points and the search.")] = 0,
    workers: Annotated[int | None, Option(help="How many cores. Default: all.")] = None,
    force: Force = False,
) -> None:
    """Say what an experiment can determine and what would help; or what to record after a fit."""
    from factory.planning.result import STIMULUS

    check_plot(plot)
    if stimulus and stimulus.suffix.lower() != ".csv":
        raise FactoryError(f"--stimulus {stimulus}: the name must end in .csv.")
    for output, kind in ((plot, outputs.plot("sensitivity")), (stimulus, STIMULUS)):
        outputs.check_output(output, kind, recipe_files(recipe, settings), force)
    found = factory.sensitivity(
        recipe, overrides=overrides(settings), noise=noise, points=points, optimise=optimise,
        most_current=most_current, duration=duration, evaluations=evaluations, seed=seed,
        workers=workers,
    )  # fmt: skip
    if as_json:
        print(json.dumps({key: own for key, own in asdict(found).items() if key != "stimulus"}))
    elif found.sweeps:
        print(
            f"Record this next, as the fit's models disagree most on it: {found.sweeps[0]['name']}"
        )
        rows = ([sweep["name"], f"{sweep['disagreement_mv']:.3g}"] for sweep in found.sweeps)
        print_table(["Sweep", "Disagreement (mV RMS)"], rows)
    else:
        _print(found)
    if plot:
        save_plot(found.plot(), plot, "the result", "sensitivity")
    if stimulus:
        found.write_stimulus(stimulus, force=force)
        flags = _flags_to_play(found, stimulus, duration)
        log.info(f"Wrote {stimulus}. It takes the place of a recipe's stimulus with: {flags}")
    elif optimise:
        log.info("`stimulus=` would write the optimised current to a file.")


def _flags_to_play(found: "Sensitivity", path: Path, duration_ms: float | None) -> str:
    keys = [f"stimulus={{file={json.dumps(str(path), ensure_ascii=False)}}}", "accept.spikes=[]"]
    if duration_ms and found.stimulus and not found.sweeps:
        # The errors hold for a recording of the whole current, which the recipe's window would cut.
        dt_ms, steps = found.stimulus.dt_ms, len(found.stimulus.values)
        first = steps - round(duration_ms / dt_ms)
        keys.append(f"record.window=[{first * dt_ms:.10g},{steps * dt_ms:.10g}]")
    return shlex.join(word for key in keys for word in ("--set", key))


def _print(found: "Sensitivity") -> None:
    print(
        f"With noise of {found.noise:g} {found.units}, the least RMS error over all parameters is "
        f"about {found.error:.2%} of half the prior's range. Guessing gives 58%."
    )
    rows = [
        [name, f"{own['error']:.2%}"]
        + ([f"{found.optimised['errors'][name]:.2%}"] if found.optimised else [])
        + ["undetermined" if own["undetermined"] else ""]
        for name, own in found.parameters.items()
    ]
    optimised = ["With the optimised stimulus alone"] if found.optimised else []
    print_table(["Parameter", "Least error", *optimised, ""], rows)
    print_combinations(found.combinations)
    if found.additions:
        print("What one more stimulus or recording site would give, the most helpful first:")
        rows = []
        for each in found.additions:
            helped = min(
                found.parameters, key=lambda n: each["errors"][n] - found.parameters[n]["error"]
            )
            rows.append([each["kind"], each["name"], f"{each['error']:.2%}", helped])
        print_table(["Add", "", "Error", "Helps most"], rows)
