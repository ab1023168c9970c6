"""The LFP from kernels against a full replay of the spikes into cells, in the AI state."""

import factory
import numpy as np
from common import lfp_morphologies, parser, print_header, print_row
from factory.models import load_recipe
from factory.models.brunel.network import Point
from replayed_lfp import replay

POINT, START_MS = {"eta": 2.0, "g": 4.5, "J": 0.35}, 150  # point E of Skaar et al. (2020)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--cells", type=int, default=1000, help="of the 12,500, to replay into")
    options.add_argument("--duration", type=int, default=600, help="ms")
    given = options.parse_args()
    overrides = lfp_morphologies(given.shared) | {"duration": given.duration}
    quick = factory.simulate("brunel", POINT, overrides=overrides)["lfp"].values[:, START_MS:]
    full = replay(load_recipe("brunel", overrides), Point(*POINT.values()), 0, given.cells)
    print_header("Channel", "Correlation", "Deviation, over the replay's")
    for number, (ours, theirs) in enumerate(zip(quick, full[:, START_MS:], strict=True), 1):
        print_row(
            number, f"{np.corrcoef(ours, theirs)[0, 1]:.3f}", f"{ours.std() / theirs.std():.2f}"
        )


if __name__ == "__main__":
    main()
