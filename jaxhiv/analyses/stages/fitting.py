"""Fitting a staged model by its series alone where that will do."""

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

    The series alone compiles in half the time. It is exact within its range and NaN beyond, so an
    optimum that it finds is the true one, and a failure calls for the general method.
    """
    fixed = {"effects": np.where(acts_on, np.nan, 0)} if len(acts_on) else {}
    attempts = [dataclasses.replace(panel, series_only=True)] * _seems_in_range(panel) + [panel]
    with progress.task("Fitting"):
        for data in attempts:
            fitted, tested = fit(model, data, fixed=fixed), None
            if fixed and not fitted.reason:
                without = refit(fitted, model, data, fixed={"effects": 0})
                tested = likelihood_ratio_test(fitted, without)
            if not fitted.reason and (tested is None or np.isfinite(tested.statistic)):
                break
    return dataclasses.replace(fitted, data=panel), tested


def _seems_in_range(panel: Panel) -> bool:
    """Whether the longest gap holds few enough moves, at the crude rate of the quickest state."""
    moves, watched = np.asarray(panel.moves_seen), np.asarray(panel.time_seen)
    crude = (moves.sum(axis=1) - np.diag(moves))[watched > 0] / watched[watched > 0]
    longest = max(np.max(blocks.chunks.gap) for blocks in panel.blocks)
    return bool(crude.max(initial=0) * longest < MOST_JUMPS)
