"""One table of families, one density and one rule of combination, for every kind of model."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxhiv
from jaxhiv import InputError
from jaxhiv.inference.bayes.target import prepare
from jaxhiv.io.compartments.loading import load, with_given_priors
from jaxhiv.io.observations import read_observations
from jaxhiv.io.priors import read_prior, read_priors
from jaxhiv.io.sweep.settings import Variation
from jaxhiv.models.compartments.ranges import Range
from jaxhiv.parameters import POSITIVE, SIMPLEX
from jaxhiv.priors.families import PRIOR_FAMILIES, SWEEP_FAMILIES
from jaxhiv.priors.stated import WrittenPrior

pytestmark = pytest.mark.slow

PEERS = {
    "uniform": (dist.Uniform, (0.1, 4.0), stats.uniform(0.1, 3.9)),
    "loguniform": (dist.LogUniform, (0.1, 4.0), stats.loguniform(0.1, 4)),
    "normal": (dist.Normal, (1.0, 2.0), stats.norm(1, 2)),
    "lognormal": (dist.LogNormal, (1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    "beta": (dist.Beta, (2.0, 5.0), stats.beta(2, 5)),
    "gamma": (dist.Gamma, (2.5, 5.0), stats.gamma(2.5, scale=0.2)),
    "dirichlet": (dist.Dirichlet, (np.array([2.0, 3, 0.5]),), stats.dirichlet([2, 3, 0.5])),
}
SHARES = np.array([0.2, 0.3, 0.5])
COUNTS = [11, 8, 14, 9]
STATED = {"distribution": "gamma", "shape": 300, "rate": 10}


@pytest.mark.parametrize("family", PRIOR_FAMILIES)
def test_a_numpyro_distribution_and_its_written_form_have_scipys_density(family):
    kind, arguments, peer = PEERS[family]
    prior = read_prior(kind(*arguments), "prior")
    written = read_prior(prior.written().table(), "prior")
    assert written.family == family
    for form in (prior, written):
        np.testing.assert_allclose(form.density().log_prob(SHARES), peer.logpdf(SHARES), rtol=1e-12)


def test_a_sweeps_keys_are_those_of_the_families():
    for name, family in SWEEP_FAMILIES.items():
        numbers = {key: place + 1 for place, key in enumerate(family.keys)}
        assert Variation(distribution=name, **numbers).marginal().numbers == (*numbers.values(),)


@pytest.mark.parametrize(
    ("entry", "constraint"),
    [
        ({"distribution": "gamma", "shape": 2, "rate": 3}, POSITIVE),
        ({"distribution": "beta", "a": 2, "b": 3}, Range("share").constraint()),
        ({"distribution": "uniform", "low": 2, "high": 5}, Range(limits=(2, 5)).constraint()),
        ({"distribution": "dirichlet", "concentration": [2, 3]}, SIMPLEX),
        (dist.Pareto(2.0, 3.0), Range(limits=(2, np.inf)).constraint()),
        (dist.TruncatedNormal(high=1.0), Range("any", (-np.inf, 1)).constraint()),
    ],
)
def test_a_density_in_free_coordinates_integrates_to_1(entry, constraint):
    density, free = read_prior(entry, "prior").density(), np.linspace(-25, 25, 2001)
    logs = jax.jit(jax.vmap(lambda at: density.in_free_coordinates(at, constraint)))(free[:, None])
    assert integrate.trapezoid(np.exp(logs), free) == pytest.approx(1, abs=1e-8)


def test_a_flat_density_is_finite_on_the_edge_of_its_support():
    assert WrittenPrior.of("beta", 1, 1).density().log_prob(jnp.array([0.0, 1])).tolist() == [0, 0]


def test_written_priors_need_no_numpyro():
    code = (
        "import sys, jaxhiv.inference.bayes.priors, jaxhiv.io.priors as io;"
        f"io.read_priors({{'rate': {STATED}}})['rate'].density();"
        "sys.exit('numpyro' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def entries(**parameter):
    """A constant number of entries a year, for which a gamma prior is conjugate."""
    builder = jaxhiv.ModelBuilder(2000, 2003, steps_per_year=1).compartment("ill")
    builder.parameter("yearly", 10, prior=STATED, **parameter)
    builder.flow(to="ill", number="yearly", name="infections")
    return builder.observation("infections", years=range(2000, 2004), values=COUNTS)


def test_a_numpyro_prior_replaces_the_files_and_is_named_and_written(tmp_path):
    result = jaxhiv.calibrate(entries(), priors={"yearly": dist.Gamma(2, 2)})
    value, _, lower, upper = result.estimates["yearly"]
    exact = stats.gamma(2 + sum(COUNTS), scale=1 / 6).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose([value, lower, upper], exact, rtol=0.03)
    assert list(result.tables["priors"]["prior"]) == ["gamma(shape=2, rate=2)"]
    (tmp_path / "model.toml").write_text(result.files["calibrated.toml"])
    again = jaxhiv.load_model(tmp_path / "model.toml")
    assert again.priors == (("yearly", WrittenPrior.of("gamma", 2, 2)),)


def test_a_prior_that_no_file_can_state_is_fitted_and_said_to_be_unrecorded():
    result = jaxhiv.calibrate(entries(), priors={"yearly": dist.Pareto(9.0, 3.0)})
    # The density x^-4 above 9, times the likelihood x^42 exp(-4 x).
    uncut = stats.gamma(sum(COUNTS) - 3, scale=1 / 4)
    exact = uncut.isf(uncut.sf(9) * np.array([0.5, 0.975, 0.025]))
    value, _, lower, upper = result.estimates["yearly"]
    np.testing.assert_allclose([value, lower, upper], exact, rtol=0.03)
    assert result.tables["priors"]["prior"][0].startswith("Pareto(")
    assert result.files["calibrated.toml"].startswith("# The prior of yearly is not recorded")
    assert any("does not record the prior of yearly" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"yearly": dist.Poisson(3.0)}, "priors: yearly has a discrete prior"),
        ({"yearly": dist.Cauchy(np.ones(3))}, "does not suit a parameter of shape"),
        ({"yearly": dist.Pareto(12.0, 3.0)}, "10 is not strictly between 12 and inf"),
        ({"yarly": dist.Cauchy()}, "priors: yarly: there is no such parameter. Did you mean"),
    ],
)
def test_a_prior_that_does_not_suit_a_compartment_model_is_refused(priors, message):
    with pytest.raises(InputError, match=message):
        with_given_priors(load(entries()), priors)


@pytest.mark.parametrize("curve", [{}, {"smooth": 4, "change_sd": 0.1}], ids=["constant", "curve"])
def test_a_given_prior_replaces_a_stated_one_and_multiplies_a_structural_one(curve):
    model, file = load(entries(**curve))
    series = read_observations(file.settings.observations, file.name).series
    fitted = jaxhiv.fit(*model.observe(series))
    setting = prepare(fitted, read_priors({"yearly": dist.Exponential(0.5)}), {})

    def log_prior(position):
        model_part = fitted.space.place(fitted.model, position).log_prior()
        return model_part + setting.choice.prior.log_density(fitted.space, position)

    values = np.array([7.0, 12.0] if curve else [7.0])
    exact = np.sum(stats.expon(scale=2).logpdf(values) + np.log(values))
    exact -= np.sum((np.diff(np.log(values)) / 0.2) ** 2) / 2
    assert float(log_prior(jnp.log(values))) == pytest.approx(exact)
    assert setting.choice.descriptions[0].endswith("times the model's own") == bool(curve)
