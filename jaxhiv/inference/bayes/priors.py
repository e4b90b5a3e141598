"""The prior of each free coordinate of a fit.

One rule combines them. A prior that the user gives replaces the parameter's stated or default
prior. A model's structural prior, such as a smoothing penalty, always stays and multiplies. A weak
default goes to each parameter that has no prior of any kind.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.parameters import REAL, SIMPLEX, Constraint, Scalar
from jaxhiv.priors.densities import Density
from jaxhiv.priors.stated import ModelPrior, StatedPrior, suits_shape
from jaxhiv.programs import jit

Vector = Float[np.ndarray, " free"]
Mask = Bool[np.ndarray, "..."]

# On the log scale: 95% of the prior lies within a factor of 100 of its centre.
LOG_SD = 2.35
# A half-normal prior is this many times as wide as the largest plausible element.
_HEADROOM = 100.0
# Beyond this, exp overflows.
_LARGEST_LOG = 700
_STRUCTURAL = "the model's own"


class PriorTerm(eqx.Module):
    """A density of the marked elements of one parameter, on that parameter's own scale."""

    name: str = eqx.field(static=True)
    marked: Bool[ArrayLike, "..."]
    density: Density

    def log_density(self, space: FreeSpace, position: Position) -> Scalar:
        """In free coordinates, so with the Jacobian of the parameter's constraint."""
        place = space.names.index(self.name)
        free = position[space.slices()[self.name]].reshape(space.shapes[place])
        return self.density.in_free_coordinates(free, space.constraints[place], self.marked)


class Prior(eqx.Module):
    """What is added to a model's `log_prior`.

    The defaults are independent normals in the free coordinates, flat where `precision` is 0.
    `replaced` are stated priors within `log_prior`, which are taken out again for the `given` ones.
    """

    centre: Position
    precision: Position
    given: tuple[PriorTerm, ...]
    replaced: tuple[PriorTerm, ...] = ()

    def log_density(self, space: FreeSpace, position: Position) -> Scalar:
        """Up to a constant."""
        total = -jnp.sum(self.precision * (position - self.centre) ** 2) / 2
        for term in self.given:
            total += term.log_density(space, position)
        for term in self.replaced:
            total -= term.log_density(space, position)
        return total


class Choice(NamedTuple):
    """A prior, with each coordinate's bounds, crude guess, source and description."""

    prior: Prior
    lower: Vector
    upper: Vector
    guess: Vector
    sources: np.ndarray
    descriptions: np.ndarray


class _Defaults(NamedTuple):
    """A normal for each coordinate, cut to its bounds. An infinite `sd` makes it flat."""

    is_log: Mask
    centre: Vector
    sd: Vector
    lower: Vector
    upper: Vector


