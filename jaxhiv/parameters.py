"""Named, constrained parameters: what durations and models are made of."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.errors import InputError, suggestion

Scalar = Float[Array, ""]

# How far inside its bound a value starts that must be able to leave it.
_OFF_BOUND = 1e-4
_SHARES_TOLERANCE = 1e-6


def _unchanged(value: Array) -> Array:
    return value


@dataclasses.dataclass(frozen=True)
class Constraint:
    """Where a parameter may lie, and the free coordinates in which it is optimised.

    An open limit is removed by a transform. A closed one, on which an estimate may come to rest,
    stays as the bounds `lower` and `upper` of the free coordinates. The functions are named at
    module level, so that a constraint equals its copy after pickling.
    """

    description: str
    holds: Callable[[Any], Any]
    to_free: Callable[[Array], Array] = _unchanged
    from_free: Callable[[Array], Array] = _unchanged
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def is_logarithmic(self) -> bool:
        """Whether the free coordinate is the logarithm of the value."""
        return self.to_free is _log

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value, on the quantity's own scale."""
        if self.is_logarithmic:
            return 0.0, math.inf
        if self == SIMPLEX:
            return 0.0, 1.0
        return self.lower, self.upper

    def fold_inside(self, point: Array) -> Array:
        """Map any real number x into the bounds, reflecting smoothly at each.

            two bounds:  lower + w (1 + sin(x / w)),  with w = (upper - lower) / 2
            one bound:   lower + sqrt(1 + x^2) - 1,   or the mirror image below `upper`

        A map that only approached a bound would leave no gradient by which to return from it.
        """
        half_width = (self.upper - self.lower) / 2
        if half_width < math.inf:
            return jnp.clip(
                self.lower + half_width * (1 + jnp.sin(point / half_width)), self.lower, self.upper
            )
        if self.lower == -self.upper:  # No bounds.
            return point
        gap = point**2 / (jnp.hypot(point, 1) + 1)
        return self.lower + gap if self.lower > -math.inf else self.upper - gap

    def fold_outside(self, free: Array) -> Array:
        """An inverse of `fold_inside`. A value on a bound is first moved just inside it."""
        half_width = (self.upper - self.lower) / 2
        if self.lower == -self.upper and half_width == math.inf:
            return free
        margin = _OFF_BOUND * min(half_width, 1)
        free = jnp.where(free > self.lower, free, self.lower + margin)
        free = jnp.where(free < self.upper, free, self.upper - margin)
        if half_width < math.inf:
            return half_width * jnp.arcsin((free - self.lower) / half_width - 1)
        gap = jnp.minimum(free - self.lower, self.upper - free)
        return jnp.sqrt(gap * (gap + 2))


def _log(value: Array) -> Array:
    return jnp.log(value)


def _exp(free: Array) -> Array:
    return jnp.exp(free)


def _log_ratios(shares: Float[Array, "... share"]) -> Float[Array, "... share-1"]:
    """The additive log-ratio transform, log(share_k / share_0)."""
    return jnp.log(shares[..., 1:]) - jnp.log(shares[..., :1])


def _shares(log_ratios: Float[Array, "... share-1"]) -> Float[Array, "... share"]:
    first = jnp.zeros((*log_ratios.shape[:-1], 1))
    return jax.nn.softmax(jnp.concatenate([first, log_ratios], axis=-1))


def _is_finite(value: Any) -> Any:
    return abs(value) < math.inf


def _is_positive(value: Any) -> Any:
    return value > 0


def _is_non_negative(value: Any) -> Any:
    return value >= 0


def _is_probability(value: Any) -> Any:
    return (value >= 0) & (value <= 1)


def _are_shares(value: Any) -> Any:
    return (value >= 0) & (abs(value.sum(axis=-1, keepdims=True) - 1) < _SHARES_TOLERANCE)


REAL = Constraint("a finite number", _is_finite)
POSITIVE = Constraint("above 0", _is_positive, _log, _exp)
NON_NEGATIVE = Constraint("0 or more", _is_non_negative, lower=0.0)
# For rates that may be given as 0 but are estimated on the log scale.
RATE = Constraint("0 or more", _is_non_negative, _log, _exp)
PROBABILITY = Constraint("between 0 and 1", _is_probability, lower=0.0, upper=1.0)
SIMPLEX = Constraint("shares of 0 or more that sum to 1", _are_shares, _log_ratios, _shares)


def parameter(constraint: Constraint = REAL, *, axes: tuple[str, ...] = (), **options: Any) -> Any:
    """Declare a field as a parameter. `axes` names its trailing dimensions; None means absent."""
    metadata = {"constraint": constraint, "axes": axes}
    return eqx.field(converter=_floats_or_none, metadata=metadata, **options)


def _floats_or_none(value: Any) -> Array | None:
    return None if value is None else as_floats(value)


