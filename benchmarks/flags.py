"""Covered or flagged: how many of a default `hh-7` run's intervals miss, and give no warning."""

from pathlib import Path

import factory
import numpy as np
from common import ROOT, parser, print_header, print_row
from factory.learn.inference.flags import REASONS

_SEED = 1  # the run's dataset has 0


def soma_scaled(factor: float, *names: str) -> dict:
    fixed = {"mode": "scale", "low": factor, "high": factor, "base": factor}
    return {f"parameters.{name}": {"targets": f"soma.{name}"} | fixed for name in names}


def simulate(folder: Path, rows: int, overrides: dict, accepted: bool = True) -> tuple:
    """Voltages and the true values of the run's parameters."""
    data = factory.generate_dataset("hh-7", rows, folder, overrides=overrides, seed=_SEED, audit=0)
    wanted = factory.Status.ACCEPTED if accepted else factory.Status.REJECTED
    chosen = np.flatnonzero(data.status() == wanted)
    return data.signal("voltage", chosen), data.parameters(chosen)[:, :7]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/flags")
    options.add_argument("--rows", type=int, default=400, help="for each condition")
    given = options.parse_args()
    folder, rows = given.folder, given.rows
    factory.generate_dataset("hh-7", 20_000, folder / "data", audit=0)
    run = factory.load_run(factory.train(folder / "data", folder / "run"))

    plain_mv, true = simulate(folder / "plain", 6 * rows, {})
    cases = {
        "Ordinary": (plain_mv, true),
        "Rejected by the recipe": simulate(folder / "plain", 6 * rows, {}, accepted=False),
        "3 °C cooler": simulate(folder / "cooler", rows, {"cell.celsius": 34}),
        "Soma: 20 % more area": simulate(folder / "area", rows, soma_scaled(1.2, "L")),
        "Soma: 20 % longer and wider": simulate(
            folder / "size", rows, soma_scaled(1.2, "L", "diam")
        ),
        "1 °C cooler": simulate(folder / "little-cooler", rows, {"cell.celsius": 36}),
        "Soma: 5 % more area": simulate(folder / "little-area", rows, soma_scaled(1.05, "L")),
    }
    white = np.random.default_rng(_SEED).standard_normal(plain_mv[:rows].shape)
    for noise_mv in (0.1, 0.3, 1):
        cases[f"Noise of {noise_mv:g} mV"] = plain_mv[:rows] + noise_mv * white, true[:rows]

    print_header("Traces", "Rows", "Intervals that miss", "And have no flag", "Flagged", *REASONS)
    for name, (voltage_mv, values) in cases.items():
        found = run.predict(voltage_mv, resimulate=True)
        misses = (values < found.low) | (values > found.high)
        shares = [misses, misses & ~found.unlike_training[:, None], found.unlike_training]
        shares += [[reason in own for own in found.reasons] for reason in REASONS]
        print_row(name, len(values), *(f"{np.mean(share):.1%}" for share in shares))


if __name__ == "__main__":
    main()
