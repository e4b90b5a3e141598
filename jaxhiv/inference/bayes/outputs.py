"""What is worked out from sampled points: each draw's quantities, and the predictive checks."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.inference.bayes.diagnostics import ChainDiagnostics
from jaxhiv.inference.bayes.posterior import Check
from jaxhiv.inference.bayes.target import Point, Setting, Target
from jaxhiv.models.base import PREDICTION
from jaxhiv.models.tallies import Tally
from jaxhiv.numerics.compiler.sharding import map_in_batches, map_sharded
from jaxhiv.programs import jit

Draws = dict[str, Float[np.ndarray, "chain draw ..."]]

_REPLICATES = 400
# Replicates in one unoptimised call: a program with large arguments is always optimised.
_REPLICATES_PER_CALL = 50
# Data of fewer numbers leave room in the cache for a wide chunk of draws.
_SMALL_DATA = 20_000
_WIDE_CHUNK, _NARROW_CHUNK = 64, 8
# Draws in one call: its compiled code then serves any number of them.
_BATCH = 512


class Run(NamedTuple):
    """A sampler's points, their quantities, and what it has to say about them."""

    points: Float[np.ndarray, "chain draw moving"]
    draws: Draws
    diagnostics: dict[str, ChainDiagnostics]
    facts: dict[str, Any]
    statistics: Draws


def precompile_outputs(setting: Setting, *, brief: bool) -> None:
    """Run the programs of `quantities` and `predictive_checks` on the starting point."""
    draws = quantities(setting.target, setting.start[None, None])
    _tallies(setting.target, draws, 0, _REPLICATES_PER_CALL if brief else _REPLICATES, brief=brief)


def chunk_for(target: Target) -> int:
    """Wide batches are the quickest, while the data leave room for them."""
    data_size = sum(map(np.size, jax.tree.leaves(target.data)))
    return _WIDE_CHUNK if data_size < _SMALL_DATA else _NARROW_CHUNK


def quantities(target: Target, points: Float[np.ndarray, "chain draw moving"]) -> Draws:
    """The free parameters, the derived quantities and any `PREDICTION` at each point."""
    flat = points.reshape(-1, points.shape[-1])
    draws = map_in_batches(_quantities_at, target, flat, batch=_BATCH, chunk=chunk_for(target))
    # JAX sorts the names, and the parameters belong first.
    names = dict.fromkeys([*target.space.names, *draws])
    return {name: draws[name].reshape(*points.shape[:2], *draws[name].shape[1:]) for name in names}


@partial(jit, brief=True)
def quantity_count(target: Target, point: Float[np.ndarray, " moving"]) -> int:
    """The number of values in one draw of `quantities`. `jit` spares later runs the trace."""
    shapes = jax.eval_shape(partial(_quantities_at, target), point)
    return sum(quantity.size for quantity in shapes.values())


def _quantities_at(target: Target, point: Point) -> dict[str, Array]:
    values = target.space.values(target.position(point))
    return values | target.model.replace(values).derived_with_prediction(target.data)


def predictive_checks(target: Target, draws: Draws, seed: int, *, brief: bool) -> dict[str, Check]:
    """Posterior predictive checks (Gelman, Meng and Stern 1996).

    The p-value is the share of replicates that lie as far from expectation as the data.

    With `brief` the program is not optimised. Random counts are slow to optimise, and a model that
    can afford thousands of gradients can afford a few hundred slow simulations.
    """
    tallies = _tallies(target, draws, seed, _REPLICATES, brief=brief)
    checks = {}
    for name, (cells, observed, expected, replicated) in tallies.items():
        has_data = ~np.isnan(observed).any(axis=0)
        if not has_data.any():
            continue
        observed = observed[:, has_data]
        expected = expected[:, has_data]
        replicated = replicated[:, has_data]
        is_as_far = _freeman_tukey(replicated, expected) >= _freeman_tukey(observed, expected)
        labels = tuple(np.array(cells)[has_data].tolist())
        checks[name] = Check(labels, observed, replicated, float(np.mean(is_as_far)))
    return checks


def _freeman_tukey(
    counts: Float[np.ndarray, "draw cell"], expected: Float[np.ndarray, "draw cell"]
) -> Float[np.ndarray, " draw"]:
    """Freeman and Tukey's discrepancy, which small expectations cannot inflate."""
    return ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum(axis=1)


def _tallies(target: Target, draws: Draws, seed: int, count: int, *, brief: bool) -> dict[str, Any]:
    """The tallies of `count` evenly spaced draws."""
    numbers = np.arange(count)
    values = {}
    for name in [*target.space.names, PREDICTION]:
        if name not in draws:
            continue
        pooled = draws[name].reshape(-1, *draws[name].shape[2:])
        values[name] = pooled[numbers * len(pooled) // count]
    shared: Any = target.model, target.data, np.uint32(seed)
    items = values, numbers
    if not brief:
        return jax.device_get(map_sharded(_tallies_at, shared, items, chunk=1))
    batches = [
        jax.tree.map(itemgetter(rows), items) for rows in numbers.reshape(-1, _REPLICATES_PER_CALL)
    ]
    parts = jax.device_get([_tallies_in_turn(shared, batch) for batch in batches])
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


@partial(jit, brief=True)
def _tallies_in_turn(shared: tuple[Any, Any, Array], items: tuple[Any, Array]) -> dict[str, Tally]:
    return jax.lax.map(partial(_tallies_at, shared), items)


def _tallies_at(shared: tuple[Any, Any, Array], item: tuple[Any, Array]) -> dict[str, Tally]:
    model, data, seed = shared
    values, number = item
    # The chains fold in small numbers, so these count down from the largest.
    key = jax.random.fold_in(jax.random.key(seed), 2**32 - 1 - number)
    model = model.replace({name: value for name, value in values.items() if name != PREDICTION})
    if PREDICTION in values:
        return model.checks_given(values[PREDICTION], data, key)
    return model.predictive_checks(data, key)
