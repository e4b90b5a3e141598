"""Running a `TimeLoop` forwards across lanes, with the tape that its adjoint needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.numerics.compiler.fusion import on_cpu, window
from jaxhiv.numerics.compiler.lanes import lane_count
from jaxhiv.numerics.compiler.time_loop import LoopResults, Step, Stepper, TimeLoop
from jaxhiv.numerics.filters import Index, LongFilter, Signal

_MOST_UNROLLED_STEPS = 12


class Filtered(NamedTuple):
    """What the filters did in one step, by name. A filter's state is here called its memory."""

    memories: dict[str, Any]
    signals: dict[str, Signal]
    outputs: dict[str, Signal]


class Tape(NamedTuple):
    """For each year: how it began, and the long filters' inputs and outputs in every step.

    `replayed` is what replaying the year would give: its last state, and the state and the short
    filters' memories before each step.
    """

    state: Any
    past: Any
    filtered: Filtered
    replayed: Any


def advance(
    stepper: Stepper, state: Any, year: Any, now: Any, filtering: Callable[[str, Signal], Any]
) -> tuple[Step, Filtered]:
    """One step, where `filtering` gives a filter's next memory and its output."""
    filtered = Filtered({}, {}, {})

    def through(name: str, signal: Signal) -> Signal:
        filtered.memories[name], filtered.outputs[name] = filtering(name, signal)
        filtered.signals[name] = signal
        return filtered.outputs[name]

    return stepper.step(state, year, now, through), filtered


def zero_in_lanes(loop: TimeLoop) -> Float[Array, " lane"]:
    """A zero for each lane. Adding it gives a shared array a value in every lane."""
    dtype = jnp.result_type(*jax.tree.leaves(loop))
    return jnp.zeros(lane_count(loop), dtype)


def beginning(stepper: Stepper, zero: Float[Array, " lane"]) -> tuple[Any, Any]:
    """The first state and the first past."""
    return stepper.start(zero), stepper.first_past(zero)


def empty_filters(loop: TimeLoop) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each filter's memory and its record."""
    zero = zero_in_lanes(loop)
    memories, records = {}, {}
    for name, filter in loop.filters.items():
        no_signal = jnp.broadcast_to(zero, (loop.rows[name], len(zero)))
        memories[name], records[name] = filter.start(no_signal, loop.clock)
    return memories, records


def long_filters(loop: TimeLoop) -> dict[str, LongFilter]:
    return {name: filter for name, filter in loop.filters.items() if isinstance(filter, LongFilter)}


def _row(tree: Any, index: Index) -> Any:
    return jax.tree.map(lambda leaf: window(leaf, index, 1)[0], tree)


def run_plainly(loop: TimeLoop) -> LoopResults:
    """`run_forwards` in a form that autodiff can take in any mode."""
    filters = {name: filter.for_autodiff() for name, filter in loop.filters.items()}
    return simulate(dataclasses.replace(loop, filters=filters))[0]


def run_forwards(loop: TimeLoop) -> LoopResults:
    return simulate(loop)[0]


def simulate(loop: TimeLoop) -> tuple[LoopResults, Tape]:
    """The results and the tape. What a caller leaves unused is never worked out."""
    clock = loop.clock
    long = long_filters(loop)
    zero = zero_in_lanes(loop)
    # Between steps a GPU copies the state and the long filters' inputs, unless they are unrolled.
    is_unrolled = bool(long) and clock.steps <= _MOST_UNROLLED_STEPS and not on_cpu()

    def run_year(carried: Any, inputs: Any) -> tuple[Any, Any]:
        year_start, past, memories, records = carried
        block, yearly, by_step = inputs
        state, year = loop.stepper.open_year(year_start, yearly)
        opened = {
            name: filter.open_block(records[name], block, clock) for name, filter in long.items()
        }
        short_memories = {name: memory for name, memory in memories.items() if name not in long}

        # Plain autodiff recomputes each step, which costs less than storing its intermediates.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one_step(state: Any, memories: Any, index: Index, now: Any) -> tuple[Step, Filtered]:
            def filtering(name: str, signal: Signal) -> Any:
                return loop.filters[name].step(memories[name], signal, opened.get(name), index)

            return advance(loop.stepper, state, year, now, filtering)

        def run_step(carried: tuple[Any, Any, Any], inputs: Any) -> tuple[Any, Any]:
            state, memories, totals = carried
            index, now = inputs
            step, filtered = one_step(state, memories, index, now)
            totals = jax.tree.map(jnp.add, totals, step.flows)
            signals = {name: filtered.signals[name] for name in long}
            outputs = {name: filtered.outputs[name] for name in long}
            step_start = state, {name: memories[name] for name in short_memories}
            return (step.state, filtered.memories, totals), (
                step.kept,
                step_start,
                signals,
                outputs,
            )

        steps = np.arange(clock.steps), loop.stepper.schedule(by_step, past)
        # The shapes of a step's flows, for totals that start at 0.
        flows = jax.eval_shape(one_step, state, memories, *_row(steps, block * 0))[0].flows
        (state, memories, totals), (kept, starts, signals, outputs) = jax.lax.scan(
            run_step, (state, memories, zeros(flows)), steps, unroll=is_unrolled
        )
        records = records | {
            name: filter.close_block(records[name], signals[name], block, clock)
            for name, filter in long.items()
        }
        summary = loop.stepper.summarise(state, totals)
        results = LoopResults(totals, state, with_lanes(year, zero), kept, summary)
        following = *loop.stepper.close_year(state, past), memories, records
        tape = Tape(year_start, past, Filtered(short_memories, signals, outputs), (state, starts))
        return following, (results, tape)

    years = np.arange(clock.blocks), loop.yearly, loop.by_step
    start = *beginning(loop.stepper, zero), *empty_filters(loop)
    _, (results, tapes) = jax.lax.scan(run_year, start, years)
    return results, tapes


def with_lanes(tree: Any, zero: Float[Array, " lane"]) -> Any:
    return jax.tree.map(lambda leaf: leaf + zero, tree)


def zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)
