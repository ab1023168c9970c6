"""What `factory predict` prints: tables, or JSON."""

import json
from typing import Any

import numpy as np

import factory
from factory.cli.options import print_combinations, print_table

_MOST_TABLES = 12


def print_json(
    prediction: "factory.Prediction", posterior: "factory.Posterior | None", junction_mv: float
) -> None:
    rows = [_row(prediction, index) for index in range(len(prediction.sources))]
    keys = {"names": prediction.names, "units": prediction.units, "rows": rows}
    keys |= {"combinations": posterior.combinations()} if posterior else {}
    print(json.dumps(keys | {"junction_potential_mv": junction_mv, "tests": prediction.tests}))


def _row(prediction: "factory.Prediction", index: int) -> dict[str, Any]:
    row: dict[str, Any] = {"source": prediction.sources[index]}
    for key in ("estimate", "low", "high"):
        values = getattr(prediction, key)[index]
        row[key] = [value if np.isfinite(value) else None for value in values.tolist()]
    row["undetermined"] = np.compress(prediction.undetermined[index], prediction.names).tolist()
    row["unlike_training"] = bool(prediction.unlike_training[index])
    row["reasons"] = list(prediction.reasons[index])
    row["as_recording"] = bool(prediction.as_recording[index])
    if index in prediction.misfits:
        misfits = (rms if np.isfinite(rms) else None for rms in prediction.misfits[index])
        row |= dict(zip(("rms_before", "rms_after"), misfits, strict=True))
    return row


def print_tables(prediction: "factory.Prediction", posterior: "factory.Posterior | None") -> None:
    from factory.learn.diagnostics.flags import REASONS

    units = prediction.signal.units
    for index, source in enumerate(prediction.sources[:_MOST_TABLES]):
        row = _row(prediction, index)
        if None in row["estimate"]:
            print(f"{source}: no signal, as the row failed or is not simulated yet")
            continue
        print(f"{source}: unlike the training data" if row["unlike_training"] else source)
        for reason in row["reasons"]:
            print(f"  It {REASONS[reason]}.")
        if row["unlike_training"]:
            print("  So its estimates are not to be relied on, and it gets the priors' ranges.")
        elif row["as_recording"]:
            print("  The intervals allow for a rig's noise, drift, filter and bridge error.")
        if index in prediction.misfits:
            before, after = prediction.misfits[index]
            print(f"Refining took the RMS misfit from {before:.3g} to {after:.3g} {units}.")
        notes = ["undetermined" if flag else "" for flag in prediction.undetermined[index]]
        numbers = [[f"{value:.4g}" for value in row[key]] for key in ("estimate", "low", "high")]
        table = zip(prediction.names, *numbers, prediction.units, notes, strict=True)
        print_table(["Parameter", "Estimate", "90% from", "to", "Units", ""], table)
    if len(prediction.sources) > _MOST_TABLES:
        print(
            f"And {len(prediction.sources) - _MOST_TABLES:,} more; --json and --csv give them all."
        )
    for test in prediction.tests:
        line = f"Sweep {test['sweep']}, left out of the fit: {test['rms']:.3g} {units} RMS"
        if "recorded_spikes" in test:
            recorded, simulated = test["recorded_spikes"], test["simulated_spikes"]
            line += f"; spikes: {recorded} recorded, {simulated} simulated"
        print(line)
    if posterior:
        print_combinations(posterior.combinations())
