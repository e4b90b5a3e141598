"""A time loop of years and steps, with convolutions, that is fast under `vmap` and `grad`.

A model gives its step in ordinary `jax.numpy`, on arrays that end in an axis of lanes.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from jaxhiv.numerics.backwards import run_backwards
from jaxhiv.numerics.chunks import in_one_lane
from jaxhiv.numerics.filters import Clock, Filter, PlainConvolution, Signal
from jaxhiv.numerics.forwards import Course, run_forwards, run_plainly, zero_in_lanes
from jaxhiv.numerics.lanes import run_in_lanes

# Takes a filter's name and this step's input to its output. Call it once a step for each filter.
Through = Callable[[str, Signal], Signal]


class Step(NamedTuple):
    """The next state, flows to be summed over the year, and anything to be kept step by step."""

    state: Any
    flows: Any
    kept: Any = None


class Dynamics(eqx.Module):
    """A model's constants, and its step.

    Built without the lane axis; in these methods every array has gained it, with length 1 where
    the lanes share a value. Results must be floats with every lane. Use elementwise operations,
    static slices and sums, but no matrix product.
    """

    @abc.abstractmethod
    def start(self, zero: Float[Array, " lane"]) -> Any:
        """The first state. Adding `zero` gives an array every lane."""

    def open_year(self, state: Any, given: Any) -> tuple[Any, Any]:
        """The state, and what the year's steps share, from that year's row of `yearly`."""
        return state, given

    @abc.abstractmethod
    def step(self, state: Any, year: Any, now: Any, through: Through) -> Step:
        """`year` is from `open_year`, and `now` is this step's row of `schedule`."""

    def first_past(self, zero: Float[Array, " lane"]) -> Any:
        """Large arrays that change only between years. A gradient keeps the state of every step."""
        return None

    def schedule(self, by_step: Any, past: Any) -> Any:
        """What a year's steps are given, with the step on the leading axis."""
        return by_step

    def close_year(self, state: Any, past: Any) -> tuple[Any, Any]:
        """The state and the past with which the next year begins."""
        return state, past


class TimeLoop(eqx.Module):
    """Dynamics with their filters, and what is given by year and by year and step.

    `rows` is the number of rows of each filter's signal.
    """

    clock: Clock = eqx.field(static=True)
    dynamics: Dynamics
    filters: dict[str, Filter]
    rows: dict[str, int] = eqx.field(static=True)
    yearly: PyTree[Float[Array, "year ..."]] = None
    by_step: PyTree[Float[Array, "year step ..."]] = None

    def run(self) -> Course:
        """Simulate one draw, or under `vmap` many."""
        if any(isinstance(each, PlainConvolution) for each in self.filters.values()):
            return in_one_lane(run_plainly, self)
        state = jax.eval_shape(functools.partial(in_one_lane, _first_state), self)
        size = sum(leaf.size for leaf in jax.tree.leaves(state)) + 2 * sum(self.rows.values())
        numbers = size * self.clock.blocks * self.clock.steps // 4
        return run_in_lanes(
            run_forwards,
            self,
            numbers=max(numbers, 1),
            fuse=True,
            adjoint=run_backwards,
            plain=run_plainly,
        )


def _first_state(loop: TimeLoop) -> Any:
    return loop.dynamics.start(zero_in_lanes(loop))
