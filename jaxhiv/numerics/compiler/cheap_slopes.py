"""Operations of a time step, with derivatives that cost less than autodiff's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def reciprocal(value: Array) -> Array:
    """1 / value. Its derivative reuses the result, where autodiff would divide twice more."""
    return 1 / value


reciprocal.defjvps(lambda tangent, result, value: -tangent * (result * result))


@jax.custom_jvp
def without_rounding_below_zero(value: Array) -> Array:
    """A value that is 0 or more but for rounding, as 0 or more. Its derivative is 1."""
    return jnp.where(value < 0, 0.0, value)


without_rounding_below_zero.defjvps(lambda tangent, result, value: tangent)


@jax.custom_jvp
def capped(value: Array, cap: Array) -> Array:
    """The smaller of the two. Its derivative keeps a mask of floats, which vectorises."""
    return jnp.where(value > cap, cap, value)


@capped.defjvp
def _capped_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, cap = primals
    value_tangent, cap_tangent = tangents
    is_capped = jnp.where(value > cap, jnp.ones_like(value), 0.0)
    return capped(value, cap), value_tangent + is_capped * (cap_tangent - value_tangent)
