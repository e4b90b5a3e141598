"""The couples' likelihood, against SciPy's quadrature of the paper's equations."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from jaxhiv.durations import Weibull
from jaxhiv.models.partners import PartnerModel, couples

SHARES = np.array([0.05, 0.4, 0.55])
RATES = np.array([[0.05, 0.002, 0.008, 0.06], [0.01, 0.004, 0.02, 0.09]])
# Before, after, last negative, first positive, group, contacts.
ROWS = np.array(
    [
        (30, 10, -np.inf, 0, 0, 1),
        (200, 8, 6, 12, 1, 0.5),
        (90, 24, 18, np.inf, 0, 2),
        (0, 12, 0, 6, 1, 1),
        (140, 3, -np.inf, 6, 0, 1),
    ]
)


def by_quadrature(averaging, scale=130.0, outside=0.001):
    total, law = 0.0, stats.weibull_min(2.2, scale=scale)
    reach = np.cumsum(SHARES[::-1])[::-1]
    for before, after, negative, positive, group, contacts in ROWS:
        rates = contacts * RATES[int(group)]

        def hazard(x, time, rates=rates, before=before, after=after):
            months = -np.diff(np.minimum(before, reach * x), append=0)
            return rates @ [*months, min(time, after)] + outside * (before + time)

        def mean(function, kinks=before / reach):
            return integrate.quad(lambda x: function(x) * law.pdf(x), 0, 900, points=kinks)[0]

        def escape(time, hazard=hazard, mean=mean):
            if np.isinf(time):
                return float(time < 0)
            if averaging == "rate":
                return np.exp(-mean(lambda x: hazard(x, time)))
            return mean(lambda x: np.exp(-hazard(x, time)))

        total += np.log(escape(negative) - escape(positive))
    return total


def log_likelihood(averaging, scale=130.0, outside=0.001, rows=ROWS):
    data = couples(
        *rows.T[:4],
        incubation=Weibull(2.2, scale),
        stage_shares=SHARES,
        averaging=averaging,
        group=rows[:, 4].astype(int),
        contacts=rows[:, 5],
    )
    return PartnerModel(RATES, None, outside, groups=("a", "b")).log_likelihood(data)


@pytest.mark.parametrize(("averaging", "tolerance"), [("rate", 1e-8), ("probability", 1e-3)])
def test_likelihood(averaging, tolerance):
    found = eqx.filter_jit(lambda: log_likelihood(averaging))()
    assert found == pytest.approx(by_quadrature(averaging), abs=tolerance)


def test_a_long_study_is_summed_in_batches():
    found = jax.jit(lambda: log_likelihood("rate", rows=np.tile(ROWS, (500, 1))))()
    assert found == pytest.approx(500 * by_quadrature("rate"), rel=1e-8)


def test_gradient_reaches_the_incubation():
    point = np.array([130.0, 0.001])
    slopes = jax.jit(jax.grad(lambda at: log_likelihood("rate", *at)))(point)
    expected = optimize.approx_fprime(point, lambda at: by_quadrature("rate", *at), point * 1e-5)
    assert_allclose(slopes, expected, rtol=1e-3)


def test_longinis_probabilities():
    found = eqx.filter_jit(PartnerModel([[0, 0.008, 0.061]]).derived)(None)
    assert_allclose(found["per_contact"][0], [0, 0.000727, 0.00553], rtol=5e-4)
    assert_allclose(found["per_year"][0], [0, 0.092, 0.519], atol=5e-4)
