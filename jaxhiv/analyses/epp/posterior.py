"""The intervals of each region, by importance sampling with the program that found its fit."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.analyses.epp.simulations import Simulator, without_years
from jaxhiv.inference.bayes import convergence
from jaxhiv.inference.bayes.importance import MOST_DIMENSIONS, importance_sample
from jaxhiv.inference.bayes.memory import check_posterior_size
from jaxhiv.inference.bayes.metropolis import WALKERS
from jaxhiv.inference.bayes.outputs import quantity_count
from jaxhiv.inference.bayes.pooling import pooled_intervals
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.bayes.sampling import FEWEST_DRAWS
from jaxhiv.inference.bayes.target import Setting, Target, prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pipeline import GroupIntervals, IntervalSteps
from jaxhiv.inference.totals import Sums
from jaxhiv.inference.uncertainty import identified_intervals
from jaxhiv.models.epp import AgeStructured
from jaxhiv.models.epp.curves import standardised
from jaxhiv.models.epp.outputs import RATIOS
from jaxhiv.models.labels import axes_of, axis_ticks
from jaxhiv.programs import jit


class RegionSteps(IntervalSteps):
    """Regions are sampled apart, or if `joint` under a prior that they share."""

    def __init__(self, model: AgeStructured, *, joint: bool) -> None:
        super().__init__(estimators={"importance": fit_intervals})
        self.joint = joint
        self.not_summed = {*model.parameters(), *RATIOS, "expected", "antenatal_prevalence"}

    def of_groups(self, fits: Mapping[str, Fit], options: Uncertainty) -> GroupIntervals:
        if not self.joint:
            return super().of_groups(fits, options)
        by_region, correlations = pooled_intervals(fits, options, standardised, fit_intervals)
        shared = {"regional_correlation": Interval.of_posterior(correlations, options)}
        return GroupIntervals(by_region, Intervals(shared))

    def sums(self, quantities: Sequence[str]) -> Sums:
        summed = [name for name in quantities if name not in self.not_summed]
        # Before the epidemic nobody is infected, and the coverage of ART is 0.
        return Sums(summed, RATIOS, zero_over_zero=0.0)


def fit_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    """Intervals by importance sampling. The general method takes a failed fit, or refuses."""
    if fitted.reason or options.draws < FEWEST_DRAWS or fitted.space.size > MOST_DIMENSIONS:
        return identified_intervals(fitted, options)
    posterior = _posterior(fitted, options)
    only_chain = {name: chains[0] for name, chains in posterior.draws.items()}
    return Intervals.of_posterior(posterior, only_chain, options)


def sampler_setting(fitted: Fit, options: Uncertainty) -> Setting:
    """Its target has the priors and coordinates. The likelihood is the simulator's."""
    bare = dataclasses.replace(fitted, model=without_years(fitted.model))
    return prepare(bare, options.priors, {})


def _posterior(fitted: Fit, options: Uncertainty) -> Posterior:
    setting = sampler_setting(fitted, options)
    projecting = dataclasses.replace(setting.target, model=fitted.model)
    check_posterior_size(
        options, setting.start.size, lambda: quantity_count(projecting, setting.start)
    )
    simulator = Simulator(fitted.model, fitted.data, fitted.space)

    def log_density(points: np.ndarray) -> np.ndarray:
        positions, log_priors = jax.device_get(positions_and_priors(setting.target, points))
        with np.errstate(invalid="ignore"):
            return simulator.likelihoods(positions).log_posterior + log_priors

    sample = importance_sample(
        log_density, setting.start, setting.root, options.draws, options.seed
    )
    # In whole batches, which the programs were compiled for.
    batch_count = math.ceil(options.draws / WALKERS)
    batches = np.resize(sample.points, (batch_count, WALKERS, setting.start.size))
    positions = np.concatenate(
        [positions_and_priors(setting.target, batch)[0] for batch in batches]
    )
    results = simulator.results(positions[: options.draws])
    by_name = {name: results.parameters[name] for name in fitted.space.names} | results.derived
    facts = sample.facts()
    priors = convergence.prior_rows(setting, sample.points)
    return Posterior(
        method=options.method,
        draws={name: values[None] for name, values in by_name.items()},
        parameters=fitted.space.names,
        axes={
            name: axis_ticks(fitted.model, axes_of(fitted.model, name), values.shape[1:])
            for name, values in by_name.items()
        },
        reason=convergence.importance_reason(facts),
        warnings=convergence.cautions(facts, priors, {}),
        diagnostics=[],
        sampler=[facts],
        priors=priors,
        checks={},
        statistics={},
    )


@functools.partial(jit, batched=True)
def positions_and_priors(
    target: Target, points: Float[np.ndarray, "draw moving"]
) -> tuple[Float[Array, "draw free"], Float[Array, " draw"]]:
    """The free parameters' positions, and the log of further priors and Jacobians."""
    return jax.vmap(lambda point: (target.position(point), target.log_prior(point)))(points)
