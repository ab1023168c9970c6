"""NMODL's rarer constructs: each gives NEURON's answer, or is refused with its reason."""

import json
import subprocess
import sys
from contextlib import closing

import factory
import numpy as np
import pytest
from factory.engines.neuron.translator.algebra import System, sparse_order
from factory.engines.neuron.translator.expression import ZERO, Varies, constant, leaf, substitute
from factory.engines.neuron.translator.verbatim import Verbatim, understand
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows
from harness import MODELS, ROOT, user_recipe

CELL = MODELS / "constructs/cell.hoc"
PARAMETERS = """
bias = { targets = "part[1].systems.bias", low = 0.5, high = 2 }
root = { targets = "part[1].systems.root", low = 0.5, high = 2 }
pumps = { targets = "part[2].shells.pumps", low = 5e-4, high = 2e-3 }
"""
SITES = {"record.sites": ["part[0]", "part[1]", "part[2]"]}


def test_each_construct_gives_neurons_voltage(tmp_path):
    recipe, values = user_recipe(tmp_path, CELL, PARAMETERS), {"bias": 1.7, "pumps": 7e-4}
    ours, neuron = (
        factory.simulate(recipe, values, overrides=SITES, engine=engine)["voltage"].values
        for engine in ("vector", "neuron")
    )
    assert np.ptp(neuron, axis=1).min() > 40
    assert np.sqrt(np.mean((ours - neuron) ** 2, axis=1)).max() < 0.005
    np.testing.assert_allclose(ours[:, :100], neuron[:, :100], atol=1e-3)  # INITIAL


@pytest.mark.slow
def test_every_initial_and_breakpoint_block_of_a_file_is_run(tmp_path):
    (tmp_path / "twice.mod").write_text(
        "NEURON { SUFFIX twice  NONSPECIFIC_CURRENT i, j }  ASSIGNED { v  i  j  g  e }\n"
        "INITIAL { g = 1e-3  e = 0 }  BREAKPOINT { i = g*(v - e) }\n"
        "INITIAL { e = -80 }  BREAKPOINT { j = g*(v + 40) }\n"
    )
    (tmp_path / "cell.hoc").write_text("create soma\nsoma { L = 30  diam = 30  insert twice }\n")
    recipe = user_recipe(tmp_path, "cell.hoc", 'c = { targets = "soma.cm", low = 1, high = 2 }')
    for engine in ("vector", "neuron"):
        trace = factory.simulate(recipe, engine=engine)["voltage"]
        assert trace.values[0, -1] == pytest.approx(-60, abs=1e-3)


def test_a_row_whose_iteration_does_not_converge_fails(tmp_path):
    recipe = user_recipe(tmp_path, CELL, PARAMETERS)
    no_root = SITES | {"parameters.root.low": -2.0}
    dataset = factory.generate_dataset(
        recipe, 8, tmp_path / "data", overrides=no_root, engine="vector", audit=0, workers=1
    )
    np.testing.assert_array_equal(dataset.status() != 0, dataset.parameters()[:, 1] < 0)
    assert 0 < np.count_nonzero(dataset.status()) < 8


def test_newtons_method_reports_too_few_turns():
    x, square = leaf("x", Varies.TIME), leaf("square", Varies.TIME)
    solution = System([x * x - square], [x], pivoting=False).solve({x: constant(1)}, 4, ZERO)
    near, far = ({square: constant(value)} for value in (2, 1e4))
    assert substitute(solution.values[x], near).value == pytest.approx(np.sqrt(2))
    assert substitute(solution.fault, near) is ZERO
    assert np.isnan(substitute(solution.fault, far).value)


