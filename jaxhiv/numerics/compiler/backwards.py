"""The adjoint of a `TimeLoop`, across lanes: reverse-mode differentiation, organised by hand.

It runs the years backwards, and within each applies `jax.vjp` to one step at a time. A large model
keeps only the start of each year, and replays the year from there (checkpointing: Griewank 1992).
The cotangents of a long filter's outputs pass through that same filter: autodiff would add up the
cotangent of its entire record at every step.

`x_bar` is the cotangent of `x`: the derivative of the final result by `x`. A pullback, from
`jax.vjp`, takes the cotangents of a function's results to those of its arguments.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhiv.numerics.compiler.forwards import (
    Filtered,
    advance,
    beginning,
    empty_filters,
    long_filters,
    simulate,
    with_lanes,
    zero_in_lanes,
    zeros,
)
from jaxhiv.numerics.compiler.time_loop import LoopResults, Stepper, TimeLoop
from jaxhiv.numerics.filters import Filter, Index, LongFilter, Signal

# The numbers of one lane up to which every step's state is kept, since they stay in the cache.
_MOST_TAPED = 2**14


class _Constants(NamedTuple):
    """What autodiff of the steps covers: the stepper, and the filters that have no record."""

    stepper: Stepper
    filters: dict[str, Filter]


def _constants(loop: TimeLoop, long: dict[str, LongFilter]) -> _Constants:
    short = {name: filter for name, filter in loop.filters.items() if name not in long}
    return _Constants(loop.stepper, short)


def run_backwards(moving: TimeLoop, fixed: TimeLoop, course_bar: LoopResults) -> TimeLoop:
    """The cotangents of the inputs in `moving`, from those of the loop's results.

    `moving` has the arrays that are differentiated and `fixed` the rest, with None elsewhere.
    """
    loop = eqx.combine(moving, fixed)
    clock = loop.clock
    long = long_filters(loop)
    zero = zero_in_lanes(loop)
    course, tapes = simulate(loop)
    taped_per_lane = sum(leaf[..., 0].size for leaf in jax.tree.leaves(tapes.replayed))
    if taped_per_lane > _MOST_TAPED:
        tapes = tapes._replace(replayed=None)
    zero_flows = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), course.flows)
    constants = _constants(moving, long)
    fixed_constants = _constants(fixed, long)

    def stepper_vjp(method: Callable[..., Any], *arguments: Any) -> tuple[Any, Callable]:
        """`jax.vjp` of a function of the stepper, whose cotangent comes first."""
        return jax.vjp(
            lambda moved, *rest: method(eqx.combine(moved, fixed_constants.stepper), *rest),
            constants.stepper,
            *arguments,
        )

    def year_back(carried: Any, inputs: Any) -> tuple[Any, Any]:
        # `ends_bar` is for the state and the past with which the next year began.
        ends_bar, memories_bar, records, constants_bar = carried
        block, (moving_yearly, fixed_yearly), (moving_by_step, fixed_by_step), tape, bars = inputs

        def open_year(stepper: Stepper, state: Any, past: Any, *moved: Any) -> Any:
            yearly, by_step = eqx.combine(moved, (fixed_yearly, fixed_by_step))
            state, year = stepper.open_year(state, yearly)
            return state, *with_lanes((year, stepper.schedule(by_step, past)), zero)

        # Forwards through the year again, for the pullbacks of its opening and its closing.
        (state, year, schedule), pull_open = stepper_vjp(
            open_year, tape.state, tape.past, moving_yearly, moving_by_step
        )
        end, starts = tape.replayed or _replay_year(loop, state, year, schedule, tape.filtered)
        _, pull_close = stepper_vjp(
            lambda stepper, *ends: stepper.close_year(*ends), end, tape.past
        )
        opened = {
            name: filter.open_block(records[name], block, clock) for name, filter in long.items()
        }
        bars = _through_summary(loop.stepper, end, zero_flows, bars)
        step_back = functools.partial(
            _step_back, (constants, year), fixed_constants, long, opened, bars.flows
        )

        # Backwards through its closing, its steps and its opening.
        closing_stepper_bar, state_bar, closing_past_bar = pull_close(ends_bar)
        shared_bar = constants_bar, _plus(zeros(year), bars.years)
        (state_bar, memories_bar, shared_bar), (schedule_bar, outputs_bar) = jax.lax.scan(
            step_back,
            (_plus(state_bar, bars.states), memories_bar, shared_bar),
            (np.arange(clock.steps)[::-1], schedule, starts, tape.filtered.outputs, bars.kept),
            reverse=True,
        )
        constants_bar, year_bar = shared_bar
        opening_stepper_bar, state_bar, past_bar, yearly_bar, by_step_bar = pull_open(
            (state_bar, year_bar, schedule_bar)
        )

        # The long filters record their outputs' cotangents, in reversed time.
        records = records | {
            name: filter.close_block(records[name], outputs_bar[name][::-1], block, clock)
            for name, filter in long.items()
        }
        stepper_bar = _plus(_plus(constants_bar.stepper, closing_stepper_bar), opening_stepper_bar)
        constants_bar = constants_bar._replace(stepper=stepper_bar)
        starts_bar = state_bar, _plus(past_bar, closing_past_bar)
        following = starts_bar, memories_bar, records, constants_bar
        return following, ((yearly_bar, by_step_bar), outputs_bar)

    first, pull_first = stepper_vjp(lambda stepper: beginning(stepper, zero))
    yearly = moving.yearly, fixed.yearly
    by_step = moving.by_step, fixed.by_step
    (first_bar, _, _, constants_bar), ((yearly_bar, by_step_bar), outputs_bar) = jax.lax.scan(
        year_back,
        (zeros(first), *empty_filters(loop), zeros(constants)),
        (np.arange(clock.blocks)[::-1], yearly, by_step, tapes, course_bar),
        reverse=True,
    )
    stepper_bar, filters_bar = constants_bar
    for name, filter in long.items():
        filter_bar = with_lanes(filter, zero).pull_back(
            tapes.filtered.signals[name], outputs_bar[name], clock
        )
        filters_bar[name] = _only(filter_bar, moving.filters[name])
    stepper_bar = _plus(stepper_bar, pull_first(first_bar)[0])
    return TimeLoop(clock, stepper_bar, filters_bar, loop.rows, yearly_bar, by_step_bar)


def _through_summary(stepper: Stepper, state: Any, flows: Any, bars: LoopResults) -> LoopResults:
    """A year's cotangents, with those of its summary added to those of its state and flows."""
    if not jax.tree.leaves(bars.summary):
        return bars
    pull = jax.vjp(lambda *ends: _only(stepper.summarise(*ends), bars.summary), state, flows)[1]
    state_bar, flows_bar = pull(bars.summary)
    return bars._replace(states=_plus(state_bar, bars.states), flows=_plus(flows_bar, bars.flows))


