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
_FEW = 50
_SMALL_DATA = 20_000
# Draws in one call: its compiled code then serves any number of them.
_BATCH = 512


class Run(NamedTuple):
    """A sampler's points, their quantities, and what it has to say about them."""

    points: Float[np.ndarray, "chain draw moving"]
    draws: Draws
    mixed: dict[str, ChainDiagnostics]
    facts: dict[str, Any]
    statistics: Draws


def precompile_outputs(setting: Setting, *, brief: bool) -> None:
    """Run the programs of `quantities` and `predictive_checks` on the starting point."""
    draws = quantities(setting.target, setting.start[None, None])
    _tallies(setting.target, draws, 0, _FEW if brief else _REPLICATES, brief=brief)


def chunk_for(target: Target) -> int:
    """Wide batches are the quickest, while the data leave room for them."""
    return 64 if sum(map(np.size, jax.tree.leaves(target.data))) < _SMALL_DATA else 8


def quantities(target: Target, points: Float[np.ndarray, "chain draw moving"]) -> Draws:
    """The free parameters, the derived quantities and any `PREDICTION` at each point."""
    flat = points.reshape(-1, points.shape[-1])
    draws = map_in_batches(_quantities_at, target, flat, batch=_BATCH, chunk=chunk_for(target))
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
    """The p-value is the share of replicates that lie as far from expectation as the data.

    With `brief` the program is not optimised. Random counts are slow to optimise, and a model that
    can afford thousands of gradients can afford a few hundred slow simulations.
    """
    tallies = _tallies(target, draws, seed, _REPLICATES, brief=brief)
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


def _tallies(target: Target, draws: Draws, seed: int, count: int, *, brief: bool) -> dict[str, Any]:
    """The tallies of `count` evenly spaced draws."""
    numbers, values = np.arange(count), {}
    for name in filter(draws.__contains__, [*target.space.names, PREDICTION]):
        pooled = draws[name].reshape(-1, *draws[name].shape[2:])
        values[name] = pooled[numbers * len(pooled) // count]
    shared: Any = target.model, target.data, np.uint32(seed)
    items = values, numbers
    if not brief:
        return jax.device_get(map_sharded(_tallies_at, shared, items, chunk=1))
    batches = [jax.tree.map(itemgetter(rows), items) for rows in numbers.reshape(-1, _FEW)]
    parts = jax.device_get([_tallies_in_turn(shared, batch) for batch in batches])
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


@partial(jit, brief=True)
def _tallies_in_turn(shared: tuple[Any, Any, Array], items: tuple[Any, Array]) -> dict[str, Tally]:
    return jax.lax.map(partial(_tallies_at, shared), items)


def _tallies_at(shared: tuple[Any, Any, Array], item: tuple[Any, Array]) -> dict[str, Tally]:
    (model, data, seed), (values, number) = shared, item
    # The chains fold in small numbers, so these count down from the largest.
    key = jax.random.fold_in(jax.random.key(seed), 2**32 - 1 - number)
    model = model.replace({name: value for name, value in values.items() if name != PREDICTION})
    if PREDICTION in values:
        return model.checks_given(values[PREDICTION], data, key)
    return model.predictive_checks(data, key)
