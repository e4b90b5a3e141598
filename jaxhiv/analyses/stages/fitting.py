"""Fitting a staged model, with the quicker form of its likelihood where that will do."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, likelihood_ratio_test
from jaxhiv.models.stages import Panel, StageModel
from jaxhiv.models.stages.likelihood import MOST_JUMPS


def fit_and_test(
    model: StageModel,
    panel: Panel,
    acts_on: Bool[np.ndarray, "covariate move"],
) -> tuple[Fit[StageModel], ChiSquareTest | None]:
    """The fit and, with covariates, the test that none of them has an effect.

    A likelihood with only the series for the matrix exponential compiles in half the time. It is
    exact within its range and NaN beyond, so an optimum that it finds is the true one, and a
    failure calls for the general method.
    """
    # An effect that is given as NaN stays free.
    fixed = {"effects": np.where(acts_on, np.nan, 0)} if len(acts_on) else {}
    attempts = [panel]
    if _seems_in_range(panel):
        attempts.insert(0, dataclasses.replace(panel, series_only=True))
    with progress.task("Fitting"):
        for data in attempts:
            fitted = fit(model, data, fixed=fixed)
            test = None
            if fixed and not fitted.reason:
                without_effects = refit(fitted, model, data, fixed={"effects": 0})
                test = likelihood_ratio_test(fitted, without_effects)
            if not fitted.reason and (test is None or np.isfinite(test.statistic)):
                break
    return dataclasses.replace(fitted, data=panel), test


def _seems_in_range(panel: Panel) -> bool:
    """Whether the longest gap holds few enough moves, at the crude rate of the quickest state."""
    moves = np.asarray(panel.moves_seen)
    exits = moves.sum(axis=1) - np.diag(moves)
    person_time = np.asarray(panel.time_seen)
    crude_rates = exits[person_time > 0] / person_time[person_time > 0]
    longest_gap = max(np.max(blocks.chunks.gap) for blocks in panel.blocks)
    return bool(crude_rates.max(initial=0) * longest_gap < MOST_JUMPS)
