"""Tests of the shape, the covariates, the shift and the fit."""

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.analyses.incubation.candidates import Candidate, Problem
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, likelihood_ratio_test
from jaxhiv.models.incubation import Incubation

CONSTANT_HAZARD, NO_SHIFT, FITS = "the hazard is constant", "there is no shift", "the family fits"
RATIO = "likelihood ratio"
# The value of a parameter at which a family is the exponential.
_EXPONENTIAL_AT = {"weibull": ("shape", 1.0), "gamma": ("shape", 1.0), "gompertz": ("growth", 0.0)}


def tests_table(problem: Problem, best: Candidate, pearson: ChiSquareTest) -> pd.DataFrame:
    """A row for each test that applies and is defined."""
    tests: list[tuple[str, str, ChiSquareTest]] = []
    if best.family in _EXPONENTIAL_AT:
        name, null = _EXPONENTIAL_AT[best.family]
        restricted = problem.restricted(best, {f"duration.{name}": null})
        tests.append((CONSTANT_HAZARD, RATIO, likelihood_ratio_test(best.fit, restricted)))
        squared = _wald_statistic(best.fit, name, null)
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
    rows = [(test, method, *found) for test, method, found in tests if np.isfinite(found.p_value)]
    return pd.DataFrame(rows, columns=["test", "method", *ChiSquareTest._fields])


def _wald_statistic(fitted: Fit[Incubation], name: str, null: float) -> float:
    spread, value = jax.device_get(fitted.spread()), float(getattr(fitted.model.duration, name))
    if spread.flat.any():
        return np.nan
    error = np.linalg.norm(spread.root[fitted.space.slices()[f"duration.{name}"]])
    # A shape is fitted as its logarithm, and tested on its own scale.
    return float((value - null) / (error * (value if name == "shape" else 1))) ** 2


def _covariate_hypotheses(problem: Problem) -> dict[str, np.ndarray]:
    sources = np.array(problem.rows.sources)
    held = {f"{name} has no effect": sources == name for name in problem.rows.reference}
    return held | ({"no covariate has an effect": sources == sources} if len(held) > 1 else {})
