"""Tests of the shape, the covariates, the shift and the fit."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.analyses.common import Estimation
from jaxhiv.analyses.incubation.families import FamilyFit, Problem
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, likelihood_ratio_test
from jaxhiv.inference.wald import wald_intervals

CONSTANT_HAZARD, NO_SHIFT, FITS = "the hazard is constant", "there is no shift", "the family fits"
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
        value, error = wald_intervals(estimation.fit, estimation.options)[f"duration.{name}"][:2]
        squared = float((value - null) / error) ** 2 if 0 < error < np.inf else np.nan
        tests.append((CONSTANT_HAZARD, "Wald", ChiSquareTest(squared, 1, chdtrc(1, squared))))
    for hypothesis, held in _covariate_hypotheses(problem).items():
        restricted = problem.restricted(best, {"coefficients": np.where(held, 0, np.nan)})
        tests.append((hypothesis, RATIO, likelihood_ratio_test(best.fit, restricted)))
    if best.profile is not None:
        gain = 2 * (best.log_likelihood - float(best.profile.at(0.0).log_likelihood))
        # No shift is the edge of its range, which halves the p-value.
        p_value = chdtrc(1, gain) / 2 if gain > 0 else 1.0
        tests.append((NO_SHIFT, RATIO, ChiSquareTest(gain, 1, p_value)))
    tests.append((FITS, "Pearson", pearson))
    rows = [(test, method, *own) for test, method, own in tests if np.isfinite(own.p_value)]
    return pd.DataFrame(rows, columns=["test", "method", *ChiSquareTest._fields])


def _covariate_hypotheses(problem: Problem) -> dict[str, np.ndarray]:
    sources = np.array(problem.rows.sources)
    held = {f"{name} has no effect": sources == name for name in problem.rows.reference}
    return held | ({"no covariate has an effect": sources == sources} if len(held) > 1 else {})
