"""The translator on a model that is not one of ours, with NEURON as the judge."""

import logging
import shutil

import factory
import numpy as np
import pytest
from factory.engines.neuron.translator.expression import (
    FUNCTIONS,
    Varies,
    apply,
    constant,
    derivative,
    leaf,
    substitute,
)
from factory.engines.vector.tree import order_tree
from harness import MODELS, user_recipe
from hypothesis import given
from hypothesis import strategies as st

KITCHEN = MODELS / "kitchen/cell.hoc"
PARAMETERS = """
gna = { targets = "soma.hh.gnabar", low = 0.1, high = 0.2 }
old = { targets = "all.oldstyle.gbar", low = 0.5, high = 2, mode = "scale" }
tied = { targets = ["soma.markov.gbar", "tuft.markov.gbar"], low = 1, high = 8, factor = 1e-3 }
pump = { targets = "all.pool.pump", low = 2e-4, high = 8e-4 }
cm = { targets = "dend.cm", low = 0.5, high = 2 }
ra = { targets = ["thin.Ra", "dend[0].Ra"], low = 0.5, high = 3, mode = "scale" }
rm = { targets = "all.pas.g", low = 5e3, high = 2e4, mode = "reciprocal" }
ek = { targets = "soma.ek", low = -85, high = -70 }
"""
SITES = {"record.sites": ["soma", "tuft(0.9)", "back(0)", "dend@150"]}


def both(recipe, folder, overrides, rows=9):
    return [
        factory.generate_dataset(
            recipe, rows, folder / engine, overrides=overrides, engine=engine, audit=0, workers=1
        )
        for engine in ("vector", "neuron")
    ]


def assert_agree(ours, neuron):
    assert not ours.status().any()
    assert neuron.signal("voltage").std(axis=0).max() > 1  # the parameters matter
    rms_mv = np.sqrt(np.mean((ours.signal("voltage") - neuron.signal("voltage")) ** 2, axis=2))
    assert np.median(rms_mv, axis=0).max() < 0.01
    assert rms_mv.max() < 0.1


@pytest.mark.parametrize(
    "lanes", [None, *(pytest.param(n, marks=pytest.mark.slow) for n in (4, 8, 16))]
)
def test_many_constructs_at_each_width(tmp_path, monkeypatch, lanes):
    if lanes:
        monkeypatch.setenv("FACTORY_CXXFLAGS", f"-DFACTORY_LANES={lanes}")
    ours, neuron = both(user_recipe(tmp_path, KITCHEN, PARAMETERS), tmp_path, SITES)
    assert neuron.summary("spike_count")[:, 0].min() > 0
    assert_agree(ours, neuron)


@pytest.mark.slow
def test_varied_kinetics_agree_with_neuron(tmp_path):
    half = 'half = { targets = "all.flux.half", low = -40, high = -10 }'
    assert_agree(*both(user_recipe(tmp_path, KITCHEN, half), tmp_path, SITES))


@pytest.mark.slow
def test_a_varied_shift_inside_a_table_lookup(tmp_path):
    shift = {"parameters.shift": {"targets": "all.na.shift", "low": -12, "high": -8}}
    ours, neuron = both("hh-4e", tmp_path, shift)
    assert np.median(np.abs(ours.signal("voltage") - neuron.signal("voltage")).mean(axis=2)) < 0.01
    np.testing.assert_array_equal(ours.summary("spike_count"), neuron.summary("spike_count"))


def test_voltages_beyond_the_table_use_the_formulas(tmp_path):
    huge = [{"kind": "step", "amplitude": a, "start": 5, "stop": 30} for a in (-9, 30)]
    ours, neuron = both("hh-7", tmp_path, {"stimulus": huge, "duration": 50, "accept.spikes": []})
    assert ours.signal("voltage").min() < -400 and ours.signal("voltage").max() > 250
    np.testing.assert_allclose(ours.signal("voltage"), neuron.signal("voltage"), atol=0.3)


@pytest.mark.slow
def test_the_kinks_of_a_coarse_table_are_followed(tmp_path):
    """A held voltage lies in turn on and beside points of the TABLE, where no one line fits."""
    (tmp_path / "steep.mod").write_text(
        "NEURON { SUFFIX steep  NONSPECIFIC_CURRENT i }  ASSIGNED { v  i  inf }  STATE { n }\n"
        "BREAKPOINT { SOLVE d METHOD cnexp  i = 0.01*n*(v + 100) }\n"
        "DERIVATIVE d { rate(v)  n' = (inf - n)/0.1 }\n"
        "PROCEDURE rate(v) { TABLE inf FROM -80.02 TO -20.02 WITH 6  inf = exp((v + 40)/4) }\n"
    )
    (tmp_path / "cell.hoc").write_text("create soma\nsoma { L = 30  diam = 30  insert steep }\n")
    held_mv = np.linspace(-50.07, -49.99, 9)
    steps = [
        {"kind": "step", "clamp": "voltage", "amplitude": v, "start": 0, "offset": 0}
        for v in held_mv
    ]
    recipe = user_recipe(tmp_path, "cell.hoc", 'c = { targets = "soma.cm", low = 1, high = 2 }')
    overrides = {"stimulus": steps, "duration": 5, "electrode.series_resistance": 1e-3}
    ours, neuron = (
        factory.simulate(recipe, overrides=overrides, engine=engine)["current"].values[:, -1]
        for engine in ("vector", "neuron")
    )
    assert np.ptp(neuron) > 0.01 * neuron.mean()
    np.testing.assert_allclose(ours, neuron, rtol=1e-3)


