"""The adjoint of a `TimeLoop`, across lanes.

It runs the years backwards, and undoes each by `jax.vjp` of one step at a time. A large model keeps
only the start of each year, and replays the year from there. The cotangents of a long filter's
outputs pass through that same filter: autodiff would add up the cotangent of its entire record at
every step.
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


def run_backwards(moving: TimeLoop, fixed: TimeLoop, course_bar: LoopResults) -> TimeLoop:
    """The cotangents of the inputs that move. Names that end in `_bar` are cotangents."""
    loop = eqx.combine(moving, fixed)
    clock, long, zero = loop.clock, long_filters(loop), zero_in_lanes(loop)
    course, tapes = simulate(loop)
    if sum(leaf[..., 0].size for leaf in jax.tree.leaves(tapes.replayed)) > _MOST_TAPED:
        tapes = tapes._replace(replayed=None)
    flows = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), course.flows)
    constants, held = (
        _Constants(part.stepper, {n: each for n, each in part.filters.items() if n not in long})
        for part in (moving, fixed)
    )

    def pull_back(method: Callable[..., Any], *arguments: Any) -> tuple[Any, Callable]:
        """`jax.vjp` of a function of the stepper, whose cotangent comes first."""
        return jax.vjp(
            lambda moved, *rest: method(eqx.combine(moved, held.stepper), *rest),
            constants.stepper,
            *arguments,
        )

    def run_year(carried: Any, given: Any) -> tuple[Any, Any]:
        ends_bar, memories_bar, records, constants_bar = carried
        block, yearly, by_step, tape, bars = given

        def open_year(stepper: Stepper, state: Any, past: Any, *moved: Any) -> Any:
            own_yearly, own_by_step = eqx.combine(moved, (yearly[1], by_step[1]))
            state, year = stepper.open_year(state, own_yearly)
            return state, *with_lanes((year, stepper.schedule(own_by_step, past)), zero)

        (state, year, schedule), pull_open = pull_back(open_year, *tape[:2], yearly[0], by_step[0])
        end, starts = tape.replayed or _replay_year(loop, state, year, schedule, tape.filtered)
        pull_close = pull_back(lambda stepper, *ends: stepper.close_year(*ends), end, tape.past)[1]
        opened = {name: each.open_block(records[name], block, clock) for name, each in long.items()}
        bars = _through_summary(loop.stepper, end, flows, bars)
        step_back = functools.partial(_step_back, (constants, year), held, long, opened, bars.flows)

        closing_bar, state_bar, later_bar = pull_close(ends_bar)
        shared_bar = constants_bar, _plus(zeros(year), bars.years)
        (state_bar, memories_bar, (constants_bar, year_bar)), (schedule_bar, outputs_bar) = (
            jax.lax.scan(
                step_back,
                (_plus(state_bar, bars.states), memories_bar, shared_bar),
                (np.arange(clock.steps)[::-1], schedule, starts, tape.filtered.outputs, bars.kept),
                reverse=True,
            )
        )
        opening_bar, state_bar, past_bar, *given_bar = pull_open(
            (state_bar, year_bar, schedule_bar)
        )
        records = records | {
            name: each.close_block(records[name], outputs_bar[name][::-1], block, clock)
            for name, each in long.items()
        }
        stepper_bar = _plus(_plus(constants_bar.stepper, closing_bar), opening_bar)
        constants_bar = constants_bar._replace(stepper=stepper_bar)
        following = (state_bar, _plus(past_bar, later_bar)), memories_bar, records, constants_bar
        return following, (given_bar, outputs_bar)

    first, pull_first = pull_back(lambda stepper: beginning(stepper, zero))
    inputs = (moving.yearly, fixed.yearly), (moving.by_step, fixed.by_step)
    (first_bar, _, _, (stepper_bar, filters_bar)), (given_bar, outputs_bar) = jax.lax.scan(
        run_year,
        (zeros(first), *empty_filters(loop), zeros(constants)),
        (np.arange(clock.blocks)[::-1], *inputs, tapes, course_bar),
        reverse=True,
    )
    for name, each in long.items():
        pulled = with_lanes(each, zero).pull_back(
            tapes.filtered.signals[name], outputs_bar[name], clock
        )
        filters_bar[name] = _only(pulled, moving.filters[name])
    stepper_bar = _plus(stepper_bar, pull_first(first_bar)[0])
    return TimeLoop(clock, stepper_bar, filters_bar, loop.rows, *given_bar)


def _through_summary(stepper: Stepper, state: Any, flows: Any, bars: LoopResults) -> LoopResults:
    """A year's cotangents, with those of its summary added to those of its state and flows."""
    if not jax.tree.leaves(bars.summary):
        return bars
    pull = jax.vjp(lambda *ends: _only(stepper.summarise(*ends), bars.summary), state, flows)[1]
    state_bar, flows_bar = pull(bars.summary)
    return bars._replace(states=_plus(state_bar, bars.states), flows=_plus(flows_bar, bars.flows))


