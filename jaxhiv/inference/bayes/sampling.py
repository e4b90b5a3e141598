"""From a fit to posterior draws, their diagnostics and the intervals that they give."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv import progress
from jaxhiv.errors import InputError
from jaxhiv.inference.bayes import convergence
from jaxhiv.inference.bayes.diagnostics import MOST_DIVERGENT, Mixing, mixing
from jaxhiv.inference.bayes.importance import MOST_DIMENSIONS, importance_sample
from jaxhiv.inference.bayes.nuts import CHAINS, MOST_STEPS, Chains, Transitions
from jaxhiv.inference.bayes.posterior import Check, Posterior
from jaxhiv.inference.bayes.svi import approximate
from jaxhiv.inference.bayes.target import Point, Setting, Target, prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.precompile import rehearsing
from jaxhiv.models.labels import axes_of, axis_ticks
from jaxhiv.models.tallies import Tally
from jaxhiv.numerics.sharding import map_in_batches, map_sharded

Draws = dict[str, Float[np.ndarray, "chain draw ..."]]

_FEWEST_DRAWS = 100
_MOST_THINNING = 16
_REPLICATES = 400
_SMALL_DATA = 20_000
# Draws in one call: its compiled code then serves any number of them.
_BATCH = 512


class _Run(NamedTuple):
    points: Float[np.ndarray, "chain draw moving"]
    draws: Draws
    mixed: dict[str, Mixing]
    facts: dict[str, Any]
    statistics: Draws


def posterior_intervals(fitted: Fit, options: Uncertainty, names: Mapping[str, str]) -> Intervals:
    """Posterior medians, standard deviations and equal-tailed intervals."""
    posterior = draw_posterior(fitted, options, names)
    count = np.prod(next(iter(posterior.draws.values())).shape[:2])
    # In random order, any first few are a fair sample of the whole.
    order = np.random.default_rng(options.seed).permutation(count)
    draws = {n: v.reshape(count, *v.shape[2:])[order] for n, v in posterior.draws.items()}
    by_name = {n: Interval.of_draws(np.median(v, axis=0), v, options) for n, v in draws.items()}
    return Intervals(by_name, posterior.warnings, draws, posterior=posterior)


def draw_posterior(fitted: Fit, options: Uncertainty, names: Mapping[str, str]) -> Posterior:
    """Sample by `options.method`. `names` gives the users' names for labels of elements."""
    if options.draws < _FEWEST_DRAWS:
        raise InputError(
            f"--draws is {options.draws}, and a posterior needs {_FEWEST_DRAWS} or more."
        )
    setting = prepare(fitted, options.priors, names)
    method = {"nuts": _by_nuts, "svi": _by_svi, "importance": _by_importance}[options.method]
    target, start = setting.target, setting.start[None, None]
    with rehearsing(lambda: _checks(target, quantities(target, start), 0)):
        run = method(setting, options)
    points = run.points.reshape(-1, run.points.shape[-1])
    checks = _checks(target, run.draws, options.seed)
    axes = {
        name: axis_ticks(fitted.model, axes_of(fitted.model, name), values.shape[2:])
        for name, values in run.draws.items()
    }
    diagnostics = convergence.diagnostic_rows(run.mixed, axes, fitted.space.names, names)
    facts = run.facts | convergence.extremes(run.mixed)
    priors = convergence.prior_rows(setting, points)
    return Posterior(
        method=options.method,
        draws=run.draws,
        parameters=fitted.space.names,
        axes=axes,
        reason=convergence.reason(facts, diagnostics, points),
        warnings=convergence.cautions(facts, priors, checks),
        diagnostics=diagnostics,
        sampler=[facts],
        priors=priors,
        checks=checks,
        statistics=run.statistics,
    )


