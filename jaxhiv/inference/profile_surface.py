"""The likelihood surface as a profile search sees it: in NumPy, through one compiled function."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import Objective, value_and_jacobian
from jaxhiv.inference.quantities import quantities_at
from jaxhiv.inference.space import Position
from jaxhiv.parameters import POSITIVE, PROBABILITY, RATE, SIMPLEX, Constraint

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]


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


class Scale(NamedTuple):
    """The scale on which a quantity is searched. `stretched` ones send its ends to infinity."""

    forward: Callable[[float], float]
    slope: Callable[[float], float]
    back: Callable[[float], float]
    stretched: bool


def scale_for(rule: Constraint, value: float) -> Scale:
    """The log or logit scale where the range and the estimate allow it."""
    if rule in (POSITIVE, RATE) and value > 0:
        return Scale(np.log, np.reciprocal, np.exp, True)
    if rule in (PROBABILITY, SIMPLEX) and 0 < value < 1:
        return Scale(logit, lambda share: 1 / (share * (1 - share)), expit, True)
    return Scale(float, lambda _: 1.0, float, False)


class Surface:
    """Evaluates points, and remembers the extremes of each quantity in the confidence region.

    Any point in the region bounds every interval from within, so one search checks the others.
    """

    def __init__(self, fitted: Fit, names: tuple[str, ...], allowed_fall: float) -> None:
        self._fitted, self._names, self.allowed_fall = jax.device_put(fitted), names, allowed_fall
        self._summit = float(fitted.log_posterior)
        self._start = np.asarray(fitted.position)
        self._moving = ~np.asarray(fitted.held)
        self.lower, self.upper = (bound[self._moving] for bound in fitted.space.bounds())
        self.extremes: dict[tuple[int, int], Point] = {}
        self.least_fall = 0.0
        self.optimum = self.at(self._start[self._moving])

    def at(self, position: Vector) -> Point:
        """The point at these values of the coordinates that are not held."""
        whole, moving = self._start.copy(), self._moving
        whole[moving] = position
        value, gradient, curvature, quantities, slopes = map(
            np.asarray, _expand(self._fitted, whole, self._names)
        )
        fall, curvature = float(value) + self._summit, curvature[np.ix_(moving, moving)]
        point = Point(position, fall, gradient[moving], curvature, quantities, slopes[moving])
        if np.isfinite(fall) and fall <= self.allowed_fall:
            self._remember(point)
        return point

    def _remember(self, point: Point) -> None:
        self.least_fall = min(self.least_fall, point.fall)
        for index, quantity in enumerate(point.quantities):
            for side in (-1, 1):
                record = self.extremes.setdefault((index, side), point)
                if side * quantity > side * record.quantities[index]:
                    self.extremes[index, side] = point


@eqx.filter_jit
def _expand(fitted: Fit, position: Position, names: tuple[str, ...]) -> tuple[Array, ...]:
    def chosen(at: Position) -> Float[Array, " quantity"]:
        everything = quantities_at(fitted, at)
        return jnp.concatenate([jnp.ravel(everything[name]) for name in names])

    objective = Objective(fitted.model, fitted.data, fitted.space)
    return *objective.expand(position), *value_and_jacobian(chosen, position)
