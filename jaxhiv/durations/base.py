"""The interface that every waiting time shares."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhiv.numerics.compiler.fusion import stored
from jaxhiv.numerics.quadrature import tanh_sinh
from jaxhiv.numerics.roots import increasing_root
from jaxhiv.numerics.special import LOG_HALF, Tails, Values, bounded_exp, log_diff_exp
from jaxhiv.parameters import POSITIVE, Parametrised, Scalar, check_value
from jaxhiv.programs import is_keeping, jit

# Its exponential underflows to 0 as that of -inf does, but differences stay finite.
_LOG_SURVIVAL_FLOOR = -1e3
_MOMENT_NODES = 81


def compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    """Run a method as one compiled function, with its arrays and parameters in one precision."""

    @functools.wraps(method)
    def run(self: Any, *arrays: Any, **named: Any) -> Any:
        arguments = (self, arrays, named)
        dtype = jnp.result_type(*jax.tree.leaves(arguments), float)
        self, arrays, named = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), arguments)
        return method(self, *arrays, **named)

    plain_jit, stored_jit = jax.jit(run), jit(run)

    @functools.wraps(method)
    def call(self: Any, *values: Any, **named: Any) -> Any:
        arrays = [_array(value) for value in values]
        named = {key: _array(value) for key, value in named.items()}
        # A command stores the programs of `jit`, which compiles anew for each Python number.
        can_be_stored = is_keeping() and all(
            map(eqx.is_array, jax.tree.leaves((self, arrays, named)))
        )
        function = stored_jit if can_be_stored else plain_jit
        return function(self, *arrays, **named)

    return call


def _array(value: Any) -> Any:
    if isinstance(value, jax.Array | int | float):
        return value
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value)


class Duration(Parametrised):
    """The distribution of a waiting time T. Methods act on each element of times of any shape.

    An event that may never happen has T = inf with that probability, so `cdf(inf)` is always 1
    and the interval (t, inf] always means "not by t".

    A new family gives `_log_tails`, `_log_density` and `rescaled`. The first two see only finite
    times inside the support. Everything else has a numerical default.
    """

    # Whether `_log_tails` and `_log_density` also hold at the very start of the support.
    _holds_at_start: ClassVar[bool] = False

    @abc.abstractmethod
    def _log_tails(self, t: Values) -> Tails:
        """log P(T <= t) and log P(T > t)."""

    @abc.abstractmethod
    def _log_density(self, t: Values) -> Values: ...

    @abc.abstractmethod
    def rescaled(self, factor: ArrayLike) -> Self:
        """The same family with all times multiplied by `factor`: 12 turns years into months."""

    @compiled
    def log_tails(self, t: ArrayLike) -> Tails:
        """`log_cdf` and `log_survival` together, for the price of one."""
        before, never, inside = self._locate(t)
        log_cdf, log_survival = self._log_tails(inside)
        return (
            jnp.where(before, -jnp.inf, jnp.where(never, 0, log_cdf)),
            jnp.where(before, 0, jnp.where(never, -jnp.inf, log_survival)),
        )

    @compiled
    def log_cdf(self, t: ArrayLike) -> Values:
        """log P(T <= t)."""
        return self.log_tails(t)[0]

    @compiled
    def log_survival(self, t: ArrayLike) -> Values:
        """log P(T > t)."""
        return self.log_tails(t)[1]

    @compiled
    def cdf(self, t: ArrayLike) -> Values:
        """P(T <= t)."""
        return 0 - jnp.expm1(self.log_survival(t))

    @compiled
    def survival(self, t: ArrayLike) -> Values:
        """P(T > t)."""
        return jnp.exp(self.log_survival(t))

    @compiled
    def log_density(self, t: ArrayLike) -> Values:
        """The log of `density`."""
        return self._extend(self._log_density, t)

    @compiled
    def density(self, t: ArrayLike) -> Values:
        """The density. At 0 it is the limit from above, or 0 where that limit is infinite."""
        return jnp.exp(self.log_density(t))

    @compiled
    def hazard(self, t: ArrayLike) -> Values:
        """density / survival, and 0 before the start and at infinity."""
        return bounded_exp(self._extend(self._log_hazard, t))

    @compiled
    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Values:
        """log P(lower < T <= upper), and -inf where the interval is empty."""
        log_cdfs, log_survivals = jax.vmap(self.log_tails)(
            jnp.stack(jnp.broadcast_arrays(lower, upper))
        )
        # F(upper) - F(lower), or S(lower) - S(upper): the nearer tail avoids cancellation.
        in_lower_tail = log_cdfs[1] < LOG_HALF
        larger, smaller = jnp.where(in_lower_tail, log_cdfs[::-1], log_survivals)
        return jnp.where(jnp.less_equal(upper, lower), -jnp.inf, log_diff_exp(larger, smaller))

    @compiled
    def quantile(self, p: ArrayLike) -> Values:
        """The time by which a share p has had the event: inf if never, NaN outside [0, 1]."""
        p = jnp.asarray(p)
        inside = (p > 0) & (p < 1)
        ends = jnp.where(p == 0, self._start(), jnp.where(p == 1, jnp.inf, jnp.nan))
        return jnp.where(inside, self._quantile(jnp.where(inside, p, 0.5)), ends)

    @compiled
    def mean(self) -> Scalar:
        """The mean, which may be inf. The median is `quantile(0.5)`."""
        return self._moments()[0]

    @compiled
    def variance(self) -> Scalar:
        """The variance, which may be inf."""
        return self._moments()[1]

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Values:
        """Independent random waiting times."""
        return _sample(self, key, (shape,) if isinstance(shape, int) else tuple(shape))

    def discretise(self, step: ArrayLike, count: int) -> Float[Array, " count"]:
        """P(k step < T <= (k + 1) step) for k below `count`. The first holds any mass below 0."""
        check_value("The step", _array(step), POSITIVE)
        return self._between(step, np.arange(count + 1, dtype=self._dtype()))

    @compiled
    def _between(self, step: Scalar, multiples: Values) -> Values:
        """S(t_k) (1 - S(t_(k+1)) / S(t_k)), for the survival S at t_k = `step * multiples[k]`."""
        # Sweeps spend much of their time here, so it avoids the logarithms of `log_diff_exp`.
        log_survival = self.log_survival(step * jnp.maximum(multiples, 1))
        log_survival = jnp.maximum(log_survival, _LOG_SURVIVAL_FLOOR)
        # `where` vectorises, and padding with the first 0 would not.
        log_survival = stored(jnp.where(multiples > 0, log_survival, 0))
        log_ratios = jnp.minimum(jnp.diff(log_survival), 0)
        return jnp.exp(log_survival[:-1]) * (0 - jnp.expm1(log_ratios))

    def _dtype(self) -> np.dtype:
        return jnp.result_type(*jax.tree.leaves(self), float)

    def _start(self) -> Scalar | float:
        """The least possible time: a number where it is 0 or -inf whatever the parameters."""
        return 0.0

    def _jumps(self) -> tuple[float, ...]:
        """The times at which the density jumps, where quadrature must begin a new panel."""
        return ()

    def _log_density_at_start(self) -> Scalar | float:
        return -math.inf

    def _log_hazard(self, t: Values) -> Values:
        log_survival = self._log_tails(t)[1]
        return self._log_density(t) - jnp.where(log_survival == -jnp.inf, 0, log_survival)

    def _quantile(self, p: Values) -> Values:
        """Solve log F(t) = log p, or above the median log S(t) = log(1 - p)."""
        in_lower_tail = p < 0.5
        target = jnp.where(in_lower_tail, jnp.log(p), -jnp.log1p(-p))

        def excess(t: Values) -> Values:
            log_cdf, log_survival = self.log_tails(t)
            return jnp.where(in_lower_tail, log_cdf, -log_survival) - target

        return increasing_root(excess, p)

    def _moments(self) -> tuple[Scalar, Scalar]:
        """Mean and variance, by default from E g(T) = integral of g(quantile(p)) over (0, 1).

        The tanh-sinh rule that is used for it suits light tails.
        """
        shares, weights = (part.astype(self._dtype()) for part in tanh_sinh(_MOMENT_NODES))
        times = self._quantile(jnp.minimum(shares, 1 - jnp.finfo(shares.dtype).epsneg))
        may_never_happen = jnp.isinf(times).any()
        times = jnp.where(may_never_happen, 0, times)
        mean = (weights * times).sum()
        return infinite_where(may_never_happen, mean, (weights * (times - mean) ** 2).sum())

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        dtype = self._dtype()
        return self._quantile(jax.random.uniform(key, shape, dtype, jnp.finfo(dtype).epsneg))

    def _locate(self, t: ArrayLike) -> tuple[Array, Array, Values]:
        """Which times lie before the support, which are inf, and a harmless stand-in for both."""
        t = jnp.asarray(t)
        start = self._start()
        before_start = t < start if self._holds_at_start else t <= start
        before = before_start | (t == -jnp.inf)
        never = t == jnp.inf
        return before, never, jnp.where(before | never, 1, t)

    def _extend(self, log_rate: Callable[[Values], Values], t: ArrayLike) -> Values:
        """Evaluate a log density or log hazard at any time, inside the support or not."""
        before, never, inside = self._locate(t)
        outside = jnp.where(t == self._start(), self._log_density_at_start(), -jnp.inf)
        return jnp.where(before | never, outside, log_rate(inside))


def infinite_where(
    may_never_happen: Array, mean: Scalar, variance: Scalar
) -> tuple[Scalar, Scalar]:
    """The moments, or inf for both where the event may never happen."""
    return jnp.where(may_never_happen, jnp.inf, mean), jnp.where(
        may_never_happen, jnp.inf, variance
    )


@functools.partial(jax.jit, static_argnames="shape")
def _sample(duration: Duration, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
    return duration._sample(key, shape)
