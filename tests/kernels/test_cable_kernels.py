"""The headers that are compiled on a user's machine, through a small driver."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
from factory import _core
from factory.engines.vector.compiling import compile_kernel
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

SEEDS = st.integers(0, 2**32 - 1)
MOST_ULPS = 4
DT_MS, START_MV = 0.1, -70.0


@pytest.fixture(scope="module")
def path():
    return str(compile_kernel(Path(__file__).with_name("driver.cpp").read_text("utf-8")))


@pytest.fixture(scope="module")
def driver(path):
    return ctypes.CDLL(path)


def applied(driver, name, x):
    values = np.resize(np.float32(x), -(-len(x) // 16) * 16)
    getattr(driver, f"of_{name}")(values.ctypes, len(values))
    return values[: len(x)]


SIZES = np.geomspace(1e-30, 87, 50_000)
WIDE, POSITIVE = np.r_[-SIZES, SIZES, np.linspace(-87, 87, 50_000)], np.geomspace(2e-38, 3e38, 9999)
FUNCTIONS = {
    **{name: (getattr(np, name), WIDE) for name in ("exp", "expm1", "fabs", "floor", "tanh")},
    **{name: (getattr(np, name), WIDE) for name in ("sin", "cos")},
    "atan": (np.arctan, WIDE),
    "log": (np.log, np.r_[POSITIVE, np.linspace(0.5, 2, 50_000)]),
    "sqrt": (np.sqrt, POSITIVE),
    "pow": (lambda x: x**2.5, np.geomspace(1e-9, 1e9, 999)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_within_a_few_units_in_the_last_place(driver, name):
    function, x = FUNCTIONS[name]
    exact = function(np.float32(x).astype(float))
    errors = np.abs(applied(driver, name, x) - exact) / np.spacing(np.float32(np.abs(exact)))
    assert errors.max() <= MOST_ULPS


def test_the_exponential_saturates_and_the_logarithm_has_its_limits(driver):
    beyond = applied(driver, "exp", [-np.inf, -1e3, 1e3, np.inf, np.nan])
    np.testing.assert_allclose(beyond, np.exp([-87, -87, 87, 87, np.nan]), rtol=1e-6)
    limits = applied(driver, "log", [0, 1, np.inf, -1, np.nan])
    np.testing.assert_array_equal(limits, [-np.inf, 0, np.inf, np.nan, np.nan])


def random_tree(random, count):
    return np.int32([-1, *(random.integers(node) for node in range(1, count))])


def laplacian(parent, axial_us):
    links = (np.eye(len(parent)) - np.eye(len(parent))[parent])[1:]
    return links.T @ (links * np.asarray(axial_us, float)[1:, None])


@given(SEEDS, st.integers(1, 60), st.sampled_from([1, 1e6]))
def test_the_tree_solver_is_a_dense_solve_however_stiff_the_links(driver, seed, count, stiffness):
    random = np.random.default_rng(seed)
    parent, shape = random_tree(random, count), (count, driver.lanes(), 4)
    given = random.uniform([-90, 0.01, 0.1, -5], [40, stiffness, 2, 5], shape).astype(np.float32)
    nodes = given.swapaxes(1, 2).copy()
    driver.solve(nodes.ctypes, count, parent.ctypes)
    for lane, (v_mv, axial_us, load_us, drive_na) in enumerate(
        np.float64(given).transpose(1, 2, 0)
    ):
        matrix = laplacian(parent, axial_us) + np.diag(load_us)
        expected_mv = np.linalg.solve(matrix, load_us * v_mv + drive_na)
        np.testing.assert_allclose(nodes[:, 0, lane], expected_mv, atol=2e-4)


def drawn(driver, kind, seeds, p=0.0, trials=0.0):
    values = np.zeros((100_000 // len(seeds), len(seeds)), np.float32)
    numbers = map(ctypes.c_float, (p, trials))
    driver.draw(values.ctypes, values.size, kind, np.uint64(seeds).ctypes, *numbers)
    return values.astype(float)


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        *enumerate([stats.uniform(), stats.expon(), stats.norm()]),
        *((3, stats.binom(n, p)) for n, p in [(5, 0.01), (10, 0.3), (400, 0.4), (80, 0.97)]),
    ],
)
def test_draws_have_their_moments_and_are_uncorrelated(driver, kind, law):
    values = drawn(driver, kind, range(driver.lanes()), *law.args[::-1])
    for power in (1, 2, 3, 4):
        powers = values**power
        assert abs(powers.mean() - law.moment(power)) < 4.5 * stats.sem(powers, axis=None)
    for one, other in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.016


def test_a_seeds_numbers_do_not_depend_on_its_lane(driver):
    seeds = np.arange(driver.lanes())
    np.testing.assert_array_equal(
        drawn(driver, 2, seeds), drawn(driver, 2, seeds[::-1].copy())[:, ::-1]
    )


def passive_tree(random, count):
    membranes = random.uniform([0.05, 0.001, -80], [0.5, 0.05, -50], (count, 3))
    return {
        "parent": random_tree(random, count),
        "node": np.arange(count),
        "kind": np.zeros(count),
        "inputs": np.c_[membranes, np.arange(count)],
        "axial_us": random.uniform(0.01, 1, count),
        "dt_ms": DT_MS,
        "v_init_mv": START_MV,
    }


def stepped(tree, v_mv, extra_us, extra_na, scale=1):
    """Take one step of backward Euler, with a further current of `extra_na - extra_us * V`."""
    charging_us, leak_us, rest_mv, _ = tree["inputs"].T * [[1], [scale], [1], [1]]
    matrix = laplacian(tree["parent"], tree["axial_us"]) + np.diag(charging_us + leak_us + extra_us)
    return np.linalg.solve(matrix, charging_us * v_mv + leak_us * rest_mv + extra_na)


def run_arguments(tree, scales, command_na):
    rows, count = len(scales), len(tree["node"])
    return tree | {
        "parameters": np.reshape(scales, (rows, 1)),
        "injections": [(command_na, (), 0, 1)],
        "trials": np.c_[np.arange(rows), np.zeros(rows), np.arange(rows)],
        "traces": [np.full((rows, count, len(command_na)), np.nan, np.float32)],
        "electrode": count - 1,
        "probes": np.arange(count),
        "weights": np.zeros((0, count)),
        "seeds": np.zeros(rows),
        "wiring": None,
        **dict.fromkeys(["start_mv", "series_mohm", "pipette"], ()),
        **dict.fromkeys(["settling_steps", "nudge_tau_ms", "capacitance_nf", "clock_ms"], 0),
    }


@pytest.mark.parametrize(
    ("count", "rows", "steps"), [(3, 0, 5), (1, 1, 1), (2, 17, 64), (35, 3, 65), (7, 5, 130)]
)
def test_a_cell_takes_backward_euler_steps(path, driver, count, rows, steps):
    random = np.random.default_rng(count)
    tree, kernel = passive_tree(random, count), _core.CableKernel(path)
    scales, command_na = random.uniform(0.5, 2, rows), random.normal(size=2 * steps)[::2]
    kernel.run(**(arguments := run_arguments(tree, scales, command_na)))
    assert kernel.lanes == driver.lanes()
    for scale, traces_mv in zip(scales, arguments["traces"][0], strict=True):
        expected_mv = [np.full(count, START_MV)]
        for current_na in command_na[:-1]:
            expected_mv.append(
                stepped(tree, expected_mv[-1], 0, current_na * np.eye(count)[-1], scale)
            )
        np.testing.assert_allclose(traces_mv.T, expected_mv, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parent": []}, "tree is empty"),
        ({"parent": [-1, 2, 0]}, "before its parent"),
        ({"node": [0, 1, 3]}, "not in the tree"),
        ({"kind": [0, 0, 1]}, "kind does not fit"),
        ({"inputs": np.ones(11)}, "inputs do not fit"),
        ({"parameters": np.ones((1, 2))}, "parameters do not fit"),
        ({"axial_us": [1]}, "axial_us"),
        ({"probes": [0, 1, 3]}, "site is not in the tree"),
        ({"electrode": 3}, "site is not in the tree"),
        ({"trials": [[1, 0, 0]]}, "does not exist"),
        ({"trials": [[0, 0, -1]]}, "does not exist"),
        ({"injections": [([1, 2], (), 0, 1)]}, "beyond the command"),
        ({"traces": [np.zeros((1, 2, 4), np.float32)]}, "traces must be"),
        ({"seeds": []}, "seeds"),
    ],
)
def test_a_run_that_does_not_fit_the_cell_is_refused(path, changes, message):
    arguments = run_arguments(passive_tree(np.random.default_rng(0), 3), [1], np.ones(4))
    with pytest.raises(ValueError, match=message):
        _core.CableKernel(path).run(**arguments | changes)


def test_a_file_that_is_no_kernel_is_refused():
    with pytest.raises(RuntimeError):
        _core.CableKernel(__file__)


RECEPTORS = np.array([[0.2, 2.0, 0.0], [0.5, 8.0, -80.0]])


def group_arguments(random, cells, count):
    synapses = 4 * cells
    return passive_tree(random, count) | {
        "segment": np.arange(count),
        "soma": 0,
        "is_random": False,
        "receptors": RECEPTORS,
        "threshold_mv": -62,
        "sources": 3,
        "source": random.integers(3, size=synapses),
        "site": random.integers(2 * cells * count, size=synapses),
        "weight_us": random.uniform(0, 0.05, synapses),
        "weights": random.normal(size=(2, cells, count)),
        "classes": 2,
        "owner": random.integers(2, size=(cells, count)),
    }


@pytest.mark.parametrize(("cells", "count"), [(1, 1), (3, 6), (19, 2)])
def test_a_group_takes_the_same_steps_under_its_synapses(path, cells, count):
    random, steps, source_steps = np.random.default_rng(cells), 30, np.array([0, 4, 13])
    plan, steady_us = group_arguments(random, cells, count), random.uniform(0.02, 0.05, cells)
    group = _core.CellGroup(path, **plan)
    group.start(steady_us, np.zeros(cells), np.zeros(cells))
    first, second = group.advance([0, 4], [0, 1], 10), group.advance([3], [2], 20)

    rise_ms, decay_ms, reversal_mv = RECEPTORS[plan["site"] % 2].T
    fine_ms = np.linspace(0, 5, 5001)[:, None]
    peak = (np.exp(-fine_ms / decay_ms) - np.exp(-fine_ms / rise_ms)).max(axis=0)
    v_mv = [np.full((cells, count), START_MV)]
    for step in range(steps):
        since_ms = DT_MS * (step - source_steps[plan["source"]]).clip(0)
        open_us = plan["weight_us"] * (np.exp(-since_ms / decay_ms) - np.exp(-since_ms / rise_ms))
        extra_us, extra_na = (
            np.bincount(plan["site"] // 2, x / peak, cells * count).reshape(cells, count)
            for x in (open_us, open_us * reversal_mv)
        )
        extra_us[:, 0] += steady_us
        v_mv.append([stepped(plan, *own) for own in zip(v_mv[-1], extra_us, extra_na, strict=True)])
    v_mv = np.array(v_mv)
    np.testing.assert_allclose(np.vstack([first[2], second[2]]), v_mv[1:, :, 0], atol=1e-3)
    np.testing.assert_allclose(group.voltages(), v_mv[-1], atol=1e-3)
    fired = (v_mv[1:, :, 0] > -62) & (v_mv[:-1, :, 0] <= -62)
    assert fired.any() and np.array_equal(np.vstack([first[1], second[1]]), fired)
    membrane_na = -v_mv[1:] @ laplacian(plan["parent"], plan["axial_us"])
    weights = [*(plan["weights"][0] * (plan["owner"] == n) for n in (0, 1)), plan["weights"][1]]
    sums_mv = np.einsum("ocs,tcs->ot", weights, membrane_na)
    np.testing.assert_allclose(np.hstack([first[0], second[0]]), sums_mv, atol=1e-3)


def test_a_group_refuses_what_would_lead_outside_it(path):
    plan = group_arguments(np.random.default_rng(0), 1, 3)
    for changes in ({"soma": 3}, {"site": [6] * 4}, {"sources": 0}, {"classes": 0}, {"kind": [0]}):
        with pytest.raises(ValueError):
            _core.CellGroup(path, **plan | changes)
    group = _core.CellGroup(path, **plan)
    for arguments in ([[], [], 256], [[5], [0], 5], [[0], [3], 5], [[1, 0], [0, 0], 5]):
        with pytest.raises(ValueError):
            group.advance(*arguments)
    with pytest.raises(ValueError, match="each cell"):
        group.start([], [], [])
