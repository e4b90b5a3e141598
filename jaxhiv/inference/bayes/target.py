"""The posterior as a density on unbounded coordinates, with its curvature near the optimum."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.bayes.knees import Knees, find_knees
from jaxhiv.inference.bayes.priors import Choice, Prior, choose_priors
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import Objective
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.base import Model
from jaxhiv.parameters import Scalar

Point = Float[Array, " moving"]
Square = Float[np.ndarray, "moving moving"]

_FLAT = 1e-12
# The width of the bend at a bound, in standard errors.
_SOFTNESS = 0.5


class Walls(eqx.Module):
    """A smooth map into the bounds: the identity, but for a softplus bend at each bound.

    Logarithms would also do, but would curve the straight ridges of models that are linear in
    their bounded parameters, as the CD4 model is in its incidence.
    """

    lower: Point
    upper: Point
    softness: Point

    def inside(self, point: Point) -> Point:
        above, below = (point - self.lower) / self.softness, (self.upper - point) / self.softness
        bends = jnp.log1p(jnp.exp(-abs(above))) - jnp.log1p(jnp.exp(-abs(below)))
        return jnp.clip(point, self.lower, self.upper) + self.softness * bends

    def log_slope(self, point: Point) -> Point:
        """The log Jacobian of `inside`, up to a constant."""
        above, below = (point - self.lower) / self.softness, (self.upper - point) / self.softness
        return jax.nn.log_sigmoid(above) + jax.nn.log_sigmoid(below)


class Target(eqx.Module):
    """What is sampled. A point has an element for each coordinate that the fit did not hold."""

    model: Model
    data: Any
    space: FreeSpace
    prior: Prior
    pinned: Position
    moving: Int[Array, " moving"]
    walls: Walls | None
    knees: Knees | None

    def position(self, point: Point) -> Position:
        inside = point if self.walls is None else self.walls.inside(point)
        if self.knees is not None:
            inside = self.knees.inside(inside)
        if self.moving.size == self.space.size:
            return inside
        return jnp.asarray(self.pinned).at[self.moving].set(inside)

    def model_at(self, point: Point) -> Model:
        return self.space.place(self.model, self.position(point))

    def log_density(self, point: Point) -> Scalar:
        """Up to a constant."""
        model = self.model_at(point)
        return model.log_likelihood(self.data) + model.log_prior() + self.log_prior(point)

    def log_prior(self, point: Point) -> Scalar:
        """Given and default priors, with the Jacobians of the walls and the knees."""
        total = self.prior.log_density(self.space, self.position(point))
        if self.knees is not None:
            total += self.knees.log_slope(point).sum()
        return total if self.walls is None else total + self.walls.log_slope(point).sum()


class Setting(NamedTuple):
    """A target, a point near its peak, and a root of its approximate covariance."""

    target: Target
    start: Float[np.ndarray, " moving"]
    root: Square
    labels: list[str]
    choice: Choice


def prepare(fitted: Fit, priors: Mapping[str, Any], names: Mapping[str, str]) -> Setting:
    """Everything a sampler needs. `names` gives the users' names for labels of elements."""
    space, held = fitted.space, np.asarray(fitted.held)
    labels = [names.get(label, label) for label in space.labels(fitted.model)]
    choice = choose_priors(fitted, priors, labels)
    moving = np.flatnonzero(~held)
    if not moving.size:
        raise InputError("Every parameter is fixed, so there is nothing to sample. Free one.")
    start, information = np.array(fitted.position), np.asarray(fitted.information)
    if fitted.reason:
        start = np.where(held, start, choice.guess)
        information = np.asarray(_information(fitted, start))
    # A parameter that ran off towards 0 or infinity is brought back by its default prior.
    astray = choice.prior.precision * (start - choice.prior.centre) ** 2 > 9
    start = np.where(astray, choice.prior.centre, start)

    lower, upper = choice.lower[moving], choice.upper[moving]
    information = information[np.ix_(moving, moving)]
    width = upper - lower
    precision = information + np.diag(choice.prior.precision[moving] + 12 / width**2)
    if choice.prior.given:
        inner = start.copy()
        inner[moving] = _inward(start[moving], lower, upper, _scales(precision) / 2)
        bends = np.abs(np.asarray(_prior_curvature(choice.prior, space, inner)))[moving]
        given = choice.sources[moving] == "given"
        # Some priors are straight at the start, but every prior that is given is proper.
        least = np.where(np.diag(precision) + bends > 0, np.diag(precision) * 1e-8, 1.0)
        precision = precision + np.diag(given * (np.nan_to_num(bends, posinf=0) + least))
    root = _root(precision, [labels[index] for index in moving])

    point, walls = start[moving], None
    if np.isfinite([lower, upper]).any():
        softness = np.minimum(_SOFTNESS * np.linalg.norm(root, axis=1), width / 8)
        inside = _inward(point, lower, upper, np.minimum(softness, _scales(precision)) / 2)
        slopes = -np.expm1((lower - inside) / softness), -np.expm1((inside - upper) / softness)
        point = inside + softness * (np.log(slopes[0]) - np.log(slopes[1]))
        slope = slopes[0] * slopes[1]
        root = _root(precision * np.outer(slope, slope) + np.diag((1 - slope) / softness**2), [])
        walls = Walls(lower, upper, softness)  # type: ignore[arg-type]
    knees = find_knees(fitted, start, np.isfinite(choice.lower) | np.isfinite(choice.upper))
    if knees is not None:
        point, root = knees.outside(point, root)
    pinned, places = jax.device_put((start, moving))
    target = Target(fitted.model, fitted.data, space, choice.prior, pinned, places, walls, knees)
    return Setting(jax.device_put(target), point, root, labels, choice)


def _inward(point: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: Any) -> np.ndarray:
    margin = np.minimum(margin, (upper - lower) / 4)
    return point.clip(lower + margin, upper - margin)


def _scales(precision: Square) -> Float[np.ndarray, " moving"]:
    """Each coordinate's standard error when the others are known; 1 if it has none."""
    diagonal = np.abs(np.diag(precision))
    return np.where(diagonal > 0, diagonal, 1) ** -0.5


def _root(precision: Square, labels: list[str]) -> Square:
    """A root of the inverse. Away from an inner optimum the curvature may have either sign."""
    if not np.isfinite(precision).all():
        raise InputError("The likelihood has no finite curvature to start from. Check the data.")
    scales = _scales(precision)
    sizes, directions = np.linalg.eigh(precision * np.outer(scales, scales))
    flat = np.abs(sizes) < _FLAT
    if labels and flat.any():
        loose = np.flatnonzero((directions[:, flat] ** 2).sum(axis=1) > 1e-3)
        raise InputError(
            f"Neither the data nor a prior bounds {shortlist(labels[index] for index in loose)}, "
            "so there is no posterior to draw from. Give a prior with --priors."
        )
    return scales[:, None] * directions / np.sqrt(np.maximum(np.abs(sizes), _FLAT))


@eqx.filter_jit
def _information(fitted: Fit, position: ArrayLike) -> Float[Array, "free free"]:
    return Objective(fitted.model, fitted.data, fitted.space).expand(jnp.asarray(position))[2]


@eqx.filter_jit
def _prior_curvature(prior: Prior, space: FreeSpace, position: ArrayLike) -> Position:
    return jnp.diag(jax.hessian(lambda at: prior.log_density(space, at))(position))
