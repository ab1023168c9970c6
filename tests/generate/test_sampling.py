import itertools

import numpy as np
import pytest
from factory import FactoryError
from factory.dataset.layout import Shard, gaps
from factory.dataset.streams import split_of
from factory.generate.ranges import between, rows_at
from factory.generate.sampling import Sampler
from factory.models.interface import Design, Parameter
from factory.recipe.schema import Sampling
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

PARAMETERS = (
    Parameter("a", "mV", -2, 6, 0, "uniform"),
    Parameter("b", "", 0.1, 10, 1, "log-uniform"),
)
DESIGN = Design(PARAMETERS, ())


def values(rows, seed=0, **keys):
    return Sampler(Sampling(**keys), DESIGN, seed).rows(rows).values


@given(
    st.sampled_from(["random", "sobol"]), st.integers(0, 2**63 - 1), st.lists(st.integers(0, 199))
)
def test_a_row_does_not_depend_on_how_it_is_reached(method, seed, starts):
    whole, sampler = (
        values(range(200), seed, method=method),
        Sampler(Sampling(method=method), DESIGN, seed),
    )
    for start in starts:
        stop = min(start + 7, 200)
        np.testing.assert_array_equal(sampler.rows(range(start, stop)).values, whole[start:stop])


def test_priors_have_their_distributions():
    a, b = values(range(5000)).T
    assert stats.kstest(a, stats.uniform(-2, 8).cdf).pvalue > 0.01
    assert stats.kstest(b, stats.loguniform(0.1, 10).cdf).pvalue > 0.01
    assert abs(stats.spearmanr(a, b).statistic) < 0.05
    assert not np.isin(values(range(5000), seed=1)[:, 0], a).any()


def test_sobol_points_fill_every_stratum():
    a = values(range(64), method="sobol")[:, 0]
    assert (np.histogram(a, 64, (-2, 6))[0] == 1).all()


def test_a_grid_includes_the_ends():
    expected = list(itertools.product([-2, 6], [0.1, 1, 10]))
    np.testing.assert_allclose(values(range(6), method="grid", points=[2, 3]), expected)


def test_the_split_is_seven_one_one():
    np.testing.assert_allclose(
        np.bincount(split_of(3, range(90_000))), [70_000, 10_000, 10_000], rtol=0.04
    )
    np.testing.assert_array_equal(split_of(3, range(50, 60)), split_of(3, range(60))[50:])


def test_a_table_is_read_by_its_header(tmp_path):
    (tmp_path / "t.csv").write_text("My sweep\nB;A (mV)\n0,5;-1\n;\n2;3,25\n", encoding="utf-16")
    found = values(range(2), method="table", file=tmp_path / "t.csv")
    assert found.tolist() == [[-1, 0.5], [3.25, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n", "needs a header"),
        ("a\n1\n", "no column for b"),
        ("a,bb\n1,1\n", "Did you mean 'b'"),
        ("a (V),b\n1,1\n", "is in V"),
        ("a,b\n1,1\n1,11\n", "line 3: b is 11, outside"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(FactoryError, match=message):
        values(range(1), method="table", file=tmp_path / "t.csv")


@given(st.lists(st.integers(0, 60), unique=True), st.integers(1, 70), st.integers(1, 9))
def test_shares_of_the_gaps_cover_each_missing_row_once(cuts, rows, parts):
    cuts.sort()
    shards = [Shard(a, b, "") for a, b in zip(cuts[::2], cuts[1::2], strict=False)]
    missing = [i for i in range(rows) if not any(s.start <= i < s.stop for s in shards)]
    todo = gaps(shards, rows)
    marks = [len(missing) * part // parts for part in range(parts + 1)]
    shares = [list(itertools.chain(*between(todo, *pair))) for pair in itertools.pairwise(marks)]
    assert list(itertools.chain(*shares)) == missing == rows_at(todo, range(len(missing)))
    assert np.ptp([len(rows) for rows in shares]) <= 1
