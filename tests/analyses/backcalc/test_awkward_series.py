"""No series ends in a traceback or in a limit that cannot be true."""

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from tests.soundness import assert_at_most

pytestmark = pytest.mark.slow

WEIBULL = "weibull:shape=2.5,scale=11"
SHAPES = {
    "flat": np.ones(8),
    "rising": np.arange(1, 9) ** 3 / 100,
    "falling": np.arange(8, 0, -1) / 4,
    "spike": 0.1 + 5 * np.eye(8)[4],
    "zigzag": np.tile([0.1, 2], 4),
    "late": np.repeat([0, 2], 4),
}


def require_possible(result):
    """Each limit is in order, or is withheld with a reason."""
    assert result.to_json()
    people, infections, cases = (result.tables[name] for name in ("people", "infections", "cases"))
    if people["cumulative_lower"].isna().any():
        assert any("withheld" in warning for warning in result.warnings)
    assert_at_most(cases["observed"].fillna(0).cumsum(), people["cumulative_lower"], result)
    assert_at_most(people["cumulative_lower"], people["cumulative_upper"], result)
    for side in ("lower", "upper"):
        ever = people[f"cumulative_{side}"]
        for part in (ever.cummax(), people[f"living_{side}"], infections[side]):
            assert_at_most(part, ever, result)
        assert_at_most(0, people[f"living_{side}"], result)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [0.7, 20, 20_000])
@pytest.mark.parametrize("incubation", [WEIBULL, "exponential:rate=0.25"])
def test_small_flat_sparse_and_badly_fitting_series(shape, size, incubation):
    counts = np.random.default_rng(list(SHAPES).index(shape)).poisson(size * SHAPES[shape])
    table = {"year": np.arange(1985, 1993), "cases": counts}
    for order, uncertainty in ((1, None), (2, None), (2, "wald")):
        options = {"order": order, "uncertainty": uncertainty, "forecast": 2, "draws": 100}
        result = jaxhiv.backcalc(table, incubation=incubation, **options)
        if result.converged:
            require_possible(result)
        else:
            assert "do not settle" in result.reason


def test_a_series_that_is_informed_throughout():
    table = {"year": range(1990, 1995), "cases": [10, 20, 30, 40, 50]}
    result = jaxhiv.backcalc(table, incubation="exponential:rate=0.25", uncertainty="wald")
    require_possible(result)
    assert not result.tables["totals"]["barely_informed"].any()
    assert result.findings[0].startswith("Up to the end of 1994")


def test_the_national_series_that_poisson_errors_cannot_fit(public_data):
    table = pd.read_csv(public_data / "us-aids-national.csv")
    default = jaxhiv.backcalc(table, incubation=WEIBULL, start=1977)
    assert default.tables["people"]["cumulative_lower"].isna().all()
    assert any("withheld" in text and "negative-binomial" in text for text in default.warnings)
    drawn = jaxhiv.backcalc(
        table, incubation=WEIBULL, start=1977, uncertainty="bootstrap", draws=80
    )
    require_possible(drawn)
    assert drawn.tables["people"].set_index("year")["cumulative_lower"][1995] > 800_000


def test_the_national_series_to_1993_with_overdispersion(public_data):
    table = pd.read_csv(public_data / "us-aids-national.csv").query("year <= 1993")
    result = jaxhiv.backcalc(table, incubation=WEIBULL, start=1977, errors="negative-binomial")
    require_possible(result)
    assert np.isfinite(result.tables["people"][["cumulative_lower", "living_upper"]]).all(axis=None)
