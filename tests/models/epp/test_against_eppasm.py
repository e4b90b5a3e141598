"""Projections, likelihoods and priors against those of the R package."""

import equinox as eqx
import jax
import numpy as np
import pytest

from benchmarks import epp_vectors as vectors
from benchmarks.validation.epp import everything
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured

pytestmark = pytest.mark.usefixtures("public_data")


# Between them these use every rule. The validation page has all seven files.
@pytest.mark.parametrize("name", ["maputo_563", "france_643", "south_africa_644"])
def test_a_file_is_projected_as_eppasm_projects_it(name):
    country = read_spectrum(vectors.FILES[name]).country(as_eppasm=True)
    ours = everything(AgeStructured.from_incidence(country))
    for key, values in vectors.load(f"direct_{name}", "eppasm").items():
        theirs = vectors.year_first(values)
        np.testing.assert_allclose(ours[key], theirs, 1e-9, 1e-14 * theirs.max(), err_msg=key)


def test_likelihood_and_its_gradient_at_prior_draws():
    model, data = vectors.fit_case("fit_maputo_rhybrid", "r-hybrid")
    points = [vectors.load("fit_maputo_rhybrid", "eppasm")]
    points += vectors.load("fit_maputo_rhybrid", "prior_draws")
    thetas = np.array([point["theta"] for point in points])
    expected = np.array(list(map(vectors.expected_terms, points)))

    @jax.jit
    def with_gradient(theta):
        terms, pull = jax.vjp(lambda at: vectors.log_terms(model, data, at), theta)
        return terms, pull(np.ones(4))[0]

    terms, gradients = (np.array(part) for part in zip(*map(with_gradient, thetas), strict=True))
    assert np.isfinite(terms).all()
    assert np.isfinite(gradients).all()
    known = np.isfinite(expected)
    assert known.mean() > 0.9
    np.testing.assert_allclose(terms[known], expected[known], rtol=0, atol=1e-6)

    direction = 1e-6 * np.random.default_rng(0).normal(size=thetas.shape[1])
    above, below = (with_gradient(thetas[0] + sign * direction)[0].sum() for sign in (1, -1))
    assert gradients[0] @ direction == pytest.approx(float(above - below) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("case", "curve"), [("fit_maputo_rspline", "r-spline"), ("fit_botswana_matched", "r-hybrid")]
)
def test_likelihood_at_a_test_point(case, curve):
    model, data = vectors.fit_case(case, curve)
    point = vectors.load(case, "eppasm")
    terms = eqx.filter_jit(vectors.log_terms)(model, data, np.array(point["theta"]))
    np.testing.assert_allclose(terms, vectors.expected_terms(point), rtol=0, atol=1e-6)
