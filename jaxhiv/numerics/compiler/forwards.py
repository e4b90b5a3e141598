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
    seen = Filtered({}, {}, {})

    def through(name: str, signal: Signal) -> Signal:
        seen.memories[name], seen.outputs[name] = filtering(name, signal)
        seen.signals[name] = signal
        return seen.outputs[name]

    return stepper.step(state, year, now, through), seen


def zero_in_lanes(loop: TimeLoop) -> Float[Array, " lane"]:
    dtype = jnp.result_type(*jax.tree.leaves(loop))
    return jnp.zeros(lane_count(loop), dtype)


def beginning(stepper: Stepper, zero: Float[Array, " lane"]) -> tuple[Any, Any]:
    return stepper.start(zero), stepper.first_past(zero)


def empty_filters(loop: TimeLoop) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each filter's memory and its record."""
    zero = zero_in_lanes(loop)
    pairs = {
        name: each.start(jnp.broadcast_to(zero, (loop.rows[name], len(zero))), loop.clock)
        for name, each in loop.filters.items()
    }
    return {n: pair[0] for n, pair in pairs.items()}, {n: pair[1] for n, pair in pairs.items()}


def long_filters(loop: TimeLoop) -> dict[str, LongFilter]:
    return {name: each for name, each in loop.filters.items() if isinstance(each, LongFilter)}


def _row(tree: Any, index: Index) -> Any:
    return jax.tree.map(lambda leaf: window(leaf, index, 1)[0], tree)


def run_plainly(loop: TimeLoop) -> LoopResults:
    filters = {name: each.for_autodiff() for name, each in loop.filters.items()}
    return simulate(dataclasses.replace(loop, filters=filters))[0]


def run_forwards(loop: TimeLoop) -> LoopResults:
    return simulate(loop)[0]


def simulate(loop: TimeLoop) -> tuple[LoopResults, Tape]:
    """The results and the tape. What a caller leaves unused is never worked out."""
    clock, long, zero = loop.clock, long_filters(loop), zero_in_lanes(loop)
    # Between steps a GPU copies the state and the long filters' inputs, unless they are unrolled.
    is_unrolled = bool(long) and clock.steps <= 12 and not on_cpu()

    def run_year(carried: Any, given: Any) -> tuple[Any, Any]:
        (before, past, memories, records), (block, yearly, by_step) = carried, given
        state, year = loop.stepper.open_year(before, yearly)
        opened = {name: each.open_block(records[name], block, clock) for name, each in long.items()}
        short = {name: memory for name, memory in memories.items() if name not in long}

        # Plain autodiff recomputes each step, which costs less than storing its intermediates.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one_step(state: Any, memories: Any, index: Index, now: Any) -> tuple[Step, Filtered]:
            def filtering(name: str, signal: Signal) -> Any:
                return loop.filters[name].step(memories[name], signal, opened.get(name), index)

            return advance(loop.stepper, state, year, now, filtering)

        def run_step(carried: tuple[Any, Any, Any], given: Any) -> tuple[Any, Any]:
            step, seen = one_step(*carried[:2], *given)
            totals = jax.tree.map(jnp.add, carried[2], step.flows)
            own = ({name: part[name] for name in long} for part in (seen.signals, seen.outputs))
            began = carried[0], {name: carried[1][name] for name in short}
            return (step.state, seen.memories, totals), (step.kept, began, *own)

        steps = np.arange(clock.steps), loop.stepper.schedule(by_step, past)
        flows = jax.eval_shape(one_step, state, memories, *_row(steps, block * 0))[0].flows
        (state, memories, totals), (kept, starts, signals, outputs) = jax.lax.scan(
            run_step, (state, memories, zeros(flows)), steps, unroll=is_unrolled
        )
        records = records | {
            name: each.close_block(records[name], signals[name], block, clock)
            for name, each in long.items()
        }
        summary = loop.stepper.summarise(state, totals)
        results = LoopResults(totals, state, with_lanes(year, zero), kept, summary)
        following = *loop.stepper.close_year(state, past), memories, records
        tape = Tape(before, past, Filtered(short, signals, outputs), (state, starts))
        return following, (results, tape)

    years = np.arange(clock.blocks), loop.yearly, loop.by_step
    return jax.lax.scan(run_year, (*beginning(loop.stepper, zero), *empty_filters(loop)), years)[1]


def with_lanes(tree: Any, zero: Float[Array, " lane"]) -> Any:
    return jax.tree.map(lambda leaf: leaf + zero, tree)


def zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)
