"""Noticing time steps that are too long, by simulating again in steps of half the length."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxhiv.models.compartments import Compartments
from jaxhiv.models.compartments.structure import Structure
from jaxhiv.programs import jit

# Gives the model at one draw of its parameters.
AtDraw = Callable[[Any, Any], Any]

# As a share of a quantity's largest value.
_TOLERABLE_ERROR = 0.02
# Draws are checked in each situation: so many in all, and at least so many in each.
_MOST_RUNS = 192
_FEWEST_DRAWS = 16
# Runs times steps times cells, up to which optimising the program takes longer than it saves.
_MOST_BRIEF_WORK = 3_000_000


def scenario_step_warnings(
    model: Compartments, draws: PyTree[np.ndarray] = None, at_draw: AtDraw = Compartments.replace
) -> list[str]:
    """`step_warnings` for the baseline and each scenario."""
    situations = {"": np.zeros(len(model.scenarios))}
    for name, strengths in zip(model.scenarios, np.eye(len(model.scenarios)), strict=True):
        situations[f"in the scenario {name}"] = strengths
    return step_warnings(model, None, situations, draws, at_draw)


def step_warnings(
    model: Compartments,
    changed: Structure | None,
    situations: Mapping[str, Float[np.ndarray, " change"]],
    draws: PyTree[np.ndarray] = None,
    at_draw: AtDraw = Compartments.replace,
) -> list[str]:
    """A warning if any quantity is wrong by more than 2% of its peak.

    `situations` are the strengths of the changes in the structure `changed`, or else of the model's
    scenarios, by the words that name them. Each is run at the model's values or, if there are
    `draws`, at the extreme ones and some others.
    """
    structure = model.structure
    strengths = np.array(list(situations.values()))
    has_draws = bool(jax.tree.leaves(draws))
    runs, chosen_draws = len(situations), None
    if has_draws:
        chosen = _draws_to_check(draws, max(_MOST_RUNS // len(situations), _FEWEST_DRAWS))
        chosen_draws = jax.tree.map(lambda column: np.asarray(column)[chosen], draws)
        runs *= len(chosen)
    cells = sum(structure.size(axes) for _, axes in structure.compartments)
    work = runs * len(structure.years) * structure.steps_per_year * cells
    find_errors = _errors_briefly if work <= _MOST_BRIEF_WORK else _errors_optimised
    by_name = find_errors(model, changed, strengths, chosen_draws, at_draw)
    # A draw without a result is reported elsewhere.
    errors = np.nan_to_num(np.array(list(by_name.values())), posinf=0)
    quantity, situation, draw = np.unravel_index(errors.argmax(), errors.shape)
    error = errors[quantity, situation, draw]
    if error <= _TOLERABLE_ERROR:
        return []
    words = [f"{list(by_name)[quantity]} is wrong by about {error:.0%} of its peak"]
    if situation_name := list(situations)[situation]:
        words.append(situation_name)
    if has_draws:
        is_over = (errors[:, situation] > _TOLERABLE_ERROR).any(axis=0)
        words.append(f"in the worst draw ({is_over.sum()} of {is_over.size} checked are over 2%)")
    # The error falls with the square of the step. This many steps bring it to half the tolerance.
    enough_steps = math.ceil(structure.steps_per_year * math.sqrt(2 * error / _TOLERABLE_ERROR))
    return [
        f"The steps are too long for these rates: {' '.join(words)}. "
        f"Raise steps_per_year to {enough_steps}."
    ]


def _draws_to_check(draws: PyTree[np.ndarray], count: int) -> Int[np.ndarray, " chosen"]:
    """`count` draws: each parameter's highest, then each one's lowest, then evenly spaced ones.

    All the highest are taken, even if they are more than `count`.
    """
    table = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(draws)])
    highest, lowest = table.argmax(axis=0), table.argmin(axis=0)
    spaced = np.linspace(0, len(table) - 1, count).astype(int)
    distinct = list(dict.fromkeys([*highest, *lowest, *spaced]))
    return np.array(distinct[: max(count, len(set(highest)))])


def _errors(
    model: Compartments,
    changed: Structure | None,
    strengths: Float[Array | np.ndarray, "situation change"],
    draws: PyTree[Array],
    at_draw: AtDraw,
) -> dict[str, Float[Array, "situation draw"]]:
    """Each quantity's largest error, as a share of its peak, by Richardson extrapolation."""
    structure = changed or model.structure.with_scenarios()
    halved = dataclasses.replace(structure, steps_per_year=2 * structure.steps_per_year)
    names = [*structure.shown, *dict(structure.compartments), *dict(structure.counted)]

    def one_run(strength: Array, draw: Any) -> dict[str, Array]:
        varied = model if draw is None else at_draw(model, draw)
        usual = varied.reader(structure, strength).table()
        finer = varied.reader(halved, strength).table()
        # Halving the step removes three quarters of a second-order error.
        return {
            name: 4 / 3 * abs(usual[name] - finer[name]).max() / abs(finer[name]).max()
            for name in names
        }

    def every_draw(strength: Array) -> dict[str, Array]:
        if draws is None:
            return jax.tree.map(lambda error: error[None], one_run(strength, None))
        return jax.vmap(functools.partial(one_run, strength))(draws)

    return jax.lax.map(every_draw, jnp.asarray(strengths))


_errors_briefly = jit(_errors, brief=True)
_errors_optimised = jit(_errors)