def test_a_passive_cylinder_follows_the_closed_form(tmp_path):
    script = tmp_path / "rc.hoc"
    script.write_text("create soma\nsoma { L = 100  diam = 100/PI  insert pas  e_pas = -65 }")
    recipe = user_recipe(tmp_path, script, 'g = { targets = "soma.pas.g", low = 0, high = 1 }')
    trace = factory.simulate(recipe, {"g": 1e-4}, engine="vector")["voltage"]
    steps = np.arange(1800)  # 100 MΩ, 10 ms, backward Euler
    np.testing.assert_allclose(trace.values[0, 200:2000], -35 - 30 / 1.0025**steps, atol=2e-3)


@pytest.mark.parametrize(
    ("addition", "construct"),
    [
        (
            "objref s, c\nsoma { s = new ExpSyn(0.5)  c = new NetCon(&m_hh(0.5), s) }",
            "other than a voltage",
        ),
        ("soma insert extracellular", "extracellular mechanism"),
    ],
)
def test_auto_falls_back_with_one_line(tmp_path, caplog, addition, construct):
    script = tmp_path / "cell.hoc"
    script.write_text(f"create soma\nsoma insert hh\n{addition}")
    recipe = user_recipe(tmp_path, script, 'g = { targets = "soma.hh.gl", low = 0, high = 1e-3 }')
    with caplog.at_level(logging.WARNING, "factory"):
        dataset = factory.generate_dataset(recipe, 1, tmp_path / "data")
    assert dataset.metadata["engine"] == "neuron"
    (line,) = caplog.messages
    assert construct in line and "\n" not in line
    with pytest.raises(factory.FactoryError, match=f'{construct}.*engine="neuron"'):
        factory.simulate(recipe, engine="vector")


def test_without_a_compiler_the_cause_is_named(tmp_path, monkeypatch):
    script = tmp_path / "cell.hoc"
    script.write_text("create soma\nsoma insert hh")
    recipe = user_recipe(tmp_path, script, 'g = { targets = "soma.hh.gl", low = 0, high = 1e-3 }')
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(factory.FactoryError, match=r"no C\+\+ compiler"):
        factory.simulate(recipe, engine="vector")


def test_compiled_mechanisms_in_the_working_folder_do_no_harm(tmp_path, monkeypatch):
    from factory.cells.mechanisms import compile_mechanisms, mod_files_in

    shutil.copytree(KITCHEN.parent, tmp_path / "my model")
    (tmp_path / "my model/x86_64").mkdir()
    shutil.copy(
        compile_mechanisms(mod_files_in(KITCHEN.parent)).binary, tmp_path / "my model/x86_64"
    )
    (tmp_path / "link").symlink_to(tmp_path / "my model")
    monkeypatch.chdir(tmp_path / "my model")
    recipe = user_recipe(tmp_path, "link/cell.hoc", PARAMETERS)
    assert factory.simulate(recipe, engine="neuron")["voltage"].values.max() > -10


X = leaf("x", Varies.TIME)
EXPRESSIONS = st.recursive(
    st.just(X) | st.floats(0.5, 2).map(constant),
    lambda inner: (
        st.builds(apply, st.sampled_from("+-*"), inner, inner)
        | st.builds(lambda a, b: a / (b * b + 1), inner, inner)
        | st.builds(lambda a, n: apply("pow", a * a + 1, n), inner, st.sampled_from([-2, 0.3, X]))
        | st.builds(
            lambda name, a: apply(name, apply("sin", a) + 1.5),
            st.sampled_from([name for name in FUNCTIONS if name != "floor"]),
            inner,
        )
    ),
    max_leaves=5,
)


@given(EXPRESSIONS, st.floats(-1, 1))
def test_derivatives_match_finite_differences(expression, x):
    def at(root, value):
        return substitute(root, {X: constant(value)}).value

    numeric = (at(expression, x + 1e-6) - at(expression, x - 1e-6)) / 2e-6
    assert at(derivative(expression, X), x) == pytest.approx(numeric, rel=1e-4, abs=1e-5)


@given(st.lists(st.tuples(st.integers(0, 99), st.booleans()), min_size=1, max_size=25))
def test_reducing_a_tree_keeps_the_resistances_between_its_membranes(nodes):
    links = [(pick % (i + 1), i + 1) for i, (pick, _) in enumerate(nodes)]
    needed = {0} | {i + 1 for i, (_, keep) in enumerate(nodes) if keep}
    tree = order_tree(links, needed, 0)
    assert all(parent < child for child, parent in enumerate(tree.parent))

    def resistances(edges, size, ends):
        from scipy.sparse.csgraph import shortest_path

        matrix = np.zeros((size, size))
        for a, b, mohm in edges:
            matrix[a, b] = mohm
        return shortest_path(matrix, directed=False)[np.ix_(ends, ends)]

    before = resistances(
        [(a, b, 1 + i) for i, (a, b) in enumerate(links)], len(nodes) + 1, sorted(needed)
    )
    edges = [
        (p, i, sum(1 + piece for piece in tree.links[i]))
        for i, p in enumerate(tree.parent)
        if p >= 0
    ]
    after = resistances(edges, len(tree.nodes), [tree.nodes.index(n) for n in sorted(needed)])
    np.testing.assert_allclose(after, before)
