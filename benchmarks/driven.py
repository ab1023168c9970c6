"""CPU time per row with synapses and with random channels, beside NEURON: driven.py [PACKAGE...]

The method is that of speed.py. Each PACKAGE is a Blue Brain package with StochKv.
"""

import tempfile
from pathlib import Path

import speed
import tomli_w
from common import BBP_CELLS, parser, print_header, print_row

SYNAPSES, RATE_HZ, DURATION_MS = 100, 10, 500
# As a published model drives its cell: in hoc, with a noisy NetStim for each synapse.
SMALL_CELL = f"""
create soma, dend[10]
objref synapse[{SYNAPSES}], source[{SYNAPSES}], link[{SYNAPSES}]
soma {{ L = 20  diam = 20 }}
for i = 0, 9 dend[i] {{ L = 200  diam = 1  nseg = 9  connect dend[i](0), soma(1) }}
forall insert hh
for i = 0, {SYNAPSES - 1} {{
    dend[i % 10] synapse[i] = new Exp2Syn((int(i / 10) + 0.5) / 10)
    source[i] = new NetStim()
    source[i].start = 0  source[i].number = 1e9  source[i].noise = 1
    source[i].interval = {1000 / RATE_HZ}
    link[i] = new NetCon(source[i], synapse[i], 0, 1, 0.001)
}}
"""


def cases(bbp: Path, packages: list[Path], folder: Path) -> dict[str, tuple[dict, int]]:
    """By name: a recipe, and how many rows to time."""
    (folder / "cell.hoc").write_text(SMALL_CELL)
    group = {"region": "dendritic", "count": SYNAPSES, "weight": 0.002, "rate": RATE_HZ}
    weight = {"targets": "synapses.input.weight", "low": 0.001, "high": 0.004}
    driven = {
        "synapses": {"input": group | {"trains": "each-row"}},
        "parameters": {"weight": weight},
    }
    step = {"stimulus": {"kind": "step", "amplitude": 0.1}}
    found = {
        f"{name}, with a recipe's synapses": (driven | {"cell": {"path": str(bbp / name)}}, 256)
        for name in BBP_CELLS[:2]
    }
    own = step | {"cell": {"path": str(folder / "cell.hoc")}}
    found["91 segments of hh, with their own NetStims"] = own, 1024
    for package in packages:
        found[f"{package.name}, with StochKv"] = step | {"cell": {"path": str(package)}}, 256
    return found


def main() -> None:
    options = parser(__doc__)
    options.add_argument("packages", nargs="*", type=lambda text: Path(text).resolve())
    arguments = options.parse_args()
    print_header("Cell", "Ours (ms)", "NEURON (ms)", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name, (keys, rows) in cases(arguments.bbp, arguments.packages, Path(folder)).items():
            recipe = Path(folder, "recipe.toml")
            recipe.write_text(tomli_w.dumps(keys | {"duration": DURATION_MS, "conductances": {}}))
            own_s = speed.ours(str(recipe), arguments.bbp, rows)
            neuron_s, _ = speed.peer("NEURON", str(recipe), arguments.bbp)
            print_row(
                name, f"{1e3 * own_s:.1f}", f"{1e3 * neuron_s:,.0f}", f"{neuron_s / own_s:.0f}"
            )


if __name__ == "__main__":
    main()
