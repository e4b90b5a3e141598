"""The priors of a fit's free coordinates: the user's, the model's own, and weak defaults."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.parameters import SIMPLEX, Constraint, Scalar
from jaxhiv.programs import jit

Vector = Float[np.ndarray, " free"]

# On the log scale: 95% of the prior lies within a factor of 100 of its centre.
LOG_SD = 2.35
# A half-normal prior is this many times as wide as the largest plausible element.
_HEADROOM = 100.0


class _Ordered(eqx.Module):
    """A NumPyro distribution with its fields in order of name.

    NumPyro's own order changes from process to process, so compiled code would never be reused.
    """

    kind: type = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    fields: dict[str, Any]


def _ordered(node: Any) -> Any:
    kind = type(node)
    if getattr(kind, "tree_flatten", None) is not Distribution.tree_flatten:
        return node
    fields, settings = node.tree_flatten()
    named = dict(zip(kind.gather_pytree_aux_fields(), settings, strict=True))
    own = dict(zip(kind.gather_pytree_data_fields(), map(_ordered, fields), strict=True))
    return _Ordered(kind, tuple((name, named[name]) for name in sorted(named)), own)


def _restored(node: Any) -> Any:
    if not isinstance(node, _Ordered):
        return node
    kind: Any = node.kind
    return kind.tree_unflatten(
        tuple(map(dict(node.settings).get, kind.gather_pytree_aux_fields())),
        tuple(_restored(node.fields[name]) for name in kind.gather_pytree_data_fields()),
    )


class GivenPrior(eqx.Module):
    """A user's prior on the marked elements of one parameter, on that parameter's own scale."""

    name: str = eqx.field(static=True)
    marked: Bool[Array, "..."]
    ordered: Any = eqx.field(converter=_ordered)

    @property
    def distribution(self) -> Distribution:
        return _restored(self.ordered)

    def log_density(self, free: Float[Array, "..."], rule: Constraint) -> Scalar:
        """In free coordinates, so with the Jacobian of `rule`."""
        if rule == SIMPLEX:
            shares = rule.from_free(free)
            stretch = jnp.log(jnp.where(shares > 0, shares, 1)).sum()
            return self.distribution.log_prob(shares).sum() + stretch
        # The other elements may lie outside the support, and must pass no NaN to the gradient.
        free = jnp.where(self.marked, free, jax.lax.stop_gradient(free))
        value, slope = jax.jvp(rule.from_free, (free,), (jnp.ones_like(free),))
        logs = self.distribution.log_prob(value)
        if not self.distribution.event_shape:
            logs = jnp.where(self.marked, logs, 0)
        return logs.sum() + jnp.where(self.marked, jnp.log(slope), 0).sum()


class Prior(eqx.Module):
    """Independent normal defaults in the free coordinates, flat where `precision` is 0."""

    centre: Position
    precision: Position
    given: tuple[GivenPrior, ...]

    def log_density(self, space: FreeSpace, position: Position) -> Scalar:
        """Up to a constant, and without the model's own `log_prior`."""
        total = -jnp.sum(self.precision * (position - self.centre) ** 2) / 2
        for term in self.given:
            place = space.names.index(term.name)
            free = position[space.slices()[term.name]].reshape(space.shapes[place])
            total += term.log_density(free, space.constraints[place])
        return total


class Choice(NamedTuple):
    """A prior, with each coordinate's bounds, crude guess, source and description."""

    prior: Prior
    lower: Vector
    upper: Vector
    guess: Vector
    sources: np.ndarray
    descriptions: np.ndarray


