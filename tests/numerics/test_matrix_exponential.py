import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from jaxhiv.numerics.matrix_exponential import transition_matrix

TIMES = np.array([0, 1e-9, 0.3, 5, 10, 70])


def generator_of(rates):
    return rates - np.eye(len(rates)) * rates.sum(axis=1)


def test_random_generators_match_scipy():
    random = np.random.default_rng(1)
    for leak in (0, 0.1) * 10:
        rates = random.lognormal(0, 2, (3, 3)) * (random.random((3, 3)) < 0.6)
        generator = generator_of(rates) - leak * np.eye(3)
        found = transition_matrix(generator, TIMES)
        assert np.min(found) >= 0
        assert_allclose(found, [expm(generator * t) for t in TIMES], atol=1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-4)])
@pytest.mark.parametrize("first", [0, 1, 1 + 2**-20, 2**20, 2**40])
def test_small_entries_keep_their_precision(first, dtype, tolerance):
    generator = np.array([[-first, first, 0], [0, -1, 1], [0, 0, 0]], dtype)
    with mpmath.workdps(60):
        exact = [mpmath.expm(mpmath.matrix(generator.tolist()) * t).tolist() for t in TIMES]
    found = transition_matrix(generator, TIMES.astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, np.array(exact, dtype=float), rtol=tolerance, atol=1e-35)


def test_derivatives_in_a_batch_and_at_a_zero_rate():
    def chance(point, exponential=transition_matrix):
        rates = jnp.array([[0, point[0], 0.1], [point[1], 0, 1], [0, 0, 0]])
        return exponential(generator_of(rates), point[2])[0, 1]

    @jax.jit
    def derivatives(points):
        slope = jax.grad(chance)
        return jax.vmap(jax.jacfwd(lambda point: (slope(point),) * 2, has_aux=True))(points)

    def oracle(point):
        return chance(point, lambda generator, t: expm(np.asarray(generator) * t))

    points, steps = np.array([[0.5, 0, 2], [0, 1, 0], [0.3, 4, 20]]), 1e-5 * np.eye(3)
    for row, curvature, slope in zip(range(3), *derivatives(points), strict=True):
        for axis, step in enumerate(steps[:2]):
            change = oracle(points[row] + step) - oracle(points[row] - step)
            assert_allclose(slope[axis], change / 2e-5, atol=1e-8)
            change = derivatives(points + step)[1][row] - derivatives(points - step)[1][row]
            assert_allclose(curvature[axis], change / 2e-5, atol=1e-7)


def test_fifty_states_in_a_row_count_poisson_events():
    found = transition_matrix(np.eye(50, k=1) - np.eye(50), TIMES)[:, 0]
    assert_allclose(
        found, stats.poisson.pmf(np.arange(50), TIMES[:, None]), rtol=1e-11, atol=1e-300
    )