@pytest.mark.parametrize(
    ("code", "meaning"),
    [
        ("\n", Verbatim([], False)),
        ('#include <math.h>\n #include "a.h" /* x = 1; */ // return 0;\n', Verbatim([], False)),
        ("cai = _ion_cai;\nreturn 0;", Verbatim([("cai", "cai")], True)),
        ("return 1;", None),
        ("if (v < 0) return 0;", None),
        ("return 0; } int other() { x = 1;", None),
        ("#define exp(x) 1\n", None),
        ("#if 0\nreturn 0;\n#endif\n", None),
        ("_ion_cai = cai;", None),
        ("cai = _ion_cai*2;", None),
    ],
)
def test_only_certain_c_is_understood(code, meaning):
    assert understand(code) == meaning


RETURN = "\nVERBATIM\nreturn 0;\nENDVERBATIM\n"
REFUSED = {
    "C code in VERBATIM": "INITIAL {\nVERBATIM\na = 1;\nENDVERBATIM\n}",
    "VERBATIM return": f"BREAKPOINT {{ i = v {RETURN} }}",
    "cuts NEURON's code short": "BREAKPOINT { SOLVE d METHOD derivimplicit }"
    f"DERIVATIVE d {{ a' = -a {RETURN} }}",
    "sets a to _ion_cai": "INITIAL {\nVERBATIM\na = _ion_cai;\nENDVERBATIM\n}",
    "fewer equations": "INITIAL { SOLVE s } LINEAR s { ~ a + b = 1 }",
    "not linear": "INITIAL { SOLVE s } LINEAR s { ~ a*b = 1 ~ a = b }",
    "LINEAR s without a solution": "INITIAL { SOLVE s } LINEAR s { ~ a + b = 1 ~ a + b = 2 }",
    "NONLINEAR s without": "INITIAL { a = 2 SOLVE s } NONLINEAR s { ~ a*a = -1 }",
    "STEADYSTATE derivimplicit": "INITIAL { SOLVE d STEADYSTATE derivimplicit }"
    "DERIVATIVE d { a' = 1 - a }",
    "COMPARTMENT whose volume": "BREAKPOINT { SOLVE k METHOD sparse }"
    "KINETIC k { w = v COMPARTMENT w {a b} ~ a <-> b (1, 1) }",
    "LONGITUDINAL_DIFFUSION": "BREAKPOINT { SOLVE k METHOD sparse }"
    "KINETIC k { LONGITUDINAL_DIFFUSION 1 {a} ~ a <-> b (1, 1) }",
    "reaction rate such as a + b": "BREAKPOINT { SOLVE k METHOD sparse }"
    "KINETIC k { ~ a <-> b (1, 2 + w) }",
    "30 coupled equations": "STATE { x[30] } BREAKPOINT { SOLVE k METHOD sparse } KINETIC k {"
    + " ".join(f"~ x[{i}] <-> x[{j}] (1, 2)" for i in range(30) for j in range(i))
    + "}",
    "TABLE in f() that would go stale": "INITIAL { w = 2 } BREAKPOINT { i = f(v) }"
    "FUNCTION f(x) { TABLE FROM -100 TO 50 WITH 10  f = w*x }",
    "several arguments": "BREAKPOINT { i = f(v, v) } FUNCTION_TABLE f(x, y)",
    "GLOBAL variable w": "NEURON { GLOBAL w } AFTER SOLVE { w = v } BREAKPOINT { i = w }",
}
REASONS = """
import json, sys
from pathlib import Path
from neuron import h
from factory.engines.interface import Unsupported
from factory.engines.neuron.translator.expression import constant
from factory.engines.neuron.translator.live_mechanism import LiveMechanism
from factory.engines.neuron.translator.membrane import build_membrane
from factory.engines.neuron.translator.node import Instance
from factory.engines.neuron.translator.nmodl import parse_mechanism

section = h.Section()
section.nseg = 3
section.insert("pas")  # the name under which each file is read
values = {name: constant(1) for name in ("celsius", "dt", "diam", "area", "cm")}
reasons = []
for path in sys.argv[1:]:
    try:
        live = LiveMechanism(parse_mechanism("pas", Path(path).read_text(), {}))
        build_membrane([Instance(live)], [], values, -65)
        reasons.append("translated")
    except Unsupported as error:
        reasons.append(str(error))
print(json.dumps(reasons))
"""


