"""Tails, defective durations, stages and what is refused."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.linalg import expm

from jaxhiv.durations import (
    Exponential,
    Gamma,
    Gompertz,
    Gumbel,
    LogLogistic,
    LogNormal,
    Mixture,
    MultiState,
    PiecewiseHazard,
    Shifted,
    Staged,
    Weibull,
)
from jaxhiv.errors import InputError

pytestmark = pytest.mark.slow

CHAIN = np.array([[-0.3, 0.2, 0, 0.1], [0.2, -0.6, 0.3, 0.1], [0, 0.1, -0.5, 0.4], [0, 0, 0, 0]])


def test_far_tail_interval_of_a_gamma():
    value, slope = jax.jit(jax.value_and_grad(lambda d: d.log_interval(30, 40)))(Gamma(2, 1))
    assert_allclose(value, -26.56607, atol=5e-6)
    tail = 31 * math.exp(-30) - 41 * math.exp(-40)
    assert_allclose(slope.rate, (1600 * math.exp(-40) - 900 * math.exp(-30)) / tail)
    assert np.isfinite(slope.shape)


def test_intervals_in_either_tail_open_and_empty():
    lower = np.array([0, 1e20, -1, 2, 2, 3, np.inf, -2])
    upper = np.array([1e-20, 2e20, np.inf, np.inf, 2, 2, np.inf, -1])
    far = stats.norm.logsf(20 * math.log(10))
    expected = [far, far, 0, stats.norm.logsf(math.log(2)), *[-np.inf] * 4]
    assert_allclose(LogNormal(1, 1).log_interval(lower, upper), expected, rtol=1e-12)
    slope = jax.jit(jax.grad(lambda d: d.log_interval(lower, upper).sum()))(LogNormal(1, 1))
    assert np.isfinite(jax.tree.leaves(slope)).all()


def test_values_at_the_ends():
    times, duration = [-1, 0, np.inf, np.nan], Weibull(1, 2)
    assert_array_equal(duration.cdf(times), [0, 0, 1, np.nan])
    assert_array_equal(duration.survival(times), [1, 1, 0, np.nan])
    assert_allclose(duration.density(times), [0, 0.5, 0, np.nan])
    assert_allclose(duration.hazard(times), [0, 0.5, 0, np.nan])
    assert_array_equal(Shifted(duration, 3).quantile([0, 1, 2]), [3, np.inf, np.nan])


def test_quantile_has_implicit_second_derivatives():
    def exact(shape):
        return stats.gamma.ppf(0.3, shape)

    slope = jax.grad(lambda shape: Gamma(shape, 1).quantile(0.3))
    first, second = jax.jit(lambda shape: jax.jvp(slope, (shape,), (1.0,)))(2.5)
    assert_allclose(first, (exact(2.5001) - exact(2.4999)) / 2e-4, rtol=1e-7)
    assert_allclose(second, (exact(2.501) - 2 * exact(2.5) + exact(2.499)) / 1e-6, rtol=1e-5)


def test_discretise_keeps_mass_below_zero_in_the_first_step():
    expected = np.diff(stats.gumbel_r.cdf(0.5 * np.arange(1, 9), 1, 2), prepend=0)
    assert_allclose(Gumbel(1, 2).discretise(0.5, 8), expected)


@pytest.mark.parametrize("growth", [0, 1e-12, -1e-12])
def test_gompertz_without_growth_is_exponential(growth):
    assert_allclose(Gompertz(0.5, growth).log_survival(3.0), -1.5)
    assert_allclose(Gompertz(0.5, growth).quantile(0.5), 2 * math.log(2))
    assert_allclose(jax.grad(Gompertz.log_survival)(Gompertz(0.5, growth), 3.0).growth, -2.25)


def test_events_that_may_never_happen():
    assert_allclose(Gompertz(0.5, -1).log_survival(1e9), -0.5)
    for duration in (Gompertz(0.5, -1), PiecewiseHazard([0.5, 0]), MultiState.time_to(CHAIN, 2)):
        assert duration.mean() == duration.quantile(0.9) == np.inf
    assert LogLogistic(1, 2).mean() == LogLogistic(2, 2).variance() == np.inf


def test_piecewise_against_integrals():
    duration = PiecewiseHazard([0, 0.3, 2], (0.7, 4))

    def survival(t):
        return np.exp(-0.3 * np.clip(t - 0.7, 0, 3.3) - 2 * np.maximum(t - 4, 0))

    mean = integrate.quad(survival, 0, 40, points=(0.7, 4))[0]
    square = integrate.quad(lambda t: 2 * t * survival(t), 0, 40, points=(0.7, 4))[0]
    assert_allclose([duration.mean(), duration.variance()], [mean, square - mean**2])
    assert_allclose(duration.hazard([0, 0.7, 3.9, 4, 99]), [0, 0.3, 0.3, 2, 2])
    assert_allclose(duration.quantile(1 - survival(np.array([1, 4, 6]))), [1, 4, 6])


def test_stages_in_the_far_tails():
    t = np.array([1e-30, 1e-3, 2.5, 5, 1e3, 1e6, 1e12])
    erlang = np.log1p(2 * t + 2 * t**2) - 2 * t
    assert_allclose(Staged([2, 2, 2 + 1e-13]).log_tails(t)[1], erlang, rtol=1e-12, atol=1e-18)
    assert_allclose(Staged([2, 2, 2]).log_tails(t)[0][0], math.log(8e-90 / 6))
    stiff = Staged([1e6, 1, 1e6]).log_tails(t)[1]
    assert_allclose(stiff[1:], -t[1:] - 2 * math.log1p(-1e-6), rtol=1e-12)


def test_time_to_a_state_with_backward_moves():
    duration = MultiState.time_to(CHAIN, 3, start=1)
    expected = np.array([expm(CHAIN * t)[1, :3] for t in (0, 2, 90)])
    assert_allclose(duration.generator(), CHAIN[:3, :3])
    assert_allclose(duration.occupancy([-1, 2, 90, np.inf]), [*expected, [0, 0, 0]])
    assert_allclose(duration.survival([0, 2, 90]), expected.sum(axis=1))
    mean = integrate.quad(lambda t: expm(CHAIN * t)[1, :3].sum(), 0, 300)[0]
    assert_allclose(duration.mean(), mean)


def test_parts_have_dotted_names():
    duration = Mixture([Shifted(Exponential(1), 2), Staged([1, 2])], [0.5, 0.5])
    names = ["components.0.base.rate", "components.0.shift", "components.1.rates", "weights"]
    assert list(duration.parameters()) == names
    assert_allclose(duration.replace({"components.0.shift": 4}).mean(), (5 + 1.5) / 2)


def test_kernels_shard_and_lower_for_a_gpu():
    def total(rate):
        return Staged(rate * np.array([1, 2])).cdf(30.0) + Gamma(2, rate).cdf(30.0)

    rates, split = np.array([0.01, 0.1, 1, 10]), jax.P("draw")
    mesh = jax.sharding.Mesh(jax.devices(), ("draw",))
    sharded = jax.jit(jax.shard_map(jax.vmap(total), mesh=mesh, in_specs=split, out_specs=split))
    expected = np.expm1(-30 * rates) ** 2 + stats.gamma.cdf(30 * rates, 2)
    assert_allclose(sharded(rates), expected)
    assert jax.export.export(jax.jit(total), platforms=["cuda"])(1.0).platforms == ("cuda",)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Staged([1, 0]), "rates must be above 0"),
        (lambda: Shifted("weibull", 1), "made of durations"),
        (lambda: Mixture([Exponential(1)], [0.5, 0.5]), "one weight for each"),
        (lambda: MultiState([[0, 1], [1, 0]], [1]), "must have shape"),
        (lambda: MultiState([[1]], [1]), "0 on the diagonal"),
        (lambda: MultiState.time_to(CHAIN, 0), "different states"),
        (lambda: jax.jit(lambda factor: PiecewiseHazard([1, 2]).rescaled(factor))(2.0), "traced"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()
