"""Running a time loop so that it is fast for one draw, under `vmap` and under `grad`."""

from typing import Any

import jax

from jaxhiv.numerics.compiler.backwards import run_backwards
from jaxhiv.numerics.compiler.chunks import in_one_lane
from jaxhiv.numerics.compiler.forwards import run_forwards, run_plainly, zero_in_lanes
from jaxhiv.numerics.compiler.lanes import result_shapes, run_in_lanes
from jaxhiv.numerics.compiler.time_loop import LoopResults, TimeLoop
from jaxhiv.numerics.filters import PlainConvolution


def run_loop(loop: TimeLoop) -> LoopResults:
    """Simulate one draw, or under `vmap` many."""
    if any(isinstance(filter, PlainConvolution) for filter in loop.filters.values()):
        return in_one_lane(run_plainly, loop)
    state = result_shapes(_first_state, loop)
    numbers_per_step = sum(leaf.size for leaf in jax.tree.leaves(state)) + 2 * sum(
        loop.rows.values()
    )
    # A rough figure for what one lane keeps, which only bounds the lanes in a chunk.
    numbers = numbers_per_step * loop.clock.blocks * loop.clock.steps // 4
    return run_in_lanes(
        run_forwards,
        loop,
        numbers=max(numbers, 1),
        adjoint=run_backwards,
        plain=run_plainly,
    )


def _first_state(loop: TimeLoop) -> Any:
    return loop.stepper.start(zero_in_lanes(loop))