def _replay_year(loop: TimeLoop, state: Any, year: Any, schedule: Any, tape: Filtered) -> Any:
    """The year's last state, and the state and short filters' memories before each step."""

    def run_step(carried: tuple[Any, Any], inputs: Any) -> tuple[Any, Any]:
        state, memories = carried
        index, now, outputs = inputs

        def filtering(name: str, signal: Signal) -> Any:
            if name in outputs:
                # A long filter's output is on the tape.
                return None, outputs[name]
            return loop.filters[name].step(memories[name], signal, None, index)

        step, filtered = advance(loop.stepper, state, year, now, filtering)
        return (step.state, {name: filtered.memories[name] for name in memories}), carried

    steps = np.arange(loop.clock.steps), schedule, tape.outputs
    (end, _), starts = jax.lax.scan(run_step, (state, tape.memories), steps)
    return end, starts


def _step_back(
    shared: tuple[_Constants, Any],
    fixed_constants: _Constants,
    long: dict[str, LongFilter],
    opened: dict[str, Any],
    flows_bar: Any,
    carried: Any,
    inputs: Any,
) -> tuple[Any, Any]:
    """One step of the adjoint. A long filter's memory is here that of its run backwards."""
    state_bar, memories_bar, shared_bar = carried
    index, now, (state, memories), outputs, kept_bar = inputs

    def one_step(state: Any, memories: Any, shared: Any, now: Any, outputs: Any) -> Any:
        constants, year = shared
        stepper, short = eqx.combine(constants, fixed_constants)

        def filtering(name: str, signal: Signal) -> Any:
            if name in short:
                return short[name].step(memories[name], signal, None, index)
            replay = _replayed(long[name], opened[name], index)
            return replay(memories[name], signal, outputs[name])

        step, filtered = advance(stepper, state, year, now, filtering)
        return step.state, filtered.memories, _only((step.flows, step.kept), (flows_bar, kept_bar))

    pull = jax.vjp(one_step, state, memories_bar | memories, shared, now, outputs)[1]
    state_bar, memories_bar, step_shared_bar, now_bar, outputs_bar = pull(
        (state_bar, memories_bar, (flows_bar, kept_bar))
    )
    return (state_bar, memories_bar, _plus(shared_bar, step_shared_bar)), (now_bar, outputs_bar)


def _replayed(filter: LongFilter, opened: Any, index: Index) -> Callable:
    """Forwards it returns the taped output. Backwards it filters that output's cotangent."""

    @jax.custom_vjp
    def replay(memory: Any, signal: Signal, output: Signal) -> tuple[Any, Signal]:
        return memory, output

    def backward(_: None, bars: tuple[Any, Signal]) -> tuple[Any, Signal, Signal]:
        memory_bar, output_bar = bars
        memory_bar, signal_bar = filter.step(memory_bar, output_bar, opened, index)
        return memory_bar, signal_bar, output_bar

    replay.defvjp(lambda memory, signal, output: ((memory, output), None), backward)
    return replay


def _is_none(value: Any) -> bool:
    return value is None


def _only(tree: Any, pattern: Any) -> Any:
    """The tree, with None wherever the pattern has None."""
    return jax.tree.map(
        lambda pattern_leaf, leaf: None if pattern_leaf is None else leaf,
        pattern,
        tree,
        is_leaf=_is_none,
    )


def _plus(tree: Any, extra: Any) -> Any:
    """The sum, where `extra` has None for 0."""
    return jax.tree.map(
        lambda addend, leaf: leaf if addend is None else leaf + addend,
        extra,
        tree,
        is_leaf=_is_none,
    )
