"""One group's fit: the choice of knots, a late start, and dispersion estimated afterwards."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxhiv.analyses.cd4.building import build_model, group_data, weight_count
from jaxhiv.analyses.cd4.groups import Group
from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.models.cd4 import SERIES, CD4Data, CD4Model
from jaxhiv.models.cd4.padding import padded

# The 95% point of the chi-square distribution with one degree of freedom.
_NOTICEABLE_DEVIANCE = 3.84
_FEWEST_FREE_WEIGHTS = 2
# A candidate with less than this share of the best one's weight is left out of the mixture.
_LEAST_RELATIVE_WEIGHT = 0.02


class KnotFit(NamedTuple):
    """The fit with one number of knots, whose first `zero_weights` weights are held at 0."""

    knots: int
    zero_weights: int
    fit: Fit[CD4Model]
    parameters: int
    log_likelihood: float

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


class GroupFit(NamedTuple):
    """A group's candidates, the one with the least AIC, and its refits to copies of the data."""

    group: Group
    chosen: KnotFit
    candidates: list[KnotFit]
    copies: Sequence[Fit[CD4Model]] = ()

    def plausible(self) -> tuple[list[KnotFit], np.ndarray]:
        """The candidates that count, with the chosen one first, and their shares in the mixture.

        A needless parameter lowers the deviance by 1 on average, so deviance plus parameters
        measures bias alone. AIC adds as much again for variance, which an interval must show.
        The shares are thus proportional to exp(log-likelihood - parameters / 2).
        """
        rivals = (candidate for candidate in self.candidates if candidate is not self.chosen)
        ordered = [self.chosen, *(candidate for candidate in rivals if not candidate.fit.reason)]
        bias = np.array(
            [candidate.parameters - 2 * candidate.log_likelihood for candidate in ordered]
        )
        weights = np.exp((bias.min() - bias) / 2)
        kept = np.union1d([0], np.flatnonzero(weights > _LEAST_RELATIVE_WEIGHT))
        return [ordered[place] for place in kept], weights[kept] / weights[kept].sum()


def fit_group(plan: Plan, group: Group, offered: Sequence[int]) -> GroupFit:
    """Every number of knots that the counts can bear. One that converged is chosen, if any did."""
    data = group_data(group)
    cells = sum(int(years.sum()) for years in group.fitted.values())
    rate_count = build_model(plan, plan.knots[0]).diagnosis_levels.size
    held_weights = 1 if plan.settings.start_at_zero else 0
    parameters = {knots: weight_count(plan, knots) - held_weights + rate_count for knots in offered}
    fewest = min(parameters.values())
    if fewest >= cells:
        raise InputError(
            f"The model has {fewest} parameters, and the group '{group.name}' only "
            f"{cells} counts to fit. Use fewer knots or intervals, or fit more years."
        )
    candidates = [
        _fit_candidate(plan, knots, data) for knots in parameters if parameters[knots] < cells
    ]
    chosen = min(
        candidates, key=lambda candidate: (candidate.fit.reason is not None, candidate.aic)
    )
    return GroupFit(group, chosen, candidates)


def fit_copy(fitted: Fit[CD4Model], copy: Group) -> Fit[CD4Model]:
    """The fit to a copy of the counts, which starts from the optimum and reuses its program."""
    data = group_data(copy)
    return _unpadded(refit(fitted, *padded(fitted.model, data)), fitted.model, data)


def _fit(model: CD4Model, data: CD4Data, fixed: dict[str, np.ndarray], **fit_options: Any) -> Fit:
    if model.errors == "negative-binomial":
        fixed = fixed | _unused_dispersions(data)
    return _unpadded(fit(*padded(model, data), fixed=fixed, **fit_options), model, data)


def _unpadded(fitted: Fit[CD4Model], model: CD4Model, data: CD4Data) -> Fit[CD4Model]:
    def free(source: CD4Model) -> list[Any]:
        return [getattr(source, name) for name in fitted.space.names]

    # Unlike `replace`, this accepts the values of a failed fit.
    model = eqx.tree_at(free, model, free(fitted.model))
    return dataclasses.replace(fitted, model=model, data=data)


def _fit_candidate(plan: Plan, knots: int, data: CD4Data) -> KnotFit:
    """The fit with so many knots. With two-step errors, the dispersion is fitted afterwards."""
    fitted, zeros = _fit_with_leading_zeros(plan, knots, data)
    parameters = parameter_count(fitted)
    if plan.settings.errors != "two-step" or fitted.reason:
        return KnotFit(knots, zeros, fitted, parameters, float(fitted.log_likelihood))
    dispersed = dataclasses.replace(fitted.model, errors="negative-binomial")
    second = _fit(dispersed, data, {}, free=["overdispersion"])
    if second.reason:
        return KnotFit(knots, zeros, second, parameters, float(second.log_likelihood))
    model = dataclasses.replace(second.model, errors="two-step")
    fitted = eqx.tree_at(lambda first: first.model, fitted, model)
    parameters += parameter_count(second)
    return KnotFit(knots, zeros, fitted, parameters, float(second.log_likelihood))


def _fit_with_leading_zeros(plan: Plan, knots: int, data: CD4Data) -> tuple[Fit[CD4Model], int]:
    """The fit, and how many of its first weights are held at 0.

    After a late start, one more is held for as long as a likelihood-ratio test allows it.
    """
    model = build_model(plan, knots)
    count = weight_count(plan, knots)

    def fit_with(zeros: int) -> Fit[CD4Model]:
        weights = np.zeros(model.incidence_weights.size)
        weights[zeros:count] = np.nan
        return _fit(model, data, {"incidence_weights": weights})

    zeros = 1 if plan.settings.start_at_zero else 0
    fitted = fit_with(zeros)
    while not plan.settings.full_data and zeros < count - _FEWEST_FREE_WEIGHTS:
        restricted = fit_with(zeros + 1)
        deviance = 2 * (float(fitted.log_posterior) - float(restricted.log_posterior))
        if not deviance < _NOTICEABLE_DEVIANCE or (restricted.reason and not fitted.reason):
            break
        fitted = restricted
        zeros += 1
    return fitted, zeros


def _unused_dispersions(data: CD4Data) -> dict[str, np.ndarray]:
    """Holds at 0 the dispersion of AIDS counts, or of the rest, if none of them are fitted."""
    counted = np.nansum(np.asarray(data.counts), axis=0) > 0
    is_aids = np.array(SERIES) == "aids"
    is_fitted = [counted[~is_aids].any(), counted[is_aids].any()]
    return {"overdispersion": np.where(is_fitted, np.nan, 0)}
