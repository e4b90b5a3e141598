import jax
import numpy as np
from scipy.optimize import least_squares

from jaxhiv.numerics.positive_least_squares import solve


def test_every_lane_reaches_the_minimum_that_scipy_finds():
    random = np.random.default_rng(0)
    design, penalty = 30 * random.random((4, 6)), np.eye(6) - np.eye(6, k=-1)
    targets = design.sum(axis=1, keepdims=True) + 2 * random.normal(size=(4, 8))
    centres = random.normal(size=(6, 8))
    logs, settled = jax.device_get(jax.jit(solve)(design, targets, penalty, centres))

    def residuals(at, lane):
        return np.r_[design @ np.exp(at) - targets[:, lane], penalty @ at - centres[:, lane]]

    assert settled.all()
    for lane in range(8):
        least = least_squares(residuals, np.zeros(6), args=(lane,)).cost
        assert np.sum(residuals(logs[:, lane], lane) ** 2) / 2 - least < 0.05