def _by_nuts(setting: Setting, options: Uncertainty) -> _Run:
    """While the diagnostics fall short, the chains run as far again and are thinned by half."""
    chains = Chains.warmed_up(setting, options.seed)
    made, thinning = chains.sample(options.draws), 1
    while True:
        kept = made.part(slice(thinning - 1, None, thinning))
        shortfall = mixing(kept.points).shortfall().max()
        hopeless = (
            thinning == _MOST_THINNING
            or shortfall > 2 * _MOST_THINNING / thinning
            or made.steps.mean() > min(MOST_STEPS / 2, 2 * MOST_STEPS / thinning)
            or made.diverging.mean() > MOST_DIVERGENT
        )
        if shortfall < 1 or hopeless:
            with progress.task("Working out each draw's results"):
                draws = quantities(setting.target, kept.points)
                mixed = {name: mixing(values) for name, values in draws.items()}
            if hopeless or all((each.shortfall() < 1).all() for each in mixed.values()):
                break
        made = Transitions.joined([made, chains.run(thinning * options.draws)])
        thinning *= 2
    facts = {
        "chains": CHAINS,
        "draws": options.draws,
        "thinning": thinning,
        "step_size": chains.step,
        "mean_steps": float(made.steps.mean()),
        "divergences": int(made.diverging.sum()),
    }
    statistics: dict[str, Any] = {
        "lp": kept.log_density,
        "energy": kept.energy,
        "acceptance_rate": kept.acceptance,
        "n_steps": kept.steps,
        "diverging": made.diverging.reshape(CHAINS, -1, thinning).any(axis=2),
    }
    return _Run(kept.points, draws, mixed, facts, statistics)


def _by_svi(setting: Setting, options: Uncertainty) -> _Run:
    approximation = approximate(setting, options.draws, options.seed)
    points = approximation.points[None]
    facts = {"draws": options.draws, "gap": approximation.gap, "pareto_k": approximation.pareto_k}
    return _Run(points, quantities(setting.target, points), {}, facts, {})


def _by_importance(setting: Setting, options: Uncertainty) -> _Run:
    target, start, root = setting[:3]
    if start.size > MOST_DIMENSIONS:
        raise InputError(
            f"Importance sampling suits at most {MOST_DIMENSIONS} parameters, and this fit has "
            f"{start.size}. Use --uncertainty nuts."
        )

    def log_density(points: np.ndarray) -> np.ndarray:
        return np.asarray(map_sharded(Target.log_density, target, points, chunk=_chunk(target)))

    sample = importance_sample(log_density, start, root, options.draws, options.seed)
    points = sample.points[None]
    return _Run(points, quantities(target, points), {}, sample.facts(), {})


def _chunk(target: Target) -> int:
    """Wide batches are the quickest, while the data leave room for them."""
    return 64 if sum(map(np.size, jax.tree.leaves(target.data))) < _SMALL_DATA else 8


def quantities(target: Target, points: Float[np.ndarray, "chain draw moving"]) -> Draws:
    """The free parameters and the derived quantities at each point."""
    flat = points.reshape(-1, points.shape[-1])
    draws = map_in_batches(_quantities_at, target, flat, batch=_BATCH, chunk=_chunk(target))
    names = dict.fromkeys([*target.space.names, *draws])
    return {name: draws[name].reshape(*points.shape[:2], *draws[name].shape[1:]) for name in names}


def _quantities_at(target: Target, point: Point) -> dict[str, Array]:
    values = target.space.values(target.position(point))
    return values | target.model.replace(values).derived(target.data)


def _checks(target: Target, draws: Draws, seed: int) -> dict[str, Check]:
    """The p-value is the share of replicates that lie as far from expectation as the data."""
    numbers, values = np.arange(_REPLICATES), {}
    for name in target.space.names:
        own = draws[name].reshape(-1, *draws[name].shape[2:])
        values[name] = own[numbers * len(own) // _REPLICATES]
    shared = target.model, target.data, np.uint32(seed)
    tallies = jax.device_get(map_sharded(_tallies_at, shared, (values, numbers), chunk=1))
    checks = {}
    for name, (cells, *counts) in tallies.items():
        seen = ~np.isnan(counts[0]).any(axis=0)
        observed, expected, replicated = (each[:, seen] for each in counts)
        # Freeman and Tukey's distance, which small expectations cannot inflate.
        own, new = (((np.sqrt(y) - np.sqrt(expected)) ** 2).sum(1) for y in (observed, replicated))
        if seen.any():
            kept = tuple(np.array(cells)[seen].tolist())
            checks[name] = Check(kept, observed, replicated, float(np.mean(new >= own)))
    return checks


def _tallies_at(shared: tuple[Any, Any, Array], item: tuple[Any, Array]) -> dict[str, Tally]:
    (model, data, seed), (values, number) = shared, item
    # The chains fold in small numbers, so these count down from the largest.
    key = jax.random.fold_in(jax.random.key(seed), 2**32 - 1 - number)
    return model.replace(values).predictive_checks(data, key)
