"""Curves, coordinates, surveys and regions, each without a projection."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhiv
from jaxhiv.io.epp.observations import frame_of, surveillance_of
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured
from jaxhiv.models.epp.country import GROUP_SIZES
from jaxhiv.models.epp.projection import Projection
from jaxhiv.models.epp.regions import divide
from jaxhiv.models.epp.surveillance import Clinics

SURVEY = {"type": "survey", "year": 2015, "value": 0.1, "se": 0.01}


@pytest.fixture(scope="module")
def country():
    return read_spectrum(jaxhiv.example("simulated-country") / "simulated.PJNZ").country()


@pytest.mark.parametrize("curve", ["r-hybrid", "r-spline"])
def test_sampling_coordinates_invert_with_their_jacobian(country, curve):
    data = surveillance_of(frame_of([SURVEY]), 1970)
    model = AgeStructured.for_data(country, data, curve)
    coordinates = model.sampling_coordinates(data, model.free_parameters())
    model = model.replace({"curve.seed_logit": 0.5})
    declared = model.declarations()[coordinates.parameter]

    @jax.jit
    def there_and_back(seed_logit):
        moved = model.replace({"curve.seed_logit": seed_logit})
        own = coordinates.of(moved, data)
        slopes = jax.jacfwd(lambda at: coordinates.recover(moved, data, at).free)(own)
        return coordinates.recover(moved, data, own), slopes

    recovered, slopes = there_and_back(0.5)
    np.testing.assert_allclose(recovered.free, declared.constraint.to_free(declared.value))
    assert recovered.log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-9)


@pytest.mark.parametrize("curve", ["r-hybrid", "r-spline"])
def test_later_steps_move_only_the_years_after_the_data(country, curve):
    model = AgeStructured.for_data(country, surveillance_of(frame_of([SURVEY]), 1970), curve)
    times = country.step_times().ravel()
    rates = eqx.filter_jit(lambda model: model.curve.rates(times))
    before, after = rates(model), rates(model.replace({"curve.later_steps": 0.06}))
    np.testing.assert_array_equal(before[times < 2015.5], after[times < 2015.5])
    walked = times[-1] - (2018 if curve == "r-hybrid" else 2015.4)
    assert np.log(after[-1] / before[-1]) == pytest.approx(0.06 * walked / np.sqrt(5))


@pytest.mark.parametrize("as_eppasm", [False, True])
def test_what_observations_measure_in_a_calendar_projection(country, as_eppasm):
    # Prevalence is 1% times the year's number, and twice that in men.
    share = np.minimum(np.arange(61) / 100, 0.4)[:, None, None] * np.ones((66, 1)) * [2, 1]
    fertile = share[:, 0, 1:] * [2, 3, 5, 5, 5, 5, 5, 5]
    on_art = np.full((61, 9, 2), 0.21)
    blank = Projection(*[np.zeros((61, 66, 2))] * len(Projection._fields))
    projection = blank._replace(
        negative=1 - share, positive=share, on_art_by_group=on_art, fertile_with_hiv=fertile
    )._replace(infections_by_group=np.full((61, 9, 2), 0.02) * np.c_[list(GROUP_SIZES)])
    rows = [
        {"type": "census", "year": 1980, "value": 0.1, "n": 100},
        SURVEY | {"year": 1980, "sex": "male", "age_from": 20, "age_to": 24},
        SURVEY | {"year": 1980, "type": "survey_art"},
        SURVEY | {"year": 1980, "type": "survey_incidence"},
    ]
    data = surveillance_of(frame_of(rows), 1970, as_eppasm=as_eppasm)
    calendar = dataclasses.replace(country, calendar=True)
    measured = eqx.filter_jit(data.modelled)(projection, calendar)
    coverage = np.mean(3.36 / (35 * 3 * np.array([0.09, 0.1])))
    expected = [0.085 if as_eppasm else 0.09, 0.19, coverage, 0.02 / (1 - 1.5 * 0.095)]
    np.testing.assert_allclose(measured, expected)

    terms = eqx.filter_jit(Clinics().log_likelihoods)(data.to_scale(measured), data)
    probit = stats.norm.ppf(0.1)
    surveys = stats.norm.logpdf(
        probit, stats.norm.ppf(expected[1:3]), 0.01 / stats.norm.pdf(probit)
    )
    incidence = stats.norm.logpdf(np.log(0.1), np.log(expected[3]), 0.1)
    assert terms[2] == pytest.approx(surveys.sum() + incidence)


def test_replicates_scatter_as_the_likelihood_says():
    rows = [{"type": "census", "year": 2010, "value": 0.1, "n": 400}, SURVEY]
    data, clinics = surveillance_of(frame_of(rows), 1970), Clinics(census_variance=0.01)
    expected = jnp.full(2, stats.norm.ppf(0.1))
    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = jax.jit(jax.vmap(lambda key: clinics.replicate(key, expected, data).values()))(keys)
    extra = 0.01 * stats.norm.pdf(expected[0]) ** 2
    np.testing.assert_allclose(drawn.std(axis=0), [np.sqrt(0.09 / 400 + extra), 0.01], rtol=0.05)


def test_regions_add_up_to_the_country(country):
    counted = dataclasses.replace(country, art_target_is_share=np.zeros((61, 2)))
    shares = np.multiply.outer([0.25, 0.75], np.ones((61, 66, 2)))
    city, rest = divide(counted, shares, np.array([0.3, 0.1]))
    np.testing.assert_allclose(
        city.target_population + rest.target_population, country.target_population
    )
    # A quarter of the people at three times the prevalence are half of those with HIV.
    np.testing.assert_allclose(city.art_target, counted.art_target / 2)
    np.testing.assert_allclose(
        divide(country, shares, np.ones(2))[0].art_target, country.art_target
    )
