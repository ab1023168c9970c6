"""What a row costs when each gate's shift and time scale vary, beside one with fixed kinetics.

Blue Brain's channels have no such parameters, so a temporary copy of the package gets them. Both
recipes vary every density too. The method is that of speed.py.
"""

import re
import shutil
import tempfile
from pathlib import Path

import speed
import tomli_w
from common import BBP_CELLS, parser, print_header, print_row
from factory.models import load_recipe

ROWS = 384
SHIFT_MV, TIME_SCALES = 10, (0.5, 2)
_GATE = re.compile(r"^\s*([mh])' = \(\1Inf-\1\)/\1Tau", re.MULTILINE)


def with_kinetics(text: str) -> tuple[str, list[str]]:
    """A mechanism whose gates each have a shift and a time scale; and those gates."""
    if not (gates := _GATE.findall(text)):
        return text, []
    names = ", ".join(f"{gate}shift, {gate}scale" for gate in gates)
    defaults = "".join(f"\n{gate}shift = 0\n{gate}scale = 1" for gate in gates)
    text = re.sub(r"\bRANGE\b", f"RANGE {names},", text, count=1)
    text = re.sub(r"PARAMETER\s*\{", lambda opening: opening[0] + defaults, text, count=1)
    shifted = r"\nv = v - \1shift\nrates()\nv = v + \1shift\n"
    text = _GATE.sub(shifted + r"\1' = (\1Inf-\1)/(\1Tau*\1scale)", text)
    return re.sub(r"(?m)^\s*([mh]) = \1Inf", shifted + r"\1 = \1Inf", text), gates


def varied_recipe(package: Path, folder: Path) -> tuple[Path, int]:
    """And the number of gates."""
    copy, parameters = Path(shutil.copytree(package, folder / package.name)), {}
    inserted = re.findall(r"insert\s+(\w+)", (copy / "biophysics.hoc").read_text())
    for mechanism in sorted(set(inserted) - {"pas"}):
        path = copy / f"mechanisms/{mechanism}.mod"
        text, gates = with_kinetics(path.read_text())
        path.write_text(text)
        for gate in gates:
            for key, (low, high) in {"shift": (-SHIFT_MV, SHIFT_MV), "scale": TIME_SCALES}.items():
                target = f"all.{mechanism}.{gate}{key}"
                parameters[f"{mechanism}_{gate}{key}"] = {
                    "targets": target,
                    "low": low,
                    "high": high,
                }
    keys = load_recipe("bbp", {"cell.path": copy}).model_dump(mode="json", exclude_none=True)
    (recipe := folder / "recipe.toml").write_text(tomli_w.dumps(keys | {"parameters": parameters}))
    return recipe, len(parameters) // 2


def main() -> None:
    bbp = parser(__doc__).parse_args().bbp
    print_header("Cell", "Gates", "Fixed (ms)", "Varied (ms)", "Ratio")
    for name in BBP_CELLS[:2]:
        with tempfile.TemporaryDirectory() as folder:
            recipe, gates = varied_recipe(bbp / name, Path(folder))
            fixed_s, varied_s = speed.ours_in_turn([name, str(recipe)], bbp, ROWS)
        times = f"{1e3 * fixed_s:.1f}", f"{1e3 * varied_s:.1f}"
        print_row(name, gates, *times, f"{varied_s / fixed_s:.2f}")


if __name__ == "__main__":
    main()
