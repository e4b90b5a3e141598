"""The bootstrap, as batched refits sharded over the devices."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit, refit
from jaxhiv.inference.newton import Status
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import constraint_of, quantities_at
from jaxhiv.models.counts import CountModel
from jaxhiv.numerics.compiler.sharding import map_in_batches
from jaxhiv.parameters import RATE, Constraint

# A chunk runs until its slowest replicate ends and holds a Jacobian for each, so large
# problems go one at a time and tiny ones many at a time.
_NUMBERS_PER_CHUNK = 2**15
_LARGEST_CHUNK = 64
_CHUNKS_PER_CALL = 8
# A replicate with no finite maximum is followed for so many more steps, to see what diverges.
_STEPS_AHEAD = 10

Draws = dict[str, np.ndarray]


def bootstrap_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    """Percentile intervals from refits to the model's `simulate_data`.

    Replicate i depends only on the seed and i. Failed replicates are left out and counted. One
    with no finite maximum has not failed: what runs off in it counts as the end of its range in
    the limits, and stands in `draws` at the extreme value where the search stopped.
    """
    return mixed_bootstrap_intervals([fitted], [1.0], options)


def mixed_bootstrap_intervals(
    fits: Sequence[Fit], weights: Sequence[float], options: Uncertainty
) -> Intervals:
    """The same for the first fit, with each replicate made by a fit picked by these chances.

    Fits of one shape share their compiled code.
    """
    fitted = fits[0]
    sources = np.random.default_rng(options.seed).choice(len(fits), options.draws, p=weights)
    statuses, draws, extrapolated = _replicates(fits, sources, options.seed)
    runaway = statuses == Status.NO_FINITE_MAXIMUM
    usable = (statuses == Status.CONVERGED) | runaway
    estimates = jax.device_get(quantities_at(fitted, fitted.position))

    by_name = {}
    has_zero_rate, diverged = np.zeros_like(usable), np.zeros_like(usable)
    for name, estimate in estimates.items():
        rule = constraint_of(fitted, name)
        limiting = _limiting_values(estimate, draws[name], extrapolated[name], rule)
        is_infinite = np.isinf(limiting)
        interval = Interval.of_draws(estimate, limiting[usable], options)
        se = np.where(is_infinite[usable].any(axis=0), np.inf, interval.se)
        by_name[name] = interval._replace(se=se)

        at_end = (limiting != draws[name]).reshape(options.draws, -1)
        diverged |= (at_end & is_infinite.reshape(at_end.shape)).any(axis=1)
        if name in fitted.space.names and rule == RATE:
            has_zero_rate |= at_end.any(axis=1)
        elif name in fitted.space.names:
            diverged |= at_end.any(axis=1)

    # A rate of 0 is an estimate like any other, though its logarithm is not finite.
    no_maximum = runaway & (diverged | ~has_zero_rate)
    warnings = []
    if no_maximum.any():
        warnings.append(
            f"{no_maximum.sum()} of {options.draws} bootstrap replicates have no finite maximum. "
            "They count as extreme values, so a standard error is unbounded if any of them runs "
            f"off, and a limit if more than {100 * options.tails[0]:.3g}% do."
        )
    failed = int((~usable).sum())
    draws = {name: values[usable] for name, values in draws.items()}
    return Intervals(by_name, warnings + options.replicate_warnings(failed), draws, failed)


def replicate_keys(seed: ArrayLike, number: ArrayLike) -> PRNGKeyArray:
    """The two keys from which a replicate draws its data and its prior."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), number))


def _limiting_values(
    estimate: np.ndarray, draws: np.ndarray, later: np.ndarray, rule: Constraint
) -> np.ndarray:
    """The draws, with the end of the range for those that were still diverging.

    `later` holds their values further along the search. A draw diverges if it moves on by a tenth
    of its distance from the estimate, and vanishes if it shrinks tenfold towards a bound of 0.
    """
    least, most = rule.range
    with np.errstate(invalid="ignore"):
        diverging = np.abs(later - draws) > 0.1 * np.abs(draws - estimate) + 1e-6 * np.abs(draws)
        vanishing = (draws > 0) & (later < 0.1 * draws) & (least == 0)
        return np.where(diverging | vanishing, np.where(later > draws, most, least), draws)


def _replicates(
    fits: Sequence[Fit], sources: Int[np.ndarray, " draw"], seed: int
) -> tuple[np.ndarray, Draws, Draws]:
    """What `_replicate` returns, stacked. Replicate i is made by `fits[sources[i]]`."""
    numbers_per_replicate = _largest_array(fits[0]) * fits[0].space.size ** 2
    chunk = int(np.clip(_NUMBERS_PER_CHUNK // numbers_per_replicate, 1, _LARGEST_CHUNK))
    # Each fit's last call is padded, so calls are short where there are several fits.
    most_per_call = chunk * jax.local_device_count() * max(_CHUNKS_PER_CALL // len(fits), 1)
    calls = math.ceil(len(sources) / most_per_call)
    per_call = math.ceil(len(sources) / calls)
    with progress.task("Bootstrapping", len(sources)) as advance:
        refits = partial(map_in_batches, _replicate, batch=per_call, chunk=chunk, advance=advance)
        parts = [
            refits((fits[source], np.uint32(seed)), np.flatnonzero(sources == source))
            for source in np.unique(sources)
        ]
    # The parts are sorted by source. This puts the replicates back in their first order.
    order = np.argsort(np.argsort(sources, kind="stable"))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)


def _largest_array(fitted: Fit) -> int:
    """The size of the largest array in the data or, as with quadrature, worked out from them."""
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(fitted.data)]
    if not isinstance(fitted.model, CountModel):
        steps = jax.make_jaxpr(lambda: fitted.model.log_likelihood(fitted.data))().eqns
        sizes += [getattr(result.aval, "size", 1) for step in steps for result in step.outvars]
    return max(sizes, default=1)


def _replicate(shared: tuple[Fit, Array], number: Int[Array, ""]) -> tuple[Array, Any, Any]:
    """The status, the quantities, and what they would be further along any asymptote."""
    fitted, seed = shared
    data_key, prior_key = replicate_keys(seed, number)
    data = fitted.model.simulate_data(data_key, fitted.data)
    refitted = refit(fitted, fitted.model.perturb_prior(prior_key), data)
    positions = refitted.position + np.array([[0.0], [_STEPS_AHEAD]]) * refitted.heading
    both = jax.lax.map(lambda position: quantities_at(fitted, position), positions)
    now, later = ({name: both[name][index] for name in both} for index in (0, 1))
    return refitted.status, now, later
