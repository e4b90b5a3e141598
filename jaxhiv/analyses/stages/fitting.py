"""Fitting a staged model by its series alone where that will do."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, likelihood_ratio_test
from jaxhiv.models.stages import Panel, StageModel


def fit_and_test(
    model: StageModel, panel: Panel, acts_on: Bool[np.ndarray, "covariate move"]
) -> tuple[Fit[StageModel], ChiSquareTest | None]:
    """The fit and, with covariates, the test that none of them has an effect.

    The series alone compiles in half the time. It is exact within its range and NaN beyond, so an
    optimum that it finds is the true one, and a failure calls for the general method.
    """
    fixed = {"effects": np.where(acts_on, np.nan, 0)} if len(acts_on) else {}
    for data in (dataclasses.replace(panel, series_only=True), panel):
        fitted, tested = fit(model, data, fixed=fixed), None
        if fitted.reason:
            continue
        if not fixed:
            break
        tested = likelihood_ratio_test(fitted, refit(fitted, model, data, fixed={"effects": 0}))
        if np.isfinite(tested.statistic):
            break
    return dataclasses.replace(fitted, data=panel), tested