def test_what_cannot_be_exact_is_refused_with_its_reason(tmp_path):
    heading = "NEURON { SUFFIX pas NONSPECIFIC_CURRENT i } ASSIGNED { v i w } STATE { a b }\n"
    files = [tmp_path / f"{number}.mod" for number in range(len(REFUSED))]
    for path, text in zip(files, REFUSED.values(), strict=True):
        path.write_text(heading + text)
    output = subprocess.check_output([sys.executable, "-c", REASONS, *files], text=True)
    for expected, reason in zip(REFUSED, json.loads(output.splitlines()[-1]), strict=True):
        assert expected in reason


def test_what_every_buffer_binds_is_eliminated_after_them():
    calcium, *buffers = (leaf(f"x{number}", Varies.TIME) for number in range(21))
    residuals = {calcium: sum(buffers, calcium)} | {x: x * calcium for x in buffers}
    order, multiplications = sparse_order(residuals, last={buffers[0]})
    assert order == [*buffers[1:], calcium, buffers[0]]
    assert multiplications == 2 * len(buffers)  # in the given order, about 3,000


# Each gives the share of a conductance that is open, which is 1/4 if it is read rightly.
WAYS_TO_A_QUARTER = {
    "an early return in C": """
        BREAKPOINT { settle()  i = 1e-3*share*(v + 90) }
        PROCEDURE settle() {
            share = 0.25
            if (v < 40) {
                VERBATIM
                return 0;
                ENDVERBATIM
            }
            share = 1
        }""",
    "C that does nothing": """
        VERBATIM
        #include <math.h>
        ENDVERBATIM
        INITIAL {
            share = 0.25
            VERBATIM
            /* left empty */
            ENDVERBATIM
        }
        BREAKPOINT { i = 1e-3*share*(v + 90) }""",
    "an INCLUDE in a comment": """
        COMMENT
        INCLUDE "absent.inc"
        ENDCOMMENT
        INITIAL { share = 0.25 }
        BREAKPOINT { i = 1e-3*share*(v + 90) }""",
    "a LINEAR block for the start": """
        STATE { c  o }
        INITIAL { SOLVE balance }
        LINEAR balance { ~ c = 3*o  ~ c + o = 1 }
        KINETIC gate { ~ c <-> o (1e-4, 3e-4) }
        BREAKPOINT { SOLVE gate METHOD sparse  i = 1e-3*o*(v + 90) }""",
    "a FUNCTION_TABLE": """
        FUNCTION_TABLE tabled(x)
        BREAKPOINT { i = 1e-3*tabled(1)*(v + 90) }""",
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS_TO_A_QUARTER)
def test_a_construct_gives_the_closed_form_of_its_steady_state(way, tmp_path):
    head = "NEURON { SUFFIX part  NONSPECIFIC_CURRENT i }  ASSIGNED { v  i  share }"
    (tmp_path / "part.mod").write_text(head + WAYS_TO_A_QUARTER[way] + "\n")
    script = "create soma\nsoma { L = 50  diam = 50  insert part  insert pas  e_pas = -60 }\n"
    if "FUNCTION_TABLE" in way:
        script += "objref xs, ys\nxs = new Vector()\nys = new Vector()\n"
        script += "table_tabled_part(ys.append(0, 1), xs.append(0, 4))\n"
    (tmp_path / "cell.hoc").write_text(script)
    recipe = user_recipe(tmp_path, "cell.hoc", 'c = { targets = "soma.cm", low = 1, high = 2 }')
    trace = factory.simulate(recipe, engine="vector")["voltage"]
    # The leak is 1 mS/cm² at -60 mV, and the step ends 8 time constants before the run does.
    assert trace.values[0, -1] == pytest.approx((-60 + 0.25 * -90) / 1.25, abs=0.01)


