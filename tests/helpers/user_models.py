"""A user's model, written for one test."""

import numpy as np

# A linear model with Gaussian noise, in which a and b nearly stand in for each other.
_TIME = np.linspace(0, 1, 60)
SLOPES = np.column_stack([np.sin(9 * _TIME), np.sin(9 * _TIME + 0.2), np.cos(20 * _TIME)])
NOISE = 0.05
LINEAR = f"""
SLOPES = np.array({SLOPES.tolist()})

def simulate(parameters, rng):
    values = [parameters[name] for name in "abc"]
    return {{"x": SLOPES @ values + rng.normal(0, {NOISE}, len(SLOPES))}}
"""


def user_model(folder, code, parameters="a", signal="", keys=""):
    """The recipe of `model.py`, whose first line imports NumPy. Each parameter is a letter, from 0
    to 1. Unless `signal` is None, it has the signal x, with those further keys."""
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text("import numpy as np\n" + code.lstrip("\n"), "utf-8")
    lines = ['model = "model.py"', keys, "[parameters]"]
    lines += [f"{name} = {{ low = 0, high = 1 }}" for name in parameters]
    if signal is not None:
        lines += ["[signals.x]", "dt = 1", 'units = "V"', signal]
    (folder / "recipe.toml").write_text("\n".join(lines))
    return folder / "recipe.toml"


PYTHON_CELL = """
from neuron import h
soma = h.Section(name="soma")
soma.L = soma.diam = 20
soma.insert("hh")
"""


def cell_recipe(path, **keys):
    """The keys of a few milliseconds of the cell in `path`, with these further keys of [cell]."""
    return {
        "duration": 5,
        "cell": {"path": path, **keys},
        "stimulus": {"kind": "step", "amplitude": 0.1},
        "parameters": {"cm": {"targets": "all.cm", "low": 0.8, "high": 1.2}},
    }
