"""Observations attached to a model's outputs, against SciPy's distributions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

import jaxhiv
from jaxhiv.io.files.toml import validate
from jaxhiv.io.observations import ObservationSection, read_observations
from jaxhiv.models import Dynamics, ObservedCounts, ObservedEstimates, ObservedProportions
from jaxhiv.parameters import POSITIVE, REAL, parameter

GROUPS, PEOPLE = ("men", "women", "50+"), np.array([4e4, 5e4, 1e4])


class Spread(Dynamics):
    first: jax.Array = parameter(POSITIVE, axes=("group",), default=(100.0, 50.0, 20.0))
    rate: jax.Array = parameter(REAL, default=0.2)

    def outputs(self):
        living = jnp.outer(jnp.exp(self.rate * jnp.arange(10)), self.first)
        people = jnp.broadcast_to(PEOPLE, living.shape)
        return {"living": living, "deaths": living / 10, "people": people, "tests": living[:, 0]}

    def stocks(self):
        return ("living", "people")

    def ratios(self):
        return {"prevalence": ("living", "people")}

    def group_sets(self):
        return {"young": GROUPS[:2]}

    def axis_labels(self):
        return {"year": tuple(map(str, range(2000, 2010))), "group": GROUPS}


LIVING = np.outer(np.exp(0.2 * np.arange(10)), [100, 50, 20])


@eqx.filter_jit
def evaluated(model, data):
    return model.predict(data), model.log_likelihood(data)


def test_the_likelihood_is_the_sum_of_scipy_s():
    groups = ["men", "Young", "50+ + women"]
    series = {
        "a": ObservedCounts("deaths", [2001, 2002, 2003], [9, 30, 11], groups=groups),
        "b": ObservedCounts(
            "deaths", [2000], [40], last_years=[2002], completeness=0.8, errors="negative-binomial"
        ),
        "c": ObservedProportions("prevalence", [2005], [0.01], sizes=1000, design_effect=2),
        "d": ObservedProportions(
            "living", [2005], [0.01], sizes=800, of="people", groups="men", errors="beta-binomial"
        ),
        "e": ObservedEstimates("living", [2004.5, 2006], [350, np.nan], se=40),
        "f": ObservedEstimates("living", [2004], [350], se=35, scale="log"),
        "g": ObservedEstimates("prevalence", [2004], [0.004], se=0.001, scale="logit"),
    }
    deaths, total, men = LIVING / 10, LIVING.sum(axis=1), LIVING[5, 0] / PEOPLE[0]
    slope = 0.004 * 0.996
    terms = [
        *stats.poisson.logpmf(
            [9, 30, 11], [deaths[1, 0], deaths[2, :2].sum(), deaths[3, 1:].sum()]
        ),
        stats.nbinom.logpmf(40, 100, 100 / (100 + 0.8 * deaths[:3].sum())),
        stats.binom.logpmf(5, 500, total[5] / 1e5),
        stats.betabinom.logpmf(8, 800, 1000 * men, 1000 * (1 - men)),
        stats.norm.logpdf(350, total[3:5].mean(), 40),
        stats.lognorm.logpdf(350, 0.1, scale=total[4]),
        stats.norm.logpdf(logit(0.004), logit(total[4] / 1e5), 0.001 / slope) - np.log(slope),
    ]
    assert evaluated(*Spread().observe(series))[1] == pytest.approx(sum(terms), rel=1e-9)


def test_simulated_values_have_the_stated_variance():
    years, values = np.full(4000, 2009), np.full(4000, 0.01)
    model, data = Spread().observe(
        [
            ObservedProportions("prevalence", years, values, sizes=3000, errors="beta-binomial"),
            ObservedEstimates("prevalence", years, values, se=0.0005, scale="logit"),
        ]
    )
    drawn = eqx.filter_jit(Spread.simulate_data)(model, jax.random.key(0), data)
    residuals = model.pearson_residuals(evaluated(model, data)[0], drawn).reshape(2, -1)
    np.testing.assert_allclose(np.mean(residuals, axis=1), 0, atol=0.08)
    np.testing.assert_allclose(np.var(residuals, axis=1), 1, atol=0.1)


def test_series_add_up_to_recover_the_truth():
    random, years = np.random.default_rng(0), np.arange(2000, 2010)
    deaths = ObservedCounts("deaths", years, random.poisson(LIVING.sum(axis=1) / 10))
    shares = random.binomial(20000, LIVING[8] / PEOPLE) / 20000
    survey = ObservedProportions("prevalence", [2008] * 3, shares, sizes=20000, groups=GROUPS)
    result = jaxhiv.analyse(Spread(np.full(3, 10.0), 0.0), {"deaths": deaths, "survey": survey})
    for name, truth in {"rate": 0.2, "first[men]": 100, "first[50+]": 20}.items():
        assert result.estimates[name].lower < truth < result.estimates[name].upper
    assert result.tables["fitted"]["series"].value_counts().to_dict() == {"deaths": 10, "survey": 3}
    assert "prevalence_upper" in result.tables["by_year"] and not result.warnings


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ObservedCounts("death", [2001], [1]), "Did you mean 'deaths'"),
        (lambda: ObservedCounts("deaths", [2001, 2010], [1, 1]), "row 2: the model covers"),
        (lambda: ObservedCounts("deaths", [2001.5], [1]), "whole years"),
        (lambda: ObservedCounts("deaths", [2001], [-1]), "negative"),
        (lambda: ObservedCounts("deaths", [2001], [1, 2]), "2 values for 1 years"),
        (lambda: ObservedCounts("deaths", [2001], [1], groups="men+boys"), "no group 'boys'"),
        (lambda: ObservedCounts("tests", [2001], [1], groups="men"), "only in total"),
        (lambda: ObservedCounts("prevalence", [2001], [1]), "cannot be counted"),
        (lambda: ObservedProportions("living", [2001], [0.1], sizes=9), "not a share"),
        (lambda: ObservedProportions("prevalence", [2001], [12], sizes=90), "12% as 0.12"),
        (lambda: ObservedEstimates("living", [2001], [1], se=0), "se must be"),
        (lambda: ObservedEstimates("living", [2001], [0], se=1, scale="log"), "has no log"),
    ],
)
def test_wrong_series_are_refused(make, message):
    with pytest.raises(jaxhiv.InputError, match=message):
        Spread().observe(make())


def read(folder, text, **keys):
    (folder / "rows.csv").write_text(text)
    section = validate({"file": "rows.csv"} | keys, ObservationSection, "m.toml", folder=folder)
    return read_observations({"own": section}, "m.toml").series["own"]


def test_tables_of_each_kind_are_read(tmp_path):
    counts = read(tmp_path, "Year,Group,Deaths\n2000-2002,men,30\n2003,all,9\n", output="deaths")
    expected = evaluated(*Spread().observe(counts))[0]
    np.testing.assert_allclose(expected, [LIVING[:3, 0].sum() / 10, LIVING[3].sum() / 10])
    survey = read(
        tmp_path, "year,positive,tested,design effect\n2004,6,300,1.5\n", kind="proportions"
    )
    assert (survey.values, survey.count_errors().size) == (0.02, 200)
    estimate = read(
        tmp_path, "year,estimate,lower,upper\n2004,100,50,200\n", kind="estimates", scale="log"
    )
    assert estimate.count_errors().se == pytest.approx(np.log(2) / 1.959964)


def test_wrong_tables_name_their_row(tmp_path):
    with pytest.raises(jaxhiv.InputError, match=r"rows.csv, row 3.*earlier row"):
        Spread().observe(read(tmp_path, "year,count\n2000-2001,3\n2001,4\n", output="deaths"))
    with pytest.raises(jaxhiv.InputError, match=r"rows.csv, row 3: the model covers"):
        Spread().observe(read(tmp_path, "year,count\n2001,3\n2020,4\n", output="deaths"))
    with pytest.raises(jaxhiv.InputError, match="counts take no se"):
        read(tmp_path, "", se=3)