def _replay_year(loop: TimeLoop, state: Any, year: Any, schedule: Any, tape: Filtered) -> Any:
    """The year's last state, and the state and short filters' memories before each step."""

    def run_step(carried: tuple[Any, Any], given: Any) -> tuple[Any, Any]:
        (state, memories), (index, now, outputs) = carried, given

        def filtering(name: str, signal: Signal) -> Any:
            if name in outputs:
                return None, outputs[name]
            return loop.filters[name].step(memories[name], signal, None, index)

        step, seen = advance(loop.stepper, state, year, now, filtering)
        return (step.state, {name: seen.memories[name] for name in memories}), carried

    steps = np.arange(loop.clock.steps), schedule, tape.outputs
    (end, _), starts = jax.lax.scan(run_step, (state, tape.memories), steps)
    return end, starts


def _step_back(
    shared: tuple[_Constants, Any],
    held: _Constants,
    long: dict[str, LongFilter],
    opened: dict[str, Any],
    flows_bar: Any,
    carried: Any,
    given: Any,
) -> tuple[Any, Any]:
    """One step of the adjoint. A long filter's memory is here that of its run backwards."""
    state_bar, memories_bar, shared_bar = carried
    index, now, (state, memories), outputs, kept_bar = given

    def one_step(state: Any, memories: Any, shared: Any, now: Any, outputs: Any) -> Any:
        stepper, short = eqx.combine(shared[0], held)

        def filtering(name: str, signal: Signal) -> Any:
            if name in short:
                return short[name].step(memories[name], signal, None, index)
            return _replayed(long[name], opened[name], index)(memories[name], signal, outputs[name])

        step, seen = advance(stepper, state, shared[1], now, filtering)
        return step.state, seen.memories, _only((step.flows, step.kept), (flows_bar, kept_bar))

    pull = jax.vjp(one_step, state, memories_bar | memories, shared, now, outputs)[1]
    state_bar, memories_bar, more_bar, *by_step_bar = pull(
        (state_bar, memories_bar, (flows_bar, kept_bar))
    )
    return (state_bar, memories_bar, _plus(shared_bar, more_bar)), tuple(by_step_bar)


def _replayed(filter: LongFilter, opened: Any, index: Index) -> Callable:
    """Forwards it returns the taped output. Backwards it filters that output's cotangent."""

    @jax.custom_vjp
    def replay(memory: Any, signal: Signal, output: Signal) -> tuple[Any, Signal]:
        return memory, output

    def backward(_: None, bars: tuple[Any, Signal]) -> tuple[Any, Signal, Signal]:
        return *filter.step(*bars, opened, index), bars[1]

    replay.defvjp(lambda memory, signal, output: ((memory, output), None), backward)
    return replay


def _is_none(value: Any) -> bool:
    return value is None


def _only(tree: Any, pattern: Any) -> Any:
    """The tree, with None wherever the pattern has None."""
    return jax.tree.map(
        lambda at, leaf: None if at is None else leaf, pattern, tree, is_leaf=_is_none
    )


def _plus(tree: Any, extra: Any) -> Any:
    """The sum, where `extra` has None for 0."""
    return jax.tree.map(
        lambda more, leaf: leaf if more is None else leaf + more, extra, tree, is_leaf=_is_none
    )
