"""The bootstrap, as batched refits sharded over the devices."""

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit, refit
from jaxhiv.inference.newton import Status
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import quantities_at
from jaxhiv.numerics.sharding import map_sharded

# A chunk runs until its slowest replicate ends and holds a Jacobian for each, so large
# problems go one at a time and tiny ones many at a time.
_NUMBERS_PER_CHUNK = 2**15
_CHUNKS_PER_CALL = 8


def bootstrap_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    """Percentile intervals from refits to the model's `simulate_data`.

    Replicate i depends only on the seed and i. Failed replicates are left out and counted.
    """
    statuses, draws = _replicates(fitted, options)
    usable = statuses == Status.CONVERGED
    draws = {name: values[usable] for name, values in draws.items()}
    values = jax.device_get(quantities_at(fitted, fitted.position))
    by_name = {name: Interval.of_draws(values[name], draws[name], options) for name in values}
    failed, warnings = int((~usable).sum()), []
    if failed:
        warnings.append(
            f"{failed} of {options.draws} bootstrap replicates found no optimum and were left "
            "out, so the intervals may be too narrow."
        )
    if usable.sum() * options.tails[0] < 2:
        warnings.append(
            f"{usable.sum()} replicates are too few for {options.level:.0%} limits. Raise --draws."
        )
    return Intervals(by_name, warnings, draws, failed)


def _replicates(fitted: Fit, options: Uncertainty) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    rows = max((np.size(leaf) for leaf in jax.tree.leaves(fitted.data)), default=1)
    chunk = int(np.clip(_NUMBERS_PER_CHUNK // (rows * fitted.space.size**2), 1, 64))
    per_call = chunk * jax.local_device_count() * _CHUNKS_PER_CALL
    calls = -(-options.draws // per_call)
    per_call = -(-options.draws // calls)
    shared, parts = (fitted, np.uint32(options.seed)), []
    with progress.task("Bootstrapping", calls * per_call) as advance:
        for numbers in np.arange(calls * per_call).reshape(calls, per_call):
            parts.append(jax.device_get(map_sharded(_replicate, shared, numbers, chunk=chunk)))
            advance(per_call)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: options.draws], *parts)


def _replicate(shared: tuple[Fit, Array], number: Int[Array, ""]) -> tuple[Array, dict[str, Array]]:
    fitted, seed = shared
    data_key, prior_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
    data = fitted.model.simulate_data(data_key, fitted.data)
    again = refit(fitted, fitted.model.perturb_prior(prior_key), data)
    return again.status, quantities_at(fitted, again.position)
