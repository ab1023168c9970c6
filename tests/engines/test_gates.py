"""Gates whose kinetics are parameters, and slow gates, against NEURON."""

from contextlib import closing

import numpy as np
import pytest
from factory.generate.sampling import Sampler
from factory.models import load_recipe, prepare_model

# One gate closes slowly as the cell depolarises. The other opens, and its rate has a jump.
CHANNEL = """
NEURON { SUFFIX two  NONSPECIFIC_CURRENT i  RANGE gc, go, shift, scale, slope }
PARAMETER { gc = 2e-4  go = 1e-3  shift = 0  scale = 1  slope = 8 }
ASSIGNED { v  i }
STATE { c  o }
INITIAL { c = closing(v - shift)  o = 1 - closing(v - 50) }
BREAKPOINT { SOLVE states METHOD cnexp  i = gc*c*(v + 40) + go*o*(v + 80) }
DERIVATIVE states {
    c' = (closing(v - shift) - c)/(scale*(4 + 30*closing(v)))
    o' = (1 - closing(v - 50) - o)/tau(v - shift)
}
FUNCTION closing(u) { closing = 1/(1 + exp((u + 75)/slope)) }
FUNCTION tau(u) { if (u < -52.3) { tau = 9 } else { tau = 3 } }
"""
CELL = """
create soma, dend
soma { L = 20  diam = 20  insert hh }
dend { L = 400  diam = 2  nseg = 161  insert pas  g_pas = 1e-4  e_pas = -65  insert two }
connect dend(0), soma(1)
celsius = 6.3
"""
DENSITY = {"gc": {"targets": "dend.two.gc", "low": 1e-4, "high": 1e-3}}
KINETICS = {
    "shift": {"targets": "dend.two.shift", "low": -10, "high": 10},
    "scale": {"targets": "dend.two.scale", "low": 0.5, "high": 2},
    "slope": {"targets": "dend.two.slope", "low": 4, "high": 10},
}
FAST = {"scale": {"targets": "dend.two.scale", "low": 0.05, "high": 2}}


@pytest.mark.parametrize(
    ("parameters", "slow_gates"),
    [
        (DENSITY | KINETICS, 1),
        pytest.param(DENSITY, 1, marks=pytest.mark.slow),
        pytest.param(FAST, 0, marks=pytest.mark.slow),
    ],
)
def test_each_row_has_neurons_voltage_whatever_runs_beside_it(tmp_path, parameters, slow_gates):
    (tmp_path / "two.mod").write_text(CHANNEL)
    (tmp_path / "cell.hoc").write_text(CELL)
    # The second takes the cell below the range of a lane's table.
    steps = [{"kind": "step", "start": 5, "stop": 40, "amplitude": size} for size in (0.5, -1.5)]
    keys = {"duration": 60, "cell": {"path": tmp_path / "cell.hoc"}, "stimulus": steps}
    recipe = load_recipe(keys | {"parameters": parameters})
    with closing(prepare_model(recipe, "vector")) as model:
        rows = Sampler(recipe.sampling, model.design, 0).rows(range(35))
        ours_mv = model.simulate(rows).signals["voltage"]
        alone_mv = model.simulate(rows[[33]]).signals["voltage"]
        neuron_mv = model.simulate_reference(rows[::7]).signals["voltage"]
        source = model.cells[0].program.source
    assert source.count("struct Slow {\n  static constexpr bool kActs = 1") == slow_gates
    assert neuron_mv.max() > 0 and neuron_mv.min() < -125
    np.testing.assert_array_equal(alone_mv[0], ours_mv[33])
    assert np.sqrt(np.mean((ours_mv[::7] - neuron_mv) ** 2, axis=2)).max() < 0.01
