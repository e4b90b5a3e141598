"""A prior's density, as a pytree for compiled code, and its value in a fit's free coordinates."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhiv.parameters import SIMPLEX, Constraint, Scalar
from jaxhiv.priors.families import FAMILIES


class Density(eqx.Module):
    """A density on a parameter's own scale."""

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density of each element, or of each row if the distribution is multivariate."""

    def in_free_coordinates(
        self,
        free: Float[Array, "..."],
        constraint: Constraint,
        marked: Bool[ArrayLike, "..."] | None = None,
    ) -> Scalar:
        """log p(x) + log |dx/du| at x = constraint.from_free(u), summed over `marked` elements.

        For shares, whose free coordinates are log ratios, the Jacobian is the product of all the
        shares (Aitchison, 1986). They take one prior together, so `marked` is not read.
        """
        if constraint == SIMPLEX:
            shares = constraint.from_free(free)
            return self.log_prob(shares).sum() + jnp.log(jnp.where(shares > 0, shares, 1)).sum()
        if marked is not None:
            # The other elements may lie outside the support, and must pass no NaN to the gradient.
            free = jnp.where(marked, free, jax.lax.stop_gradient(free))
        value, slope = jax.jvp(constraint.from_free, (free,), (jnp.ones_like(free),))
        log_prob, log_jacobian = self.log_prob(value), jnp.log(slope)
        if marked is not None:
            event_axes = tuple(range(log_prob.ndim, value.ndim))
            log_prob = jnp.where(jnp.any(marked, axis=event_axes), log_prob, 0)
            log_jacobian = jnp.where(marked, log_jacobian, 0)
        return log_prob.sum() + log_jacobian.sum()


class FamilyDensity(Density):
    """One of `FAMILIES`. Its numbers are arrays, so that other numbers need no new compilation."""

    family: str = eqx.field(static=True)
    numbers: tuple[ArrayLike, ...]
    log_constant: ArrayLike

    def log_prob(self, value: ArrayLike) -> Array:
        log_kernel = FAMILIES[self.family].log_kernel
        assert log_kernel is not None
        return log_kernel(jnp, jnp.asarray(value), *self.numbers) + self.log_constant


class NumPyroDensity(Density):
    """A NumPyro distribution, taken apart into fields in order of name.

    NumPyro's own order changes from process to process, so compiled code would never be reused.
    """

    kind: Any = eqx.field(static=True)
    static_fields: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    data_fields: dict[str, Any]

    @classmethod
    def of(cls, node: Any) -> Any:
        """The distribution and those inside it taken apart. Anything else stays as it is."""
        from numpyro.distributions import Distribution

        kind = type(node)
        if getattr(kind, "tree_flatten", None) is not Distribution.tree_flatten:
            return node
        data, static = node.tree_flatten()
        static_fields = dict(zip(kind.gather_pytree_aux_fields(), static, strict=True))
        data_fields = dict(zip(kind.gather_pytree_data_fields(), map(cls.of, data), strict=True))
        return cls(
            kind,
            tuple((name, static_fields[name]) for name in sorted(static_fields)),
            {name: data_fields[name] for name in sorted(data_fields)},
        )

    def restored(self) -> Any:
        """The NumPyro distribution."""
        static_fields = dict(self.static_fields)
        static = [static_fields[name] for name in self.kind.gather_pytree_aux_fields()]
        data = [self.data_fields[name] for name in self.kind.gather_pytree_data_fields()]
        data = [part.restored() if isinstance(part, NumPyroDensity) else part for part in data]
        return self.kind.tree_unflatten(tuple(static), tuple(data))

    def log_prob(self, value: ArrayLike) -> Array:
        return self.restored().log_prob(value)


class CustomDensity(Density):
    """A NumPyro distribution that flattens itself in a way of its own, and so is kept whole."""

    distribution: Any

    def log_prob(self, value: ArrayLike) -> Array:
        return self.distribution.log_prob(value)