def choose_priors(fitted: Fit, given: Mapping[str, StatedPrior], labels: list[str]) -> Choice:
    """The user's priors where given, else the model's, else defaults that scale with the data.

    `given` is keyed by a parameter's name or its ending, or by one of `labels` for one element.
    """
    space, held = fitted.space, np.asarray(fitted.held)
    guess, in_log_prior = jax.device_get(_guess_and_cover(fitted))
    guess = np.where(np.isfinite(guess), guess, np.asarray(fitted.position))
    defaults = _defaults(fitted, guess)
    lower, upper = defaults.lower.copy(), defaults.upper.copy()

    sources = np.where(in_log_prior, "model", "default").astype(object)
    descriptions = np.array(list(map(_default_text, *defaults)), object)
    descriptions[in_log_prior] = _STRUCTURAL
    is_structural = np.array(in_log_prior)
    stated = {
        name: prior for name, prior in _stated_by(fitted.model).items() if name in space.names
    }
    for name, (prior, is_on_first_knot) in stated.items():
        where, shape = space.slices()[name], space.shapes[space.names.index(name)]
        is_structural[where] = is_on_first_knot
        texts = prior.element_texts(shape[1:] if is_on_first_knot else shape)
        for index, text in enumerate(texts, where.start):
            descriptions[index] = _with_structural(text, is_on_first_knot)

    terms, replaced = [], []
    for key, (name, marked) in _addressed(space, given, labels).items():
        prior, place, where = given[key], space.names.index(name), space.slices()[name]
        constraint, shape = space.constraints[place], space.shapes[place]
        _check_shape(key, prior, constraint, marked, fitted.model.parameters()[name].shape)
        indices = where.start + np.flatnonzero(marked)
        if held[indices].all():
            raise InputError(f"'{key}' is held fixed, so it takes no prior. Remove that prior.")
        least, most = (np.broadcast_to(end, shape)[marked] for end in _support(prior, constraint))
        lower[indices] = np.fmax(lower[indices], least)
        upper[indices] = np.fmin(upper[indices], most)
        if not (lower[indices] < upper[indices]).all():
            raise InputError(
                f"'{key}' must be {constraint.description}, but its prior allows no such value. "
                "Give another prior."
            )
        sources[indices] = "given"
        descriptions[indices] = _with_structural(prior.text, is_structural[indices].any())
        moving = marked & ~held[where].reshape(shape)
        terms.append(PriorTerm(name, moving, prior.density()))
        if name in stated:
            replaced.append(_replaced_term(key, name, stated[name], marked, moving))

    precision = np.where((sources == "default") & ~held, defaults.sd**-2.0, 0.0)
    combined = Prior(defaults.centre, precision, tuple(terms), tuple(replaced))  # type: ignore[arg-type]
    return Choice(combined, lower, upper, guess, sources, descriptions)


