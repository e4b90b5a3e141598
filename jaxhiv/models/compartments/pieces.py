"""Cutting steps where a formula changes abruptly, so that a change counts for exactly its length.

A single jump needs no cut: it counts in proportion (`Evaluator`). But the mean of a product of
jumps is not the product of their means, and a campaign that starts and ends is such a product. Then
the formula is evaluated in the middle of each piece of a step, and averaged by the pieces' lengths.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.evaluation import Evaluator
from jaxhiv.models.compartments.formulas import TIME, TIME_FUNCTIONS, Node
from jaxhiv.models.compartments.structure import Structure

# Years: a ramp this long is read in the middle of a step, like any smooth curve.
_GRADUAL = 1.0
# Years: a cut on the edge of a step leaves a piece without length, which is read this far outside.
# That gives the right slope in a time that is a parameter.
_MARGIN = 1e-6
# Steps: a time this near an edge is on it.
_ROUNDING = 1e-8
# The degree that stands for anything but a linear function of jumps.
_NONLINEAR = 2
# Steps times pieces times strata, for one formula.
MAX_PIECE_VALUES = 20_000_000


@dataclasses.dataclass(kw_only=True, eq=False)
class PieceEvaluator(Evaluator):
    """Gives what varies in time an axis of pieces, after that of the steps.

    `middles` are in years since the model's start, and `shares` are parts of a step.
    """

    middles: Float[Any, "step piece *stratum lane"]
    shares: Float[Any, "step piece *stratum lane"]

    def _leaf(self, node: Node) -> Any:
        if node.op == "time":
            return self.middles + self.structure.first_year
        if node.op == "curve":
            # Tables jump only between years, and so between steps.
            return super()._leaf(node)[:, None]
        return super()._leaf(node)

    def _elapsed(self) -> Any:
        return self.middles


def piece_evaluator(node: Node, whole_steps: Evaluator) -> PieceEvaluator | None:
    """The pieces into which the formula cuts the steps, or None if it needs no cuts."""
    structure, xp = whole_steps.structure, whole_steps.xp
    changes = [part for part in formulas.walk(node) if part.op in TIME_FUNCTIONS]
    is_abrupt = any(_is_abrupt(change, structure) for change in changes)
    if not is_abrupt or _degree(node, structure) <= 1:
        return None
    assert whole_steps.times is not None
    steps, width = len(whole_steps.times), whole_steps.width
    times = [time for change in changes for time in change.args]
    fixed_cuts = _fixed_cuts([time for time in times if _is_fixed(time)], structure, steps)
    varying_times = [time for time in times if not _is_fixed(time)]
    cut_count = fixed_cuts.shape[1] + sum(structure.size(time.axes) for time in varying_times)
    if steps * (cut_count + 1) * structure.size(node.axes) > MAX_PIECE_VALUES:
        raise InputError(
            f"a formula may change {cut_count:,} times within a step, which over all steps and "
            f"strata is more than the limit of {MAX_PIECE_VALUES:,} pieces. Let changes start and "
            "end on whole steps."
        )
    cuts = [fixed_cuts]
    for time in varying_times:
        elapsed = whole_steps(time).ravel() - structure.first_year
        cuts.append(xp.broadcast_to(elapsed, (steps, elapsed.size)))
    # Each row runs from minus to plus infinity, and is clipped to its step to give the pieces.
    outermost = np.full((steps, 1), np.inf)
    ends = xp.sort(xp.concatenate([-outermost, *cuts, outermost], axis=1), axis=1)
    starts = width * np.arange(steps)[:, None]
    lengths = xp.diff(xp.clip(ends, starts, starts + width), axis=1)
    widened = xp.clip(ends, starts - _MARGIN, starts + width + _MARGIN)
    shape = (steps, -1, *structure.shape([]), 1)
    fields: dict[str, Any] = vars(whole_steps) | {"inputs": {}, "width": 0.0}
    return PieceEvaluator(
        **fields,
        middles=((widened[:, 1:] + widened[:, :-1]) / 2).reshape(shape).astype(whole_steps.dtype),
        shares=(lengths / width).reshape(shape).astype(whole_steps.dtype),
    )


def _is_fixed(time: Node) -> bool:
    """Whether a time is written in numbers, and not in parameters."""
    return all(part.args or part.op == "number" for part in formulas.walk(time))


def _in_steps(time: Node, structure: Structure) -> float:
    """A fixed time, in steps since the start."""
    year = Evaluator(structure, {}, xp=np)(time).item()
    return (year - structure.first_year) * structure.steps_per_year


def _is_inside_a_step(time_in_steps: float) -> bool:
    return abs(time_in_steps - round(time_in_steps)) > _ROUNDING


def _is_abrupt(change: Node, structure: Structure) -> bool:
    """Whether a jump, or the end of a short ramp, may fall inside a step."""
    if not all(map(_is_fixed, change.args)):
        return change.op == "after"
    places = [_in_steps(time, structure) for time in change.args]
    is_short = places[-1] - places[0] < _GRADUAL * structure.steps_per_year - _ROUNDING
    return is_short and any(map(_is_inside_a_step, places))


def _degree(node: Node, structure: Structure) -> int:
    """The formula's degree as a polynomial in its jumps. Above 1, their means do not suffice."""
    if TIME not in node.uses or not node.args:
        return 0
    if node.op in TIME_FUNCTIONS:
        if not all(map(_is_fixed, node.args)):
            return 1
        if not _is_abrupt(node, structure):
            return 0
        is_jump = node.args[0] == node.args[-1]
        return 1 if is_jump else _NONLINEAR
    degrees = [_degree(arg, structure) for arg in node.args]
    if node.op in ("+", "-", "sum", "named", "valid", "choose"):
        return max(degrees)
    if node.op in ("*", "mix") or (node.op == "/" and degrees[1] == 0):
        return sum(degrees)
    return _NONLINEAR if any(degrees) else 0


def _fixed_cuts(
    times: list[Node], structure: Structure, steps: int
) -> Float[np.ndarray, "step cut"]:
    """The times inside each step, in years since the start. Rows are filled with infinity."""
    by_step: list[list[float]] = [[] for _ in range(steps)]
    for place in {_in_steps(time, structure) for time in times}:
        if 0 < place < steps and _is_inside_a_step(place):
            by_step[int(place)].append(place / structure.steps_per_year)
    most_cuts = max(map(len, by_step))
    return np.array([cuts + [np.inf] * (most_cuts - len(cuts)) for cuts in by_step])
