import jax
import mpmath
import numpy as np
from numpy.testing import assert_allclose

from jaxhiv.numerics.incomplete_gamma import log_gamma_tails

mpmath.mp.dps = 40


def exact(shape, x):
    if x < shape:
        lower = x**shape * mpmath.exp(-x) / mpmath.gamma(shape + 1)
        lower *= mpmath.hyp1f1(1, shape + 1, x, maxterms=10**6)
        return mpmath.log(lower), mpmath.log1p(-lower)
    upper = mpmath.gammainc(shape, x, regularized=True)
    return mpmath.log1p(-upper), mpmath.log(upper)


def test_values_from_tiny_to_large_shapes():
    points = [
        (shape, x)
        for shape in (1e-8, 1e-3, 0.1, 1, 1.99, 2.01, 3.751, 14.9, 15.1, 300, 1e5)
        for x in (1e-200, 1e-3, 1.99, 2, 5, 40, 1e8, *(shape * np.array([0.5, 0.99, 1, 1.01, 2])))
    ]
    expected = np.array([exact(*map(mpmath.mpf, point)) for point in points], dtype=float).T
    found = jax.jit(log_gamma_tails)(*np.array(points).T)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-300)


def test_second_derivatives():
    points = np.array([(0.01, 0.5), (1, 1), (2, 2), (3.7, 2.5), (3.7, 60), (40, 38)])
    hessian = jax.hessian(lambda point: log_gamma_tails(point[0], point[1])[1])
    for point, found in zip(points, jax.jit(jax.vmap(hessian))(points), strict=True):
        expected = [
            float(mpmath.diff(lambda *at: exact(*at)[1], tuple(point), order))
            for order in ((2, 0), (1, 1), (1, 1), (0, 2))
        ]
        assert_allclose(np.ravel(found), expected, rtol=1e-8, atol=1e-12)
