"""Tests of the shape, the covariates, the shift and the fit."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.analyses.common import Estimation
from jaxhiv.analyses.incubation.families import FamilyFit, Problem
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, likelihood_ratio_test
from jaxhiv.inference.wald import wald_intervals

# The null hypotheses and the method, as the table of tests words them.
CONSTANT_HAZARD = "the hazard is constant"
NO_SHIFT = "there is no shift"
FITS = "the family fits"
RATIO = "likelihood ratio"
# The value of a parameter at which a family is the exponential.
_EXPONENTIAL_AT = {"weibull": ("shape", 1.0), "gamma": ("shape", 1.0), "gompertz": ("growth", 0.0)}


def tests_table(
    estimation: Estimation, problem: Problem, best: FamilyFit, pearson: ChiSquareTest
) -> pd.DataFrame:
    """A row for each test that applies and is defined."""
    tests: list[tuple[str, str, ChiSquareTest]] = []
    if best.family in _EXPONENTIAL_AT:
        name, null = _EXPONENTIAL_AT[best.family]
        restricted = problem.restricted(best, {f"duration.{name}": null})
        tests.append((CONSTANT_HAZARD, RATIO, likelihood_ratio_test(best.fit, restricted)))
        tests.append((CONSTANT_HAZARD, "Wald", _wald_test(estimation, f"duration.{name}", null)))
    for hypothesis, held in _covariate_hypotheses(problem).items():
        # A coefficient that is given as NaN stays free.
        restricted = problem.restricted(best, {"coefficients": np.where(held, 0, np.nan)})
        tests.append((hypothesis, RATIO, likelihood_ratio_test(best.fit, restricted)))
    if best.profile is not None:
        statistic = 2 * (best.log_likelihood - float(best.profile.at(0.0).log_likelihood))
        # A shift of 0 lies on the boundary. The null distribution is then an equal mixture of 0
        # and chi-square on 1 degree of freedom (Self and Liang, 1987), which halves the p-value.
        p_value = chdtrc(1, statistic) / 2 if statistic > 0 else 1.0
        tests.append((NO_SHIFT, RATIO, ChiSquareTest(statistic, 1, p_value)))
    tests.append((FITS, "Pearson", pearson))
    rows = [
        (hypothesis, method, *test)
        for hypothesis, method, test in tests
        if np.isfinite(test.p_value)
    ]
    return pd.DataFrame(rows, columns=["test", "method", *ChiSquareTest._fields])


def _wald_test(estimation: Estimation, name: str, null: float) -> ChiSquareTest:
    """((estimate - null) / se)^2, against chi-square on 1 degree of freedom."""
    interval = wald_intervals(estimation.fit, estimation.options)[name]
    statistic = np.nan
    if 0 < interval.se < np.inf:
        statistic = float((interval.value - null) / interval.se) ** 2
    return ChiSquareTest(statistic, 1, chdtrc(1, statistic))


def _covariate_hypotheses(problem: Problem) -> dict[str, np.ndarray]:
    """For each hypothesis, the columns of the design whose coefficients it holds at 0."""
    sources = np.array(problem.rows.sources)
    held = {f"{name} has no effect": sources == name for name in problem.rows.reference}
    if len(held) > 1:
        held["no covariate has an effect"] = np.ones(len(sources), bool)
    return held
