import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from jaxhiv import InputError
from jaxhiv.durations import (
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Mixture,
    PiecewiseHazard,
    Shifted,
    Summed,
    Weibull,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "shapes", [(0.05, 0.1), (0.5, 0.5), (3, 0.3), (2, 15), (400, 1), (90, 300)]
)
def test_gammas_add_their_shapes(shapes):
    peer = stats.gamma(sum(shapes))
    t = np.append(peer.ppf([1e-8, 0.01, 0.5]), peer.isf([0.01, 1e-8, 1e-40]))
    duration = Summed(Gamma(shapes[0], 1), Gamma(shapes[1], 1))
    assert_allclose(duration.log_tails(t), [peer.logcdf(t), peer.logsf(t)], atol=1e-7)
    assert_allclose(duration.log_density(t), peer.logpdf(t), atol=1e-7)


def test_two_gumbels_have_the_bessel_law():
    t = np.array([-3, 0, 4, 9, 30])
    root = 2 * np.exp(-(t - 4) / 4)
    found = Summed(Gumbel(1, 2), Gumbel(3, 2)).cdf(t)
    assert_allclose(found, root * special.k1(root), rtol=1e-7)
    assert_allclose(found[2], 0.27973, atol=5e-6)


def test_gumbel_and_a_singular_density():
    t = np.array([-2, 0, 3, 40])

    def exact(time):
        def integrand(root):
            return stats.gumbel_r.pdf(time - root**2, 1, 1) * np.exp(-root)

        return integrate.quad(integrand, 0, 9, epsabs=0)[0]

    found = Summed(Gumbel(1, 1), Weibull(0.5, 1)).density(t)
    assert_allclose(found, [exact(time) for time in t], rtol=1e-6)


def test_shifted_and_mixed_stages_add_exactly():
    mixed = Mixture([Exponential(2), Shifted(Exponential(2), 3)], [0.25, 0.75])
    duration, t = Summed(Shifted(Exponential(2), 1), mixed), np.array([0.5, 2, 5, 200])
    expected = 0.25 * stats.gamma.sf(t, 2, 1, 0.5) + 0.75 * stats.gamma.sf(t, 2, 4, 0.5)
    assert_allclose(duration.survival(t), expected, rtol=1e-12)
    assert_allclose(duration.mean(), 1 + 1 + 0.75 * 3)
    assert_allclose(np.mean(duration.sample(jax.random.key(0), 10_000)), 4.25, atol=0.05)


def test_derivatives_across_jumps_and_at_the_edges():
    def log_density(point):
        first = PiecewiseHazard(point[:2], (1,))
        return Summed(first, LogNormal(point[2], 0.8)).log_density(point[3])

    def exact(point):
        def integrand(x):
            own = point[int(x > 1)] * np.exp(-point[0] * min(x, 1) - point[1] * max(x - 1, 0))
            z = np.log((point[3] - x) / point[2]) / 0.8
            return own * np.exp(-(z**2) / 2) / ((point[3] - x) * 0.8 * np.sqrt(2 * np.pi))

        return np.log(integrate.quad(integrand, 0, point[3], points=[1], epsabs=1e-13)[0])

    evaluate = jax.jit(jax.value_and_grad(log_density))
    for t in (2.0, 7.0):
        point = np.array([0.2, 0.9, 1.5, t])
        value, slope = evaluate(point)
        assert_allclose(value, exact(point), atol=1e-8)
        expected = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
        assert_allclose(slope, expected, atol=1e-6)
    for t in (-1, 0, 1e-30, 1e9, np.inf):
        value, slope = evaluate(np.array([0.2, 0.9, 1.5, t]))
        assert value < np.inf
        assert np.isfinite(slope).all()


def test_three_parts_take_bounded_memory_and_four_are_refused_at_once():
    part = Weibull(2.0, 3.0)
    three = Summed(Summed(part, part), part)
    program = jax.jit(lambda times: three.log_density(times)).lower(np.ones(1000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 300e6
    with pytest.raises(InputError, match=r"4 parts .* the limit is 3"):
        Summed(three, part)
    exact = Exponential(1.0)
    assert Summed(Summed(Summed(exact, exact), exact), exact).mean() == pytest.approx(4)
