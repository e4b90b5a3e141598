"""A time loop of years and steps, with convolutions, as `stepping.run_loop` takes it.

A model gives its step in ordinary `jax.numpy`, on arrays that end in an axis of lanes. A lane is
one of several sets of parameters that are simulated side by side.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxhiv.numerics.filters import Clock, Filter, Signal

# Takes a filter's name and this step's input to its output. Call it once a step for each filter.
Through = Callable[[str, Signal], Signal]


class Step(NamedTuple):
    """The next state, flows to be summed over the year, and anything to be kept step by step."""

    state: Any
    flows: Any
    kept: Any = None


class Stepper(eqx.Module):
    """A model's constants, and its step.

    Built without the lane axis; in these methods every array has gained it, with length 1 where
    the lanes share a value. Results must be floats with every lane. Use elementwise operations,
    static slices and sums, but no matrix product.
    """

    @abc.abstractmethod
    def start(self, zero: Float[Array, " lane"]) -> Any:
        """The first state. Add `zero` to an array to broadcast it over the lanes."""

    def open_year(self, state: Any, given: Any) -> tuple[Any, Any]:
        """The state, and what the year's steps share. `given` is that year's row of `yearly`."""
        return state, given

    @abc.abstractmethod
    def step(self, state: Any, year: Any, now: Any, through: Through) -> Step:
        """`year` is from `open_year`, and `now` is this step's row of `schedule`."""

    def first_past(self, zero: Float[Array, " lane"]) -> Any:
        """The first value of `past`: large arrays that change only between years.

        They stay out of the state, of which a gradient keeps a copy for every step.
        """
        return None

    def schedule(self, by_step: Any, past: Any) -> Any:
        """What a year's steps are given, with the step on the leading axis."""
        return by_step

    def close_year(self, state: Any, past: Any) -> tuple[Any, Any]:
        """The state and the past with which the next year begins."""
        return state, past

    def summarise(self, state: Any, flows: Any) -> Any:
        """Sums of a year's last state and its flows, which must be linear in them.

        Where only these are used, less leaves the loop than the arrays themselves.
        """
        return None


class TimeLoop(eqx.Module):
    """A stepper with its filters, and what is given by year and by year and step.

    `rows` is the number of rows of each filter's signal.
    """

    clock: Clock = eqx.field(static=True)
    stepper: Stepper
    filters: dict[str, Filter]
    rows: dict[str, int] = eqx.field(static=True)
    yearly: PyTree[Float[Array, "year ..."]] = None
    by_step: PyTree[Float[Array, "year step ..."]] = None


class LoopResults(NamedTuple):
    """By year: the summed flows, the last state, and what the stepper opened, kept and summed."""

    flows: Any
    states: Any
    years: Any
    kept: Any
    summary: Any
