"""Newton's method on the host, for a function that is evaluated at many points at once.

The curvature comes from differences of the gradient, and each step tries a range of
dampings side by side. So nothing is compiled but the function and its gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxhiv.inference.bayes.density import Evaluation
from jaxhiv.inference.newton import is_long, is_pinned

Vector = Float[np.ndarray, " moving"]
Function = Callable[[Float[np.ndarray, "point moving"]], Evaluation]

# The step of a difference, in standard errors given the other coordinates.
_DIFFERENCE = 1e-4
# Levenberg and Marquardt's damping, relative to a curvature with a unit diagonal.
_DAMPINGS = np.append(0, np.geomspace(1e-6, 1e4, 15))
# The log density that a full Newton step may still gain at a maximum.
_TOLERANCE = 1e-9
# The same, where rounding prevents any further step.
_ROUNDING_TOLERANCE = 1e-5
# After a step that gains less than this, the maximum is close.
_SMALL_GAIN = 1e-4
_MOST_STEPS = 100
# A rough climb stops at a smaller gain, or after so many steps.
_ROUGH_GAIN = 5.0
_ROUGH_STEPS = 10
# Differences cannot tell a smaller eigenvalue of that curvature from 0.
_FLAT = 1e-8


class Peak(NamedTuple):
    """Where a climb ended. `is_found` only at a maximum that is curved in every open direction.

    `curvature` is minus the Hessian, and `slopes` are the derivatives of the position. Both are 0
    along held coordinates.
    """

    state: Evaluation
    curvature: Float[np.ndarray, "moving moving"]
    slopes: Float[np.ndarray, "moving free"]
    pinned: Bool[np.ndarray, " moving"]
    steps: int
    is_found: bool


def climb(
    function: Function, start: Vector, lower: Vector, upper: Vector, *, roughly: bool = False
) -> Peak:
    """Maximise the log density within bounds. A coordinate whose bounds are equal is held.

    `roughly` gives only a start for another climb: it stops after a few steps, or a small gain.
    """
    state = _row(function(start.clip(lower, upper)[None]), 0)
    # Each coordinate's standard error given the others, once the curvature is known.
    scales = np.ones(len(start))
    gain = np.inf
    most_steps = _ROUGH_STEPS if roughly else _MOST_STEPS
    for steps in range(1, most_steps + 1):
        # Central differences cost twice as much, and matter only near the peak.
        is_central = gain < _SMALL_GAIN
        curvature, slopes = differences(
            function, state, _DIFFERENCE * scales, (lower, upper), central=is_central
        )
        pinned = (lower == upper) | is_pinned(state.point, -state.gradient, lower, upper)
        peak = Peak(state, curvature, slopes, pinned, steps, is_found=False)
        if not np.isfinite(state.log_density + state.gradient.sum() + curvature.sum()):
            break
        diagonal = np.abs(np.diag(curvature))
        scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
        moves, is_positive_definite = damped_steps(state.gradient, curvature, scales, ~pinned)
        newton_step = moves[0]
        predicted_gain = state.gradient @ newton_step / 2
        # Along an asymptote the gain vanishes too, but the steps stay long.
        is_near = is_positive_definite and not np.any(is_long(newton_step, state.point))  # type: ignore[arg-type]
        if is_near and is_central and predicted_gain < _TOLERANCE:
            return peak._replace(is_found=True)
        trials = function((state.point + moves).clip(lower, upper))
        is_usable = np.isfinite(trials.log_density + trials.gradient.sum(axis=1))
        gains = np.where(is_usable, trials.log_density - state.log_density, -np.inf)
        gain = gains.max()
        if gain > 0:
            state = _row(trials, int(gains.argmax()))
        elif is_central:
            return peak._replace(is_found=is_near and predicted_gain < _ROUNDING_TOLERANCE)
        if roughly and gain < _ROUGH_GAIN:
            break
        # A long difference would be inexact where the function is nearly flat.
        scales = np.minimum(scales, 1 + np.abs(state.point))
    return peak._replace(state=state)


def differences(
    function: Function,
    state: Evaluation,
    steps: Vector,
    bounds: tuple[Vector, Vector],
    *,
    central: bool,
) -> tuple[Float[np.ndarray, "moving moving"], Float[np.ndarray, "moving free"]]:
    """Minus the Hessian, and the position's derivatives. One-sided at a bound, and 0 if held."""
    point = state.point
    lower, upper = bounds
    is_free = lower < upper
    # Each difference goes towards the farther bound.
    offsets = np.diag(np.where(upper - point >= point - lower, steps, -steps))[is_free]
    ahead = function((point + offsets).clip(lower, upper))
    behind = function((point - offsets).clip(lower, upper)) if central else state
    hessian = np.zeros((len(point), len(point)))
    slopes = np.zeros((len(point), ahead.position.shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):
        widths = (ahead.point - behind.point).sum(axis=1, keepdims=True)
        hessian[np.ix_(is_free, is_free)] = (ahead.gradient - behind.gradient)[:, is_free] / widths
        slopes[is_free] = (ahead.position - behind.position) / widths
        return -(hessian + hessian.T) / 2, slopes


def damped_steps(
    gradient: Vector, curvature: np.ndarray, scales: Vector, is_open: np.ndarray
) -> tuple[Float[np.ndarray, "damping moving"], bool]:
    """A step for each damping, and whether the curvature is positive definite.

    Along each eigenvector the step is gradient / (|eigenvalue| + damping). The absolute value makes
    it lead uphill near a saddle too (Dauphin and others 2014). The first step is undamped.
    """
    scaled = (curvature * np.outer(scales, scales))[np.ix_(is_open, is_open)]
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    rotated_gradient = (gradient * scales)[is_open] @ eigenvectors
    lengths = rotated_gradient / (np.maximum(np.abs(eigenvalues), _FLAT) + _DAMPINGS[:, None])
    moves = np.zeros((len(_DAMPINGS), len(gradient)))
    moves[:, is_open] = lengths @ eigenvectors.T * scales[is_open]
    return moves, bool((eigenvalues > _FLAT).all())


def _row(evaluation: Evaluation, index: int) -> Evaluation:
    return Evaluation(*(field[index] for field in evaluation))
