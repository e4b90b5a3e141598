"""How often the transmission model's intervals hold the truth, for epidemics from its prior."""

import dataclasses

import jax
import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import Section

_EPIDEMICS = 200
_LEVELS = (0.9, 0.5)
_YEARS = 8
_CENTRES = np.array([70.0, 70.0])
_FEWEST_CASES = 50
_MODEL = {
    "first_year": 1981,
    "last_year": 1990,
    "steps_per_year": 4,
    "groups": ["first", "second"],
    "at_risk": [3e5, 1e5],
    "initial_infected": [100, 20],
    "mortality": 0.025,
    "recruitment": 0.025,
    "incubation": "exponential:rate=0.2",
    "aids_survival": "exponential:rate=1",
    "infectivity": [[0.007, 0.002], [0.003, 0.005]],
}
_CHECKED = {
    "Infections in 1983": ("totals.infections", 2),
    "Infections in 1986": ("totals.infections", 5),
    "Infections in 1988": ("totals.infections", 7),
    "Ever infected by 1988": ("totals.ever_infected", 7),
    "Expected AIDS cases in 1990": ("totals.aids_cases", 9),
    "A contact rate in 1985": ("contact_rates", (4, 1)),
    "`rate_change_sd`": ("prior.change_sd", ()),
    "`overdispersion`": ("errors.overdispersion", ()),
}


def simulated(random: np.random.Generator) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """A truth from the prior as the manual states it, and its counts."""
    base = jaxhiv.load_model(_MODEL | {"contact_rates": 1.0})
    lags = abs(np.arange(_YEARS - 1) - np.arange(_YEARS - 1)[:, None])
    while True:
        sd, excess = random.lognormal(np.log([1, 0.0025]), [0.3, 1.5])
        changes = sd * np.linalg.cholesky(0.3**lags) @ random.normal(size=(_YEARS - 1, 2))
        rates = _CENTRES * np.exp(np.cumsum([random.normal(size=2), *changes], axis=0))
        truth = jax.device_get(dataclasses.replace(base, contact_rates=rates).derived())
        means = truth["projection.aids_cases"][:_YEARS]
        counts = pd.DataFrame(random.negative_binomial(1 / excess, 1 / (1 + excess * means)))
        if counts.sum(axis=None) >= _FEWEST_CASES:
            counts = counts.set_axis(base.groups, axis=1).assign(year=base.years[:_YEARS])
            own = {"contact_rates": rates, "prior.change_sd": sd, "errors.overdispersion": excess}
            return truth | own, counts.melt("year", var_name="group", value_name="cases")


def sections() -> list[Section]:
    random, ranks, converged = np.random.default_rng(0), [], []
    for seed in range(_EPIDEMICS):
        truth, cases = simulated(random)
        result = jaxhiv.calibrate(_MODEL, cases=cases, seed=seed, draws=500)
        converged.append(result.converged)
        draws = {name: np.concatenate(chains) for name, chains in result.posterior.draws.items()}
        ranks.append([np.mean(draws[name] < truth[name], 0)[at] for name, at in _CHECKED.values()])
    from_middle = abs(np.array(ranks) - 0.5)
    rows = [
        {"Quantity": name}
        | {f"{at:.0%} interval": f"{np.mean(own < at / 2):.1%}" for at in _LEVELS}
        for name, own in zip(_CHECKED, from_middle.T, strict=True)
    ]
    errors = [200 * np.sqrt(level * (1 - level) / _EPIDEMICS) for level in _LEVELS]
    method = (
        f"{_EPIDEMICS} simulated epidemics in two groups, with {_YEARS} years of counts and at "
        f"least {_FEWEST_CASES} cases. The smoothness, the overdispersion and the contact rates "
        "are drawn from the default prior, about a fixed first rate that `calibrate` is not "
        f"told. {sum(converged)} runs passed the diagnostics, and all are counted. Chance alone "
        f"moves a share by up to about {errors[0]:.0f} points at 90% and {errors[1]:.0f} at 50%."
    )
    return [Section("Transmission model: coverage of the posterior's intervals", method, rows)]