@pytest.mark.slow
def test_the_checker_drives_what_translates_and_explains_the_rest(tmp_path):
    leak = "NEURON {{ SUFFIX {} NONSPECIFIC_CURRENT i RANGE g }} PARAMETER {{ g = 0 }}\n"
    leak += "ASSIGNED {{ v i }} BREAKPOINT {{ i = g*v {} }}\n"
    (tmp_path / "plain.mod").write_text(leak.format("plain", ""))
    (tmp_path / "copy.mod").write_text(leak.format("plain", ": the same\n"))
    (tmp_path / "loops.mod").write_text(leak.format("loops", "WHILE (i > 1) { i = i/2 }"))
    command = [sys.executable, ROOT / "benchmarks/mechanisms.py", tmp_path]
    output = subprocess.check_output(command, text=True)
    assert "loops.mod | refused | WHILE |" in output and "Translated: 1 (50.0%" in output
    assert "from NEURON: 0. Without effect: 0." in output


@pytest.mark.slow
def test_a_long_function_table_is_data_in_the_kernel_and_not_code(tmp_path):
    (tmp_path / "long.mod").write_text(
        "NEURON { SUFFIX tabled  NONSPECIFIC_CURRENT i }  ASSIGNED { v  i }  STATE { n }\n"
        "BREAKPOINT { SOLVE d METHOD cnexp  i = 1e-3*n*(v + 80) }  FUNCTION_TABLE steady(x)\n"
        "DERIVATIVE d { n' = (steady(v) - n)/3 }\n"
    )
    (tmp_path / "cell.hoc").write_text(
        "create soma\nsoma { L = 30  diam = 30  insert tabled }\nobjref xs, ys\n"
        "xs = new Vector(1001)\nys = xs.indgen(-100, 0.15).c()\n"
        'ys.mul(0.2).apply("sin").mul(0.3).add(0.4)\n'
        "table_steady_tabled(ys, xs)\n"
    )
    recipe = user_recipe(tmp_path, "cell.hoc", 'c = { targets = "soma.cm", low = 1, high = 2 }')
    with closing(prepare_model(load_recipe(recipe), "vector")) as model:
        row = Rows.of(np.ones((1, 1)))
        ours, neuron = (
            run(row).signals["voltage"] for run in (model.simulate, model.simulate_reference)
        )
        assert model.audit_cache_key().count("const auto") < 500
    assert np.ptp(neuron) > 10
    np.testing.assert_allclose(ours, neuron, atol=0.01)


SELDOM_OPEN = """NEURON { SUFFIX seldom  NONSPECIFIC_CURRENT i }
ASSIGNED { v  i }
STATE { closed  primed  resting  open }
BREAKPOINT { SOLVE scheme METHOD sparse  i = 100*open*(v - 50) }
INITIAL { closed = 0.3  primed = 0.2  resting = 0.4 }
KINETIC scheme {
    ~ closed <-> primed (3*exp(v/90), 2)
    ~ closed <-> resting (0.7, 0.3)
    ~ primed <-> open (1e-5, 50)
    CONSERVE closed + primed + resting + open = 1
}
"""


@pytest.mark.slow
def test_a_seldom_open_state_does_not_take_the_rounding_of_a_conserved_sum(tmp_path):
    """As in Schmidt-Hieber's sodium channel. The first step must still make up the missing 0.1."""
    (tmp_path / "seldom.mod").write_text(SELDOM_OPEN)
    soma = "L = 100  diam = 100  insert pas  g_pas = 1e-4  insert seldom"
    (tmp_path / "cell.hoc").write_text(f"create soma\nsoma {{ {soma} }}\n")
    recipe = user_recipe(tmp_path, "cell.hoc", 'c = { targets = "soma.cm", low = 1, high = 2 }')
    ours, neuron = (
        factory.simulate(recipe, engine=engine)["voltage"].values for engine in ("vector", "neuron")
    )
    assert neuron.max() > 0
    np.testing.assert_allclose(ours, neuron, atol=0.005)
