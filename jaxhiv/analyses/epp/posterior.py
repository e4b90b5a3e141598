"""Importance sampling of a fit, with the program that found it."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.analyses.epp.simulations import Simulator, without_years
from jaxhiv.inference.bayes import convergence
from jaxhiv.inference.bayes.importance import MOST_DIMENSIONS, importance_sample
from jaxhiv.inference.bayes.metropolis import WALKERS
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.bayes.target import Setting, Target, prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import identified_intervals
from jaxhiv.models.labels import axes_of, axis_ticks
from jaxhiv.programs import jit

_FEWEST_DRAWS = 100


def fit_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    """The intervals of `identified_intervals`, which also words any refusal."""
    can_sample = options.draws >= _FEWEST_DRAWS and fitted.space.size <= MOST_DIMENSIONS
    if options.method != "importance" or fitted.reason or not can_sample:
        return identified_intervals(fitted, options)
    posterior = _posterior(fitted, options)
    draws = {name: values[0] for name, values in posterior.draws.items()}
    by_name = {n: Interval.of_posterior(v, options) for n, v in draws.items()}
    return Intervals(by_name, posterior.warnings, draws, posterior=posterior)


def sampler_setting(fitted: Fit, options: Uncertainty) -> Setting:
    """Its target has the priors and coordinates. The likelihood is the simulator's."""
    bare = dataclasses.replace(fitted, model=without_years(fitted.model))
    return prepare(bare, options.priors, {})


def _posterior(fitted: Fit, options: Uncertainty) -> Posterior:
    setting = sampler_setting(fitted, options)
    simulator = Simulator(fitted.model, fitted.data, fitted.space)

    def log_density(points: np.ndarray) -> np.ndarray:
        positions, log_priors = jax.device_get(positions_and_priors(setting.target, points))
        with np.errstate(invalid="ignore"):
            return simulator.likelihoods(positions).log_posterior + log_priors

    sample = importance_sample(
        log_density, setting.start, setting.root, options.draws, options.seed
    )
    # In whole batches, which the programs were compiled for.
    batches = np.resize(sample.points, (-(-options.draws // WALKERS), WALKERS, setting.start.size))
    positions = np.concatenate(
        [positions_and_priors(setting.target, batch)[0] for batch in batches]
    )
    results = simulator.results(positions[: options.draws])
    by_name = {name: results.parameters[name] for name in fitted.space.names} | results.derived
    facts, priors = sample.facts(), convergence.prior_rows(setting, sample.points)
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
