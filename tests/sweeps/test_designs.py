import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxhiv.priors.families import SWEEP_FAMILIES
from jaxhiv.sweeps.designs import Design, SaltelliDesign
from jaxhiv.sweeps.distributions import Marginal

UNIT = {name: Marginal("uniform", (0, 1), points=10) for name in "abc"}
PEERS = {
    "uniform": ((-1, 3), stats.uniform(-1, 4)),
    "loguniform": ((0.1, 30), stats.loguniform(0.1, 30)),
    "normal": ((2, 3), stats.norm(2, 3)),
    "lognormal": ((2, 0.4), stats.lognorm(0.4, scale=2)),
    "triangular": ((1, 2, 5), stats.triang(0.25, 1, 4)),
    "beta": ((2, 5), stats.beta(2, 5)),
    "gamma": ((3, 2), stats.gamma(3, scale=0.5)),
}


@pytest.mark.parametrize("family", SWEEP_FAMILIES)
def test_quantiles_match_scipy(family):
    numbers, peer = PEERS[family]
    shares = np.array([1e-9, 0.01, 0.2, 0.25, 0.6, 0.999])
    np.testing.assert_allclose(
        Marginal(family, numbers).quantile(shares), peer.ppf(shares), rtol=1e-10
    )


def test_listed_values_are_equally_likely():
    drawn = Design("sobol", {"a": Marginal("values", (5, 1, 3, 9))}, 64, 0).values(range(64))
    assert [(drawn == value).sum() for value in (5, 1, 3, 9)] == [16] * 4


@pytest.mark.parametrize("kind", ["random", "latin-hypercube", "sobol", "grid", "saltelli"])
@given(start=st.integers(0, 999), length=st.integers(1, 1000), seed=st.integers(0, 2**32 - 1))
def test_a_draw_does_not_depend_on_how_work_is_divided(kind, start, length, seed):
    def design():
        if kind == "saltelli":
            return SaltelliDesign.of(UNIT, 200, seed)
        return Design.of(kind, UNIT, 1000, seed)

    piece = range(1000)[start : start + length]
    np.testing.assert_array_equal(design().values(piece), design().values(range(1000))[piece])


@pytest.mark.parametrize("kind", ["random", "sobol"])
def test_more_draws_extend_a_design(kind):
    few, many = (Design(kind, UNIT, count, 3).values(range(37)) for count in (37, 10**5))
    np.testing.assert_array_equal(few, many)


@pytest.mark.parametrize("count", [1, 2, 8, 1024])
def test_sobol_points_are_those_of_scipy(count):
    theirs = stats.qmc.Sobol(3, rng=5).random(count)
    ours = Design("sobol", UNIT, count, 5).values(range(count))
    np.testing.assert_array_equal(ours, theirs + 2.0**-31)


@given(count=st.integers(1, 3000), seed=st.integers(0, 1000))
def test_a_latin_hypercube_fills_every_stratum_once(count, seed):
    strata = (Design("latin-hypercube", UNIT, count, seed).values(range(count)) * count).astype(int)
    assert (np.sort(strata, axis=0) == np.arange(count)[:, None]).all()


@pytest.mark.parametrize("kind", ["random", "latin-hypercube"])
def test_columns_neighbours_and_seeds_are_independent(kind):
    one, other = (Design(kind, UNIT, 20_001, seed).values(range(20_001)) for seed in (0, 1))
    for a, b in itertools.combinations(np.hstack([one[1:], one[:-1], other[1:]]).T, 2):
        assert stats.chisquare(np.histogram2d(a, b, 8, [(0, 1)] * 2)[0].ravel()).pvalue > 1e-4


def test_a_grid_holds_every_combination():
    marginals = {"a": Marginal("loguniform", (1, 100), 3), "b": Marginal("values", (7, 5))}
    design = Design.of("grid", marginals | {"c": Marginal("normal", (0, 1), 2)}, None, 0)
    expected = list(itertools.product([1, 10, 100], [7, 5], stats.norm.ppf([0.25, 0.75])))
    np.testing.assert_allclose(design.values(range(design.count)), expected)
