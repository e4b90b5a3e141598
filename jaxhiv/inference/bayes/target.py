"""The posterior as a density on unbounded coordinates, with its curvature near the optimum."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.bayes.noncentring import non_centred
from jaxhiv.inference.bayes.priors import Choice, Prior, choose_priors
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import Objective
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.base import Model
from jaxhiv.models.coordinates import Coordinates
from jaxhiv.parameters import Scalar
from jaxhiv.programs import jit

Point = Float[Array, " moving"]
Square = Float[np.ndarray, "moving moving"]

# An eigenvalue of a precision matrix with a unit diagonal counts as 0 below this.
_FLAT = 1e-12
# A start is moved back if it lies more SDs than this from the centre of its default prior.
_MOST_PRIOR_SDS = 3
# The step, in standard errors, by which a covariance is carried into other coordinates.
_DIFFERENCE = 1e-5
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
        """point + softness (softplus(-above) - softplus(-below)), in a form that cannot overflow.

        `above` and `below` are the distances from the two bounds, in units of the softness.
        """
        above, below = (point - self.lower) / self.softness, (self.upper - point) / self.softness
        bends = jnp.log1p(jnp.exp(-abs(above))) - jnp.log1p(jnp.exp(-abs(below)))
        return jnp.clip(point, self.lower, self.upper) + self.softness * bends

    def log_slope(self, point: Point) -> Point:
        """The log Jacobian of `inside`, up to a constant."""
        above, below = (point - self.lower) / self.softness, (self.upper - point) / self.softness
        return jax.nn.log_sigmoid(above) + jax.nn.log_sigmoid(below)


class Target(eqx.Module):
    """What is sampled. A point has an element for each coordinate that the fit did not hold.

    A position has one for every free coordinate. `moving` says where a point's elements go in it,
    and `pinned` gives the others.
    """

    model: Model
    data: Any
    space: FreeSpace
    prior: Prior
    pinned: Position
    moving: Int[Array, " moving"]
    walls: Walls | None
    coordinates: Coordinates | None = None

    def position(self, point: Point) -> Position:
        return self._recovered(point)[0]

    def model_at(self, point: Point) -> Model:
        return self.space.place(self.model, self.position(point))

    def log_density(self, point: Point) -> Scalar:
        """Up to a constant."""
        return self.weighed(point, False)[0]

    def weighed(self, point: Point, as_fit: ArrayLike) -> tuple[Scalar, tuple[Position, Scalar]]:
        """The log density, or `as_fit` a fit's objective; then the position and log-likelihood."""
        position, log_jacobian, log_likelihood = self._recovered(point)
        model = self.space.place(self.model, position)
        if log_likelihood is None:
            log_likelihood = model.log_likelihood(self.data)
        # A fit may leave a given prior's support, which must pass no NaN to the gradient.
        point_for_prior = jnp.where(as_fit, jax.lax.stop_gradient(point), point)
        position_for_prior = jnp.where(as_fit, jax.lax.stop_gradient(position), position)
        log_prior = self._log_prior(point_for_prior, position_for_prior)
        further = jnp.where(as_fit, 0, log_prior + log_jacobian)
        return log_likelihood + model.log_prior() + further, (position, log_likelihood)

    def log_prior(self, point: Point) -> Scalar:
        """Given and default priors, with the Jacobians of the walls and the model's coordinates."""
        position, log_jacobian, _ = self._recovered(point)
        return self._log_prior(point, position) + log_jacobian

    def _log_prior(self, point: Point, position: Position) -> Scalar:
        total = self.prior.log_density(self.space, position)
        return total if self.walls is None else total + self.walls.log_slope(point).sum()

    def _recovered(self, point: Point) -> tuple[Position, Scalar, Scalar | None]:
        """The position, the log Jacobian of the model's coordinates, and any log-likelihood."""
        position = point if self.walls is None else self.walls.inside(point)
        if self.moving.size != self.space.size:
            position = jnp.asarray(self.pinned).at[self.moving].set(position)
        if self.coordinates is None:
            return position, jnp.zeros(()), None
        where, model = self.space.slices()[self.coordinates.parameter], self.model
        values, log_jacobian, log_likelihood = self.coordinates.recover(
            self.space.place(model, position), self.data, position[where]
        )
        position = jnp.concatenate([position[: where.start], values, position[where.stop :]])
        return position, log_jacobian, log_likelihood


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
    start, information = _start_and_information(fitted, choice)
    precision = _posterior_precision(choice, space, start, information, moving)
    root = _covariance_root(precision, [labels[index] for index in moving])

    point, walls = start[moving], None
    lower, upper = choice.lower[moving], choice.upper[moving]
    if np.isfinite([lower, upper]).any():
        walls, point, precision = _with_walls(point, precision, root, lower, upper)
        root = _covariance_root(precision, [])
    pinned, places = jax.device_put((start, moving))
    target = Target(fitted.model, fitted.data, space, choice.prior, pinned, places, walls)
    setting = Setting(jax.device_put(target), point, root, labels, choice)
    is_unbounded = ~held & np.isinf([choice.lower, choice.upper]).all(axis=0)
    return _in_model_coordinates(setting, precision, np.asarray(fitted.information), is_unbounded)


