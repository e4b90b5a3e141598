import numpy as np
import pytest
from scipy import stats

from jaxhiv import InputError
from jaxhiv.io.priors import read_priors

NORMAL = '{distribution = "normal", mean = 1, sd = 2}'


@pytest.mark.parametrize(
    ("text", "law", "value"),
    [
        ('"uniform", low = 0, high = 4', stats.uniform(0, 4), 0.3),
        ('"loguniform", low = 0.1, high = 4', stats.loguniform(0.1, 4), 0.3),
        ('"normal", mean = 1, sd = 2', stats.norm(1, 2), 0.3),
        ('"lognormal", median = 3, sigma = 0.5', stats.lognorm(0.5, scale=3), 0.3),
        ('"beta", a = 2, b = 5', stats.beta(2, 5), 0.3),
        ('"gamma", shape = 2, rate = 5', stats.gamma(2, scale=0.2), 0.3),
        ('"dirichlet", concentration = [2, 3]', stats.dirichlet([2, 3]), np.array([0.3, 0.7])),
    ],
)
def test_each_distribution_means_what_it_says(text, law, value, tmp_path):
    (tmp_path / "p.toml").write_text(f"[priors]\nduration.shape = {{distribution = {text}}}")
    prior = read_priors(tmp_path / "p.toml")["duration.shape"]
    assert float(prior.density().log_prob(value)) == pytest.approx(law.logpdf(value))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no priors"),
        (f"shape = {NORMAL}\n[priors]\nscale = {NORMAL}", "shape is outside the table"),
        (f"[priors]\nscale = {NORMAL}\n[prior]\nshape = {NORMAL}", "prior.shape is outside"),
        (f'law.shape = {NORMAL}\n"law.shape" = {NORMAL}', "law.shape has two priors"),
        (f'shape = {{distribution = "normal", sd = 1, mean = {10**309}}}', "finite numbers"),
        ("priors = 3", "give a table of priors"),
        ("shape = 2.5", "shape names no distribution"),
        ("shape = {mean = 1, sd = 2}", "shape names no distribution"),
        ('shape = {distribution = "log-normal"}', "Did you mean 'lognormal'"),
        ('shape = {distribution = "normal", mean = 1, sigma = 2}', "give mean and sd only"),
        ('shape = {distribution = "normal", mean = 1, sd = 0}', "give sd above 0"),
        ('shape = {distribution = "normal", mean = "1", sd = true}', "finite numbers"),
        ('shape = {distribution = "uniform", low = 0, high = inf}', "finite numbers"),
        ('shape = {distribution = "dirichlet", concentration = 1}', "a list of numbers"),
    ],
)
def test_mistakes_name_the_file_and_the_remedy(text, message, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=f"p.toml.*{message}"):
        read_priors(tmp_path / "p.toml")
