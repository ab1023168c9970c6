"""Whether `sensitivity` foretells trained networks: their errors' order, and a better stimulus."""

from pathlib import Path

import factory
from common import ROOT, case, parser, print_header, print_row
from scipy.stats import spearmanr

NOISE_MV = 0.5
DBC = "L5_DBC_bAC217_1"


def trained(recipe: str, overrides: dict, rows: int, folder: Path) -> factory.Metrics:
    factory.generate_dataset(recipe, rows, folder / "data", overrides=overrides, audit=0)
    run = factory.train(folder / "data", folder / "run", noise=NOISE_MV, epochs=15)
    return factory.evaluate(run, resimulate=False)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/sensitivity")
    options.add_argument("--rows", type=int, default=8000)
    given = options.parse_args()
    folder, rows = given.folder, given.rows
    folder.mkdir(parents=True, exist_ok=True)

    # The recipe's rule for accepting rows belongs to the chirp, and spares it the silent ones.
    every_row = {"accept.spikes": []}
    found = factory.sensitivity("hh-7", overrides=every_row, noise=NOISE_MV, optimise=True)
    if not (path := folder / "optimised.csv").exists():
        found.write_stimulus(path)
    print_header("Stimulus of hh-7", "Foretold error", "Trained network's")
    for name, overrides, foretold in (
        ("chirp", every_row, found.error),
        ("chirp-accepted", {}, factory.sensitivity("hh-7", noise=NOISE_MV).error),
        ("optimised", every_row | {"stimulus": {"file": path}}, found.optimised["error"]),
    ):
        metrics = trained("hh-7", overrides, rows, folder / name)
        print_row(name, f"{foretold:.2%}", f"{metrics['rms']:.2%}")

    print_header("Model", "Parameters", "Rank correlation")
    for name in ("hh-10", DBC):
        recipe, overrides = case(name, given.bbp)
        foretold = factory.sensitivity(recipe, overrides=overrides, noise=NOISE_MV).parameters
        measured = trained(recipe, overrides, rows, folder / name)["parameters"]
        pairs = [(own["error"], measured[key]["rms"]) for key, own in foretold.items()]
        print_row(name, len(pairs), f"{spearmanr(pairs).statistic:.2f}")


if __name__ == "__main__":
    main()