def as_floats(value: Any) -> Array:
    """Numbers in any form as an array of JAX's default float type."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype=float)
    # Going through NumPy avoids compiling a conversion for every new shape.
    return jax.device_put(np.array(value, dtype=jnp.result_type(float)))


class Declaration(NamedTuple):
    """One parameter of a module. `route` holds the attributes and keys that lead to it."""

    value: Array
    constraint: Constraint
    axes: tuple[str, ...]
    route: tuple[str | int, ...]


class Parametrised(eqx.Module):
    """A module whose parameters, and those of the modules inside it, have dotted names."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "constraint" in field.metadata:
                name = f"{type(self).__name__}: {field.name}"
                check_value(name, getattr(self, field.name), field.metadata["constraint"])

    def declarations(self) -> dict[str, Declaration]:
        """Every parameter with its constraint and axes, by name."""
        declared: dict[str, Declaration] = {}
        for field in dataclasses.fields(self):
            if field.metadata.get("static"):
                continue
            value = getattr(self, field.name)
            route = (field.name,)
            if "constraint" not in field.metadata:
                declared.update(_inner_declarations(value, route))
            elif value is not None:
                constraint, axes = field.metadata["constraint"], field.metadata["axes"]
                declared[field.name] = Declaration(value, constraint, axes, route)
        return declared

    def parameters(self) -> dict[str, Array]:
        """Every parameter's value, by names such as "incubation.shape"."""
        return {name: declared.value for name, declared in self.declarations().items()}

    def replace(self, values: Mapping[str, ArrayLike]) -> Self:
        """A copy with the named parameters changed; each value is broadcast to the old shape."""
        declared = self.declarations()
        replacements = []
        for name, value in values.items():
            check_name(name, declared)
            new_value = as_floats(value)
            shape = declared[name].value.shape
            try:
                if new_value.shape != shape:
                    new_value = jnp.broadcast_to(new_value, shape)
            except (ValueError, TypeError):
                raise InputError(
                    f"'{name}' has shape {shape}, not {new_value.shape}. Give a value of that "
                    "shape."
                ) from None
            check_value(name, new_value, declared[name].constraint)
            replacements.append(new_value)
        routes = [declared[name].route for name in values]
        return eqx.tree_at(
            lambda root: [_follow(root, route) for route in routes], self, replacements
        )

    def free_parameters(self) -> tuple[str, ...]:
        """The parameters that a fit estimates unless told otherwise."""
        return tuple(self.parameters())

    def unconstrained(self, names: Iterable[str] | None = None) -> dict[str, Array]:
        """The named parameters, by default the free ones, as numbers that may take any value.

        They are logarithms of positive values and log ratios of shares. At a closed bound, such as
        0 for `NON_NEGATIVE`, they turn back. A value on one is moved in by 1e-4, to let it leave.
        """
        declared = self.declarations()
        points = {}
        for name in names or self.free_parameters():
            declaration = declared[check_name(name, declared)]
            constraint = declaration.constraint
            points[name] = constraint.fold_outside(constraint.to_free(declaration.value))
        return points

    def from_unconstrained(self, values: Mapping[str, ArrayLike]) -> Self:
        """The inverse of `unconstrained`: a copy whose parameters are all within their ranges."""
        declared = self.declarations()
        constrained = {}
        for name, point in values.items():
            constraint = declared[check_name(name, declared)].constraint
            constrained[name] = constraint.from_free(constraint.fold_inside(as_floats(point)))
        return self.replace(constrained)


def check_name(name: str, declared: Mapping[str, Declaration]) -> str:
    """The name, if it is that of a parameter."""
    if name not in declared:
        raise InputError(f"There is no parameter '{name}'. {suggestion(name, declared)}")
    return name


def check_value(name: str, value: Array | None, constraint: Constraint) -> None:
    """Refuse a value outside its constraint. Traced values cannot be inspected, and pass."""
    if value is None or isinstance(value, jax.core.Tracer):
        return
    numbers = np.asarray(value)
    wrong = ~(np.isfinite(numbers) & constraint.holds(numbers))
    if wrong.any():
        raise InputError(f"{name} must be {constraint.description}, not {numbers[wrong][0]:g}.")


def _inner_declarations(
    node: Any, route: tuple[str | int, ...]
) -> Iterator[tuple[str, Declaration]]:
    if isinstance(node, Parametrised):
        prefix = ".".join(map(str, route))
        for name, declared in node.declarations().items():
            yield f"{prefix}.{name}", declared._replace(route=(*route, *declared.route))
    elif isinstance(node, tuple | list | dict):
        items = node.items() if isinstance(node, dict) else enumerate(node)
        for key, item in items:
            yield from _inner_declarations(item, (*route, key))


def _follow(node: Any, route: tuple[str | int, ...]) -> Any:
    for key in route:
        node = getattr(node, str(key)) if isinstance(node, eqx.Module) else node[key]
    return node
