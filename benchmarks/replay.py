"""The LFP from kernels against a full replay of the spikes into cells, in the AI state."""

import numpy as np
from common import lfp_morphologies, parser, print_header, print_row
from factory.models import load_recipe, prepare_model
from factory.models.brunel.circuit import Point
from factory.models.interface import Rows
from replayed_lfp import replay

POINT, START_MS = {"eta": 2.0, "g": 4.5, "J": 0.35}, 150  # point E of Skaar et al. (2020)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--cells", type=int, nargs="+", default=[1000, 12_500])
    options.add_argument("--seeds", type=int, default=3, help="of the wiring and the places")
    options.add_argument("--duration", type=int, default=3000, help="ms")
    given = options.parse_args()
    overrides = lfp_morphologies(given.shared) | {"duration": given.duration}
    recipe, point = load_recipe("brunel-box", overrides), Point(*POINT.values())
    model = prepare_model(recipe, "auto")
    print_header("Cells", "Seed", "Correlation on each channel", "Deviation, over the replay's")
    for seed in range(given.seeds):
        row = Rows(np.zeros(1, int), np.array([list(POINT.values())]), np.array([seed]))
        quick = model.simulate(row).signals["lfp"][0]
        for cells in given.cells:
            full = replay(recipe, point, seed, cells)[:, START_MS:]
            correlations = (np.corrcoef(*pair)[0, 1] for pair in zip(quick, full, strict=True))
            print_row(
                f"{cells:,}",
                seed,
                ", ".join(f"{value:.3f}" for value in correlations),
                ", ".join(f"{value:.2f}" for value in quick.std(axis=1) / full.std(axis=1)),
            )


if __name__ == "__main__":
    main()