def _defaults(fitted: Fit, guess: Vector) -> _Defaults:
    """Log-normal if a parameter is positive, half-normal if it is 0 or more, and otherwise flat."""
    space, optimum = fitted.space, np.asarray(fitted.position)
    is_log = space.per_coordinate(lambda rule: rule.is_logarithmic or rule == SIMPLEX)
    lower, upper = space.bounds()
    lower, upper = np.where(is_log, -np.inf, lower), np.where(is_log, np.inf, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.diag(np.asarray(fitted.information)) ** -0.5
    is_informed = (errors < LOG_SD) & ~np.asarray(fitted.on_bound) & (fitted.reason is None)
    centre = np.where(is_log, np.where(is_informed, optimum, guess), 0.0)
    sd = np.where(is_log, LOG_SD, np.inf)
    for where in space.slices().values():
        if np.isfinite(lower[where]).all() and np.isinf(upper[where]).all():
            plausible = np.append(guess[where], optimum[where] + errors[where]) - lower[where][0]
            centre[where] = lower[where]
            sd[where] = _HEADROOM * (plausible[np.isfinite(plausible)].max() or 1.0)
    return _Defaults(is_log, centre, sd, lower, upper)


@partial(jit, brief=True)
def _guess_and_cover(fitted: Fit) -> tuple[Position, Bool[Array, " free"]]:
    """Where a fit would start, and the coordinates of the parameters that `log_prior` acts on."""
    model, space = fitted.model, fitted.space
    # At an irregular point no slope of that prior vanishes by coincidence.
    elsewhere = fitted.position + np.random.default_rng(0).uniform(0.1, 0.2, space.size)
    has_slope = jax.grad(lambda at: space.place(model, at).log_prior())(elsewhere) != 0
    by_parameter = [
        jnp.full(has_slope[where].shape, has_slope[where].any())
        for where in space.slices().values()
    ]
    return space.guess(model, fitted.data), jnp.concatenate(by_parameter)


def _stated_by(model: Any) -> dict[str, ModelPrior]:
    """The stated priors within the `log_prior` of a model, or of the parts of a joint model."""
    if hasattr(model, "stated_priors"):
        return model.stated_priors()
    parts = getattr(model, "parts", None)
    if not isinstance(parts, Mapping):
        return {}
    return {
        f"{part_name}.{name}": prior
        for part_name, part in parts.items()
        for name, prior in _stated_by(part).items()
    }


def _replaced_term(
    key: str, name: str, stated: ModelPrior, marked: Mask, moving: Mask
) -> PriorTerm:
    """The part of a model's stated prior that is on the elements with a given one."""
    if stated.prior.event_shape and not marked.all():
        raise InputError(f"'{key}' shares one prior with the rest of '{name}'. Replace it whole.")
    if stated.is_on_first_knot:
        moving = moving.copy()
        moving[1:] = False
    return PriorTerm(name, moving, stated.prior.density())


def _with_structural(text: str, has_structural_prior: Any) -> str:
    return f"{text}, times {_STRUCTURAL}" if has_structural_prior else text


def _default_text(is_log: bool, centre: float, sd: float, lower: float, upper: float) -> str:
    if is_log:
        return f"lognormal(median={math.exp(min(centre, _LARGEST_LOG)):.3g}, sigma={sd:g})"
    if math.isfinite(sd):
        return f"half-normal(sd={sd:.3g})"
    return f"uniform(low={lower:g}, high={upper:g})" if math.isfinite(upper - lower) else "flat"


def _addressed(
    space: FreeSpace, given: Mapping[str, Any], labels: list[str]
) -> dict[str, tuple[str, Mask]]:
    """The parameter and the elements that each key means. An element overrides its parameter."""
    key_of_coordinate = np.full(space.size, "", object)
    parameters = {key: _parameter_named(key, space, labels) for key in given if key not in labels}
    for key, name in parameters.items():
        if other := key_of_coordinate[space.slices()[name]][0]:
            raise InputError(f"'{other}' and '{key}' are the same parameter. Give it one prior.")
        key_of_coordinate[space.slices()[name]] = key
    for key in given.keys() - parameters.keys():
        index = labels.index(key)
        other = key_of_coordinate[index]
        if other and space.shapes[space.names.index(parameters[other])] == ():
            raise InputError(f"'{other}' and '{key}' are the same parameter. Give it one prior.")
        key_of_coordinate[index] = key
    addressed = {}
    for key in given:
        for (name, where), shape in zip(space.slices().items(), space.shapes, strict=True):
            marked = key_of_coordinate[where] == key
            if marked.any():
                addressed[key] = name, marked.reshape(shape)
    return addressed


def _parameter_named(key: str, space: FreeSpace, labels: list[str]) -> str:
    """The parameter whose name is the key, or ends in it."""
    if key in space.names:
        return key
    matches = [name for name in space.names if name.endswith(f".{key}")]
    if len(matches) > 1:
        raise InputError(f"The prior '{key}' could mean {shortlist(matches)}. Name one in full.")
    if not matches:
        hint = suggestion(key, dict.fromkeys([*space.names, *labels]))
        raise InputError(f"There is a prior for '{key}', but no such parameter is fitted. {hint}")
    return matches[0]


def _check_shape(
    key: str, prior: StatedPrior, constraint: Constraint, marked: Mask, shape: tuple[int, ...]
) -> None:
    if constraint == SIMPLEX and (prior.event_shape != shape[-1:] or not marked.all()):
        raise InputError(
            f"'{key}' is among {shape[-1]} shares that sum to 1. Give them one dirichlet prior "
            "with as many concentrations."
        )
    if not suits_shape(prior, shape) or (prior.is_on_simplex and constraint != SIMPLEX):
        raise InputError(f"The prior for '{key}' does not suit a parameter of shape {shape}.")


def _support(prior: StatedPrior, constraint: Constraint) -> list[np.ndarray]:
    """The two ends of the prior's support, in free coordinates."""
    if constraint == SIMPLEX:
        return [np.array(-np.inf), np.array(np.inf)]
    ends = [np.asarray(end, float) for end in prior.support()]
    # The common constraints are done in NumPy, which needs no compilation.
    if constraint.to_free is REAL.to_free:
        return ends
    if constraint.is_logarithmic:
        with np.errstate(divide="ignore"):
            return [np.log(np.maximum(end, 0)) for end in ends]
    lowest, highest = constraint.from_free(jnp.array([-np.inf, np.inf]))
    return [np.asarray(constraint.to_free(jnp.clip(end, lowest, highest))) for end in ends]