def choose_priors(fitted: Fit, given: Mapping[str, Any], labels: list[str]) -> Choice:
    """The user's priors where given, else the model's own, else defaults that scale with the data.

    `given` is keyed by a parameter's name or its ending, or by one of `labels` for one element.
    """
    space, optimum = fitted.space, np.asarray(fitted.position)
    guess, covered = jax.device_get(_guess_and_cover(fitted))
    guess = np.where(np.isfinite(guess), guess, optimum)
    logs = space.per_coordinate(lambda rule: rule.is_logarithmic or rule == SIMPLEX)
    lower, upper = space.bounds()
    lower, upper = np.where(logs, -np.inf, lower), np.where(logs, np.inf, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.diag(np.asarray(fitted.information)) ** -0.5
    informed = (errors < LOG_SD) & ~np.asarray(fitted.on_bound) & (fitted.reason is None)
    centre = np.where(logs, np.where(informed, optimum, guess), 0.0)
    spread = np.where(logs, LOG_SD, np.inf)
    for where in space.slices().values():
        if np.isfinite(lower[where]).all() and np.isinf(upper[where]).all():
            reach = np.append(guess[where], optimum[where] + errors[where]) - lower[where][0]
            centre[where] = lower[where]
            spread[where] = _HEADROOM * (reach[np.isfinite(reach)].max() or 1.0)
    sources = np.where(covered, "model", "default").astype(object)
    descriptions = np.array(list(map(_default_text, logs, centre, spread, lower, upper)), object)
    descriptions[covered] = "the model's own"

    terms = []
    for key, (name, marked) in _addressed(space, given, labels).items():
        place, where = space.names.index(name), space.slices()[name]
        rule, shape = space.constraints[place], space.shapes[place]
        distribution = given[key].distribution
        _check_shape(key, distribution, rule, marked, fitted.model.parameters()[name].shape)
        mine = where.start + np.flatnonzero(marked)
        if np.asarray(fitted.held)[mine].all():
            raise InputError(f"'{key}' is held fixed, so it takes no prior. Remove that prior.")
        least, most = (np.broadcast_to(end, shape)[marked] for end in _support(distribution, rule))
        lower[mine], upper[mine] = np.fmax(lower[mine], least), np.fmin(upper[mine], most)
        if not (lower[mine] < upper[mine]).all():
            raise InputError(
                f"'{key}' must be {rule.description}, but its prior allows no such value. "
                "Give another prior."
            )
        sources[mine] = "given"
        descriptions[mine] = given[key].text + ", times the model's own" * bool(covered[mine].any())
        moving = marked & ~np.asarray(fitted.held)[where].reshape(shape)
        terms.append(GivenPrior(name, moving, distribution))  # type: ignore[arg-type]
    precision = np.where((sources == "default") & ~np.asarray(fitted.held), spread**-2.0, 0.0)
    prior = Prior(centre, precision, tuple(terms))  # type: ignore[arg-type]
    return Choice(prior, lower, upper, guess, sources, descriptions)


@partial(jit, brief=True)
def _guess_and_cover(fitted: Fit) -> tuple[Position, Bool[Array, " free"]]:
    """Where a fit would start, and the coordinates that the model's own prior acts on."""
    model, space = fitted.model, fitted.space
    # At an irregular point no slope of that prior vanishes by coincidence.
    elsewhere = fitted.position + np.random.default_rng(0).uniform(0.1, 0.2, space.size)
    acts = jax.grad(lambda at: space.place(model, at).log_prior())(elsewhere) != 0
    whole = [jnp.full(acts[where].shape, acts[where].any()) for where in space.slices().values()]
    return space.guess(model, fitted.data), jnp.concatenate(whole)


def _default_text(log: bool, centre: float, spread: float, lower: float, upper: float) -> str:
    if log:
        return f"lognormal(median={math.exp(min(centre, 700)):.3g}, sigma={spread:g})"
    if math.isfinite(spread):
        return f"half-normal(sd={spread:.3g})"
    return f"uniform(low={lower:g}, high={upper:g})" if math.isfinite(upper - lower) else "flat"


def _addressed(
    space: FreeSpace, given: Mapping[str, Any], labels: list[str]
) -> dict[str, tuple[str, Bool[np.ndarray, "..."]]]:
    """The parameter and the elements that each key means. An element overrides its parameter."""
    owners = np.full(space.size, "", object)
    wholes = {key: _parameter_named(key, space, labels) for key in given if key not in labels}
    for key, name in wholes.items():
        if other := owners[space.slices()[name]][0]:
            raise InputError(f"'{other}' and '{key}' are the same parameter. Give it one prior.")
        owners[space.slices()[name]] = key
    for key in given.keys() - wholes.keys():
        place = labels.index(key)
        if (other := owners[place]) and space.shapes[space.names.index(wholes[other])] == ():
            raise InputError(f"'{other}' and '{key}' are the same parameter. Give it one prior.")
        owners[place] = key
    return {
        key: (name, (owners[where] == key).reshape(shape))
        for key in given
        for (name, where), shape in zip(space.slices().items(), space.shapes, strict=True)
        if (owners[where] == key).any()
    }


def _parameter_named(key: str, space: FreeSpace, labels: list[str]) -> str:
    matches = [key] if key in space.names else [n for n in space.names if n.endswith(f".{key}")]
    if len(matches) > 1:
        raise InputError(f"The prior '{key}' could mean {shortlist(matches)}. Name one in full.")
    if not matches:
        hint = suggestion(key, dict.fromkeys([*space.names, *labels]))
        raise InputError(f"There is a prior for '{key}', but no such parameter is fitted. {hint}")
    return matches[0]


def _check_shape(
    key: str, distribution: Distribution, rule: Constraint, marked: np.ndarray, shape: tuple
) -> None:
    if rule == SIMPLEX and (distribution.event_shape != shape[-1:] or not marked.all()):
        raise InputError(
            f"'{key}' is among {shape[-1]} shares that sum to 1. Give them one dirichlet prior "
            "with as many concentrations."
        )
    own = distribution.shape()
    on_simplex = type(distribution.support).__name__ == "_Simplex"
    if own != shape[len(shape) - len(own) :] or (on_simplex and rule != SIMPLEX):
        raise InputError(f"The prior for '{key}' does not suit a parameter of shape {shape}.")


def _support(distribution: Distribution, rule: Constraint) -> list[np.ndarray]:
    """The ends of the distribution's support in free coordinates; NaN if outside of them."""
    support = getattr(distribution.support, "base_constraint", distribution.support)
    ends = [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)]
    if not rule.is_logarithmic:
        return [np.asarray(end, float) for end in ends]
    with np.errstate(divide="ignore"):
        return [np.log(np.maximum(np.asarray(end, float), 0)) for end in ends]
