"""The likelihood surface as a profile search sees it: in NumPy, through one compiled function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit

from jaxhiv.inference.fitting import Fit, is_at_infinity
from jaxhiv.inference.objective import Objective, value_and_jacobian
from jaxhiv.inference.quantities import quantities_at
from jaxhiv.inference.space import Position
from jaxhiv.parameters import POSITIVE, PROBABILITY, RATE, SIMPLEX, Constraint
from jaxhiv.programs import is_keeping, jit

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]

# Positions this small need no closer look, which would cost as much as evaluating them.
_CLEARLY_FINITE = 100.0


class Point(NamedTuple):
    """A position, how far the log-likelihood has fallen there, and the profiled quantities."""

    position: Vector
    fall: float
    gradient: Vector
    curvature: Matrix
    quantities: Float[np.ndarray, " quantity"]
    slopes: Float[np.ndarray, "free quantity"]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.fall + self.gradient.sum() + self.curvature.sum()))


class SearchScale(NamedTuple):
    """The scale on which a quantity is searched. `stretched` ones send its ends to infinity."""

    forward: Callable[[float], float]
    slope: Callable[[float], float]
    back: Callable[[float], float]
    stretched: bool


def scale_for(rule: Constraint, value: float) -> SearchScale:
    """The log or logit scale where the range and the estimate allow it."""
    if rule in (POSITIVE, RATE) and value > 0:
        return SearchScale(np.log, np.reciprocal, np.exp, True)
    if rule in (PROBABILITY, SIMPLEX) and 0 < value < 1:
        return SearchScale(logit, lambda share: 1 / (share * (1 - share)), expit, True)
    return SearchScale(float, lambda _: 1.0, float, False)


class Surface:
    """Evaluates points, and remembers the extremes of each quantity in the confidence region.

    Any point in the region bounds every interval from within, so one search checks the others.
    """

    def __init__(self, fitted: Fit, names: tuple[str, ...], allowed_fall: float) -> None:
        # Flattening once keeps each of the many calls cheap.
        arrays, static = eqx.partition(fitted, eqx.is_array)
        leaves, structure = jax.tree.flatten(jax.device_put(arrays))
        static_leaves, static_structure = jax.tree.flatten(static)
        self._arguments = (leaves, (structure, tuple(static_leaves), static_structure), names)
        self._expand: Any = _kept_expand if is_keeping() else _quick_expand
        self.allowed_fall = allowed_fall
        self._maximum = float(fitted.log_posterior)
        self._start = np.asarray(fitted.position)
        self._space = fitted.space
        self._moving = ~np.asarray(fitted.held)
        self.lower, self.upper = (bound[self._moving] for bound in fitted.space.bounds())
        self.extremes: dict[tuple[int, int], Point] = {}
        self._farthest: Any = None
        self.least_fall = 0.0
        self.optimum = self.at(self._start[self._moving])

    def at(self, position: Vector) -> Point:
        """The point at these values of the coordinates that are not held."""
        moving = self._moving
        coordinates = self._start.copy()
        coordinates[moving] = position
        value, gradient, curvature, quantities, slopes = map(
            np.asarray, self._expand(coordinates, *self._arguments)
        )
        fall = float(value) + self._maximum
        curvature = curvature[np.ix_(moving, moving)]
        point = Point(position, fall, gradient[moving], curvature, quantities, slopes[moving])
        if np.isfinite(fall) and fall <= self.allowed_fall:
            self._remember(point)
        return point

    def is_at_infinity(self, point: Point) -> bool:
        """Whether a parameter has gone as far as floating-point numbers can follow."""
        if np.abs(point.position).max(initial=0) < _CLEARLY_FINITE:
            return False
        coordinates = np.zeros_like(self._start)
        coordinates[self._moving] = point.position
        return bool(is_at_infinity(self._space, coordinates).any())

    def _remember(self, point: Point) -> None:
        """Make the point the extreme of each quantity and side (-1 or 1) where it is farthest."""
        self.least_fall = min(self.least_fall, point.fall)
        signed = np.stack([-point.quantities, point.quantities], axis=1)
        if self._farthest is None:
            is_farther = np.full(signed.shape, True)
            self._farthest = signed
        else:
            is_farther = signed > self._farthest
            self._farthest = np.fmax(signed, self._farthest)
        for index, end in np.argwhere(is_farther).tolist():
            side = 1 if end else -1
            self.extremes[index, side] = point


def _expand(
    position: Position, leaves: list[Array], static: tuple[Any, ...], names: tuple[str, ...]
) -> tuple[Array, ...]:
    structure, static_leaves, static_structure = static
    fitted = eqx.combine(structure.unflatten(leaves), static_structure.unflatten(static_leaves))

    def profiled(at: Position) -> Float[Array, " quantity"]:
        everything = quantities_at(fitted, at)
        return jnp.concatenate([jnp.ravel(everything[name]) for name in names])

    objective = Objective(fitted.model, fitted.data, fitted.space)
    value, gradient, curvature, _ = objective.expand(position)
    quantities, slopes = value_and_jacobian(profiled, position)
    return value, gradient, curvature, quantities, slopes


# A command gains most by keeping its program, and a script by the cheapest call.
_kept_expand = jit(_expand)
_quick_expand = jax.jit(_expand, static_argnums=(2, 3))
