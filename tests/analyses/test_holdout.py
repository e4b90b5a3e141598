import numpy as np
import pytest
from scipy import stats

from jaxhiv import InputError
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.inference.options import Uncertainty

YEARS = np.arange(1984, 1991)
OBSERVED = np.array([[5, 20, 40, 70, 100, 120, 200.0], [np.nan, 9, 30, 20, 10, 0, np.nan]]).T
HOLDOUT = Holdout(YEARS, ("rising", "falling"), OBSERVED, 1989)
MEANS = np.full((7, 2), 120.0)


def test_the_line_passes_through_the_last_count_and_that_of_two_years_before():
    checked = HOLDOUT.check(MEANS, None, Uncertainty("none"))
    table = checked.tables["forecast_check"]
    assert table["straight_line"].tolist() == [130, 0, 160]
    assert table[["lower", "upper"]].isna().all(axis=None)
    line = (np.log(130 / 120) + np.log(200 / 160)) / 3
    assert checked.estimates["straight_line_error"].value == pytest.approx(line)
    assert "no better than a straight line" in checked.findings[0]


@pytest.mark.parametrize(
    ("scatter", "count"),
    [
        ({}, stats.poisson(120)),
        ({"overdispersion": 0.05}, stats.nbinom(20, 1 / 7)),
        ({"dispersion": 3.0}, stats.nbinom(60, 1 / 3)),
    ],
)
def test_the_limits_are_those_of_a_count(scatter, count):
    checked = HOLDOUT.check(MEANS, np.stack([MEANS] * 10), Uncertainty(level=0.9), **scatter)
    limits = checked.tables["forecast_check"][["lower", "upper"]]
    np.testing.assert_allclose(limits, [count.ppf([0.05, 0.95])] * 3, atol=1.5)
    assert checked.estimates["forecast_coverage"].value == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("year", "message"), [(1984, "run from 1984"), (1991, "to 1990"), (1985, "'falling' no count")]
)
def test_a_year_that_leaves_nothing_on_one_side_is_refused(year, message):
    with pytest.raises(InputError, match=message):
        Holdout(YEARS, ("rising", "falling"), OBSERVED, year)
