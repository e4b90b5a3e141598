"""Elementary functions whose values and derivatives survive zero, infinity and the far tails."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Values = Float[Array, "..."]
Tails = tuple[Values, Values]
"""The logs of a lower and an upper tail probability."""

LOG_HALF = math.log(0.5)


def safe_log(x: Values) -> Values:
    """log(x), and -inf with zero derivatives where x is 0 or too small to divide by."""
    limits = jnp.finfo(x.dtype)
    vanishes = x < limits.tiny / limits.eps
    x = jnp.where(vanishes, 1, x)
    # Differentiating at 1 keeps 1 / x**2, which overflows, out of second derivatives.
    size = jax.lax.stop_gradient(x)
    ratio = 1 + (x - size) * (1 / size)
    return jnp.where(vanishes, -jnp.inf, jnp.log(size) + jnp.log(ratio))


def bounded_exp(x: Values) -> Values:
    """exp(x) up to 1e123 (float32: 1e15), then rising slowly so that its square stays finite."""
    limit = 0.4 * math.log(jnp.finfo(x.dtype).max)
    return jnp.exp(jnp.minimum(x, limit)) * (1 + jnp.clip(x - limit, 0, 1e3))


def log1mexp(x: Values) -> Values:
    """log(1 - exp(x)), accurate at both ends, and -inf for x >= 0."""
    near_zero = x > LOG_HALF
    near = safe_log(-jnp.expm1(jnp.where(near_zero, x, -1)))
    far = jnp.log1p(-jnp.exp(jnp.where(near_zero, -1, x)))
    return jnp.where(near_zero, near, far)


def log_diff_exp(larger: Values, smaller: Values) -> Values:
    """log(exp(larger) - exp(smaller)), and -inf where the difference is not positive."""
    empty = smaller >= larger
    gap = jnp.where(empty, -1, smaller - larger)
    return jnp.where(empty, -jnp.inf, larger + log1mexp(gap))


def log_sum_exp(logs: Values, weights: Values | None = None, *, axis: int = -1) -> Values:
    """log(sum(weights * exp(logs))) for weights >= 0; every term may be zero."""
    present = logs if weights is None else jnp.where(weights > 0, logs, -jnp.inf)
    peak = jnp.max(jax.lax.stop_gradient(present), axis=axis, keepdims=True)
    empty = peak == -jnp.inf
    peak = jnp.where(empty, 0, peak)
    terms = jnp.exp(logs - peak) if weights is None else weights * bounded_exp(logs - peak)
    total = jnp.where(empty, 1, terms.sum(axis=axis, keepdims=True))
    return jnp.where(empty, -jnp.inf, peak + jnp.log(total)).squeeze(axis)


def exprel(x: Values) -> Values:
    """(exp(x) - 1) / x, smooth through 0, and bounded as `bounded_exp` is."""
    small = jnp.abs(x) < 0.5
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    terms = jnp.array([1 / math.factorial(k) for k in range(16, 0, -1)], x.dtype)
    return jnp.where(small, jnp.polyval(terms, near), (bounded_exp(far) - 1) / far)


def log1prel(x: Values) -> Values:
    """log(1 + x) / x for x > -1, smooth through 0."""
    small = jnp.abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    terms = jnp.array([1 / k for k in range(16, 0, -1)], x.dtype)
    return jnp.where(small, jnp.polyval(terms, -near), jnp.log1p(far) / far)


def log_exponential_tails(log_x: Values) -> Tails:
    """log(1 - exp(-x)) and -x, given log(x); right even where x underflows."""
    x = bounded_exp(log_x)
    # Below this, log(x) - x / 2 is exact to rounding.
    small = log_x < -18
    return jnp.where(small, log_x - x / 2, log1mexp(-jnp.where(small, 1, x))), -x


def consistent_tails(log_lower: Values, log_upper: Values) -> Tails:
    """Recompute the larger tail from the smaller, which is the one known to full precision."""
    lower_is_smaller = log_lower < log_upper
    smaller = jnp.where(lower_is_smaller, log_lower, log_upper)
    return both_tails(smaller, lower_is_smaller)


def both_tails(log_tail: Values, is_lower: Array) -> Tails:
    """The lower and the upper tail, from whichever one of them is given."""
    other = log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def log_normal_tails(z: Values) -> Tails:
    """log P(Z <= z) and log P(Z > z) for a standard normal Z."""
    # The derivatives of JAX's log_ndtr cancel far out, so the asymptotic series is written here.
    is_lower = z < 0
    distance = jnp.where(is_lower, -z, z)
    is_far = distance > (25 if z.dtype == jnp.float64 else 7)
    near_distance, far_distance = jnp.where(is_far, 0, distance), jnp.where(is_far, distance, 25)
    # Mills's ratio is (1 - 1 / z**2 + 3 / z**4 - 15 / z**6 + ...) / z.
    terms = jnp.array([135135, 10395, 945, 105, 15, 3, 1, 1], z.dtype)
    series = jnp.polyval(terms, -((1 / far_distance) ** 2))
    asymptotic = jnp.log(series / far_distance) - (far_distance**2 + math.log(2 * math.pi)) / 2
    direct = safe_log(jax.lax.erfc(near_distance / math.sqrt(2)) / 2)
    return both_tails(jnp.where(is_far, asymptotic, direct), is_lower)


def log1p_ratio(x: Values) -> Values:
    """log(1 + x) / x, for x of 0 or more, and smooth at 0."""
    small = x < 1e-3
    safe = jnp.where(small, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return jnp.where(small, series, jnp.log1p(safe) / safe)