def _start_and_information(fitted: Fit, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
    """The optimum and its information; without an optimum, the same at the priors' guess."""
    start, information = np.array(fitted.position), np.asarray(fitted.information)
    if fitted.reason:
        start = np.where(np.asarray(fitted.held), start, choice.guess)
        information = np.asarray(_information(fitted, start))
    # A parameter that ran off towards 0 or infinity is brought back by its default prior.
    is_far = choice.prior.precision * (start - choice.prior.centre) ** 2 > _MOST_PRIOR_SDS**2
    return np.where(is_far, choice.prior.centre, start), information


def _posterior_precision(
    choice: Choice, space: FreeSpace, start: np.ndarray, information: np.ndarray, moving: np.ndarray
) -> Square:
    """The information of the data, plus that of the priors and the bounds."""
    lower, upper = choice.lower[moving], choice.upper[moving]
    # A uniform distribution between the bounds has a variance of width**2 / 12.
    diagonal = choice.prior.precision[moving] + 12 / (upper - lower) ** 2
    precision = information[np.ix_(moving, moving)] + np.diag(diagonal)
    if not choice.prior.given:
        return precision
    inner = start.copy()
    inner[moving] = _inward(start[moving], lower, upper, _conditional_sds(precision) / 2)
    curvature = np.abs(np.asarray(_prior_curvature(choice.prior, space, inner)))[moving]
    is_given = choice.sources[moving] == "given"
    # Some priors have no curvature at the start, but every prior that is given is proper.
    least = np.where(np.diag(precision) + curvature > 0, np.diag(precision) * 1e-8, 1.0)
    return precision + np.diag(is_given * (np.nan_to_num(curvature, posinf=0) + least))


def _with_walls(
    point: np.ndarray, precision: Square, root: Square, lower: np.ndarray, upper: np.ndarray
) -> tuple[Walls, np.ndarray, Square]:
    """Walls at the bounds, and the point and the precision in their unbounded coordinates."""
    softness = np.minimum(_SOFTNESS * np.linalg.norm(root, axis=1), (upper - lower) / 8)
    inside = _inward(point, lower, upper, np.minimum(softness, _conditional_sds(precision)) / 2)
    # The slope of each softplus where it gives `inside`. They also give its inverse.
    lower_slope = -np.expm1((lower - inside) / softness)
    upper_slope = -np.expm1((inside - upper) / softness)
    unbounded = inside + softness * (np.log(lower_slope) - np.log(upper_slope))
    slope = lower_slope * upper_slope
    # The chain rule, and the curvature of the log Jacobian.
    precision = precision * np.outer(slope, slope) + np.diag((1 - slope) / softness**2)
    return Walls(lower, upper, softness), unbounded, precision  # type: ignore[arg-type]


def _in_model_coordinates(
    setting: Setting, precision: Square, information: np.ndarray, is_unbounded: np.ndarray
) -> Setting:
    """The model's coordinates replace a parameter's, if no element of it is held or bounded."""
    target, space = setting.target, setting.target.space
    if type(target.model).sampling_coordinates is Model.sampling_coordinates:
        return setting
    steps = _DIFFERENCE * _conditional_sds(precision)
    coordinates, mapped = _mapped(target, setting.start + np.vstack([0 * steps, np.diag(steps)]))
    if coordinates is None or not is_unbounded[space.slices()[coordinates.parameter]].all():
        return setting
    mapped = np.asarray(mapped)
    if not np.isfinite(mapped).all():
        return setting
    is_replaced = space.mask([coordinates.parameter])[np.asarray(target.moving)]
    jacobian = (mapped[1:] - mapped[0]).T / steps
    start, root = setting.start.copy(), setting.root.copy()
    start[is_replaced] = mapped[0]
    sd_name = coordinates.prior_sd
    if sd_name in space.names and is_unbounded[space.slices()[sd_name]].all():
        coordinates = non_centred(
            coordinates,
            target.model,
            space,
            target.pinned,
            information,
            mapped[0],
            jacobian[:, is_replaced],
        )
        start[is_replaced] = 0
        jacobian = np.linalg.solve(coordinates.basis, jacobian)
        # The SD is now nearly independent of the rest, and known by the directions with data.
        is_sd = space.mask([sd_name])[np.asarray(target.moving)]
        precision = np.where(is_sd | is_sd[:, None], 0, precision)
        # Each such direction gives log SD an information of 2, as one normal observation would.
        informed_directions = np.sum(1 - np.asarray(coordinates.shares))
        root = _covariance_root(precision + np.diag(is_sd * (2 + 2 * informed_directions)), [])
    root[is_replaced] = jacobian @ root
    target = dataclasses.replace(target, coordinates=coordinates)
    return setting._replace(target=target, start=start, root=root)


@partial(jit, brief=True)
def _mapped(target: Target, points: Float[np.ndarray, "point moving"]) -> tuple[Any, Any]:
    """The coordinates that the model offers at the first point, and every point in them."""
    first = target.model_at(jnp.asarray(points[0]))
    coordinates = first.sampling_coordinates(target.data, target.space.names)
    if coordinates is None or coordinates.parameter not in target.space.names:
        return None, None
    mapped = jax.vmap(lambda at: coordinates.of(target.model_at(at), target.data))(points)
    return coordinates, mapped


def _inward(point: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: Any) -> np.ndarray:
    """The point, moved to lie at least `margin` inside the bounds where they leave room."""
    margin = np.minimum(margin, (upper - lower) / 4)
    return point.clip(lower + margin, upper - margin)


def _conditional_sds(precision: Square) -> Float[np.ndarray, " moving"]:
    """Each coordinate's standard error when the others are known; 1 if it has none."""
    diagonal = np.abs(np.diag(precision))
    return np.where(diagonal > 0, diagonal, 1) ** -0.5


def _covariance_root(precision: Square, labels: list[str]) -> Square:
    """A root of the inverse. Away from an inner optimum the curvature may have either sign.

    With `labels`, a flat direction is an error that names its parameters.
    """
    if not np.isfinite(precision).all():
        raise InputError("The likelihood has no finite curvature to start from. Check the data.")
    scales = _conditional_sds(precision)
    eigenvalues, eigenvectors = np.linalg.eigh(precision * np.outer(scales, scales))
    is_flat = np.abs(eigenvalues) < _FLAT
    if labels and is_flat.any():
        unidentified = np.flatnonzero((eigenvectors[:, is_flat] ** 2).sum(axis=1) > 1e-3)
        names = shortlist(labels[index] for index in unidentified)
        raise InputError(
            f"Neither the data nor a prior bounds {names}, so there is no posterior to draw from. "
            "Give a prior with --priors."
        )
    return scales[:, None] * eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _FLAT))


@jit
def _information(fitted: Fit, position: ArrayLike) -> Float[Array, "free free"]:
    objective = Objective(fitted.model, fitted.data, fitted.space)
    return objective.expand(jnp.asarray(position)).curvature


@partial(jit, brief=True)
def _prior_curvature(prior: Prior, space: FreeSpace, position: ArrayLike) -> Position:
    return jnp.diag(jax.hessian(lambda at: prior.log_density(space, at))(position))
