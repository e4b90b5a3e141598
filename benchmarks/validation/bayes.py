"""The diagnostics that NUTS reaches on each example, and a simulation-based calibration."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxhiv
from benchmarks.harness import Section
from jaxhiv.durations import Weibull
from jaxhiv.inference.bayes.diagnostics import mixing
from jaxhiv.inference.bayes.nuts import MOST_STEPS, Chains
from jaxhiv.inference.bayes.sampling import quantities
from jaxhiv.inference.bayes.target import prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.models import BackCalculation, CaseSeries
from jaxhiv.models.incubation import Incubation, observations

REPLICATES, BINS = 200, 10
ATTEMPT_DEPTH, ATTEMPT_DRAWS = 6, 100

Trial = tuple[Fit, dict[str, Any], dict[str, float], Callable[[dict], dict[str, np.ndarray]]]


def _examples() -> Iterator[tuple[str, jaxhiv.Result]]:
    folder, nuts = jaxhiv.example, {"uncertainty": "nuts"}
    yield "incubation, transfusion", jaxhiv.incubation(folder("transfusion") / "cases.csv", **nuts)
    moves = {"transitions": "2-3,3-4,4-5", "exact_entry": [5], "target": [4]}
    yield "stages", jaxhiv.stages(folder("stages") / "visits.csv", **moves, **nuts)
    yield "partners", jaxhiv.partners(folder("partners") / "couples.csv", **nuts)
    paper = {"treatment": folder("dutch-aids") / "treatment.toml", "order": 1, "forecast": 7}
    yield (
        "backcalc, dutch-aids",
        jaxhiv.backcalc(folder("dutch-aids") / "cases.csv", **paper, **nuts),
    )
    yield "cd4, simulated-cd4", jaxhiv.cd4(folder("simulated-cd4") / "model.toml", **nuts)
    yield "joint", jaxhiv.joint(folder("joint") / "study.toml", **nuts)


def _diagnostics() -> Section:
    rows = []
    for name, result in _examples():
        runs = result.tables["sampler"]
        rows.append(
            {
                "Example": name,
                "R-hat": f"{runs['r_hat'].max():.4f}",
                "Effective draws, bulk": f"{runs['ess_bulk'].min():,.0f}",
                "Tails": f"{runs['ess_tail'].min():,.0f}",
                "Divergences": int(runs["divergences"].sum()),
                "Thinning": int(runs["thinning"].max()),
                "Predictive p-value": f"{result.tables['predictive_checks']['p_value'].min():.2f}",
                "Exit code": 0 if result.converged else 3,
            }
        )
    method = (
        "Each example with `--uncertainty nuts` and no other change. Each figure is the worst over "
        "all parameters, derived quantities and groups."
    )
    return Section("NUTS on the examples", method, rows)


def _cohort(random: np.random.Generator) -> tuple[Any, np.ndarray, np.ndarray]:
    """Forty people, each seen only if their onset came within 6 to 14 years, and to the year."""
    shape, scale = random.lognormal(np.log(2.5), 0.3), random.uniform(5, 15)
    law, ends = stats.weibull_min(shape, scale=scale), random.integers(6, 15, 40)
    years = np.floor(law.ppf(random.random(40) * law.cdf(ends)))
    return law, years, ends


def _incubation_trial(random: np.random.Generator) -> Trial:
    law, years, ends = _cohort(random)
    data = observations(years, years + 1, truncated_above=ends)
    priors = {
        "shape": {"distribution": "lognormal", "median": 2.5, "sigma": 0.3},
        "scale": {"distribution": "uniform", "low": 5, "high": 15},
    }
    truth = {"shape": law.args[0], "scale": law.kwds["scale"], "mean": law.mean()}
    return jaxhiv.fit(Incubation(Weibull(2.0, 10.0)), data), priors, truth, lambda draws: draws


def _exact_row() -> dict[str, Any]:
    """The ranks of the true means in the same cohorts' posteriors, by quadrature."""
    middles = (np.arange(120) + 0.5) / 120
    shapes = stats.lognorm(0.3, scale=2.5).ppf(middles)[:, None, None]
    laws = stats.weibull_min(shapes, scale=5 + 10 * middles[:, None])
    cdf, means = laws.cdf(np.arange(15)), laws.mean()[..., 0]
    log_masses, log_cdf = (np.log(each + 1e-300) for each in (np.diff(cdf), cdf))
    random, shares = np.random.default_rng(0), []
    for _ in range(REPLICATES):
        law, years, ends = _cohort(random)
        logs = (log_masses[..., years.astype(int)] - log_cdf[..., ends]).sum(axis=-1)
        shares.append(special.softmax(logs)[means < law.mean()].sum())
    return _rank_row("Incubation", "mean, by quadrature with no sampler", shares)


def _rank_row(model: str, quantity: str, shares: list[float]) -> dict[str, Any]:
    counts = np.histogram(np.clip(shares, 0, 1), BINS, (0, 1))[0]
    return {
        "Model": model,
        "Quantity": quantity,
        "Ranks by tenth": " ".join(map(str, counts)),
        "p-value": f"{stats.chisquare(counts).pvalue:.3f}",
        "95% interval holds the truth": f"{np.mean(abs(np.array(shares) - 0.5) < 0.475):.1%}",
    }


def _backcalc_trial(random: np.random.Generator) -> Trial:
    """Twelve years of counts, from a curve drawn from the smoothing prior and a normal level."""
    design = CaseSeries.of(np.arange(1980, 1993), np.ones(12))
    model = BackCalculation.of(design, Weibull(2.0, 6.0), order=1, smoothing=10.0).tabulated(design)
    basis, roughness = np.asarray(model.basis), np.asarray(model.roughness)
    level = np.log(200) * basis[:, 0].sum()
    rough = random.normal(size=11) / np.sqrt(10 * roughness[1:])
    infections = np.exp(basis @ np.append(random.normal(level, 1), rough))
    lags = np.arange(13)[:, None, None] - np.arange(12)[:, None] - np.linspace(0.005, 0.995, 100)
    onset = np.diff(stats.weibull_min(2, scale=6).cdf(lags).mean(axis=-1), axis=0)
    data = dataclasses.replace(design, counts=random.poisson(onset @ infections).astype(float))

    def summary(curves: np.ndarray) -> dict[str, np.ndarray]:
        years = {f"infections in {1980 + year}": curves[..., year] for year in (0, 6, 11)}
        return years | {"all infections": curves.sum(axis=-1)}

    priors = {"components[0]": dist.Normal(level, 1.0)}
    truth: Any = summary(infections)
    return jaxhiv.fit(model, data), priors, truth, lambda draws: summary(draws["infections"])


def _calibration() -> Section:
    rows = [_exact_row()]
    for name, trial in (("Incubation", _incubation_trial), ("Back-calculation", _backcalc_trial)):
        random, ranks, refused = np.random.default_rng(0), {}, 0
        for seed in range(REPLICATES):
            fitted, priors, truth, summary = trial(random)
            posterior = jaxhiv.sample_posterior(fitted, priors=priors, draws=250, seed=seed)
            refused += posterior.reason is not None
            draws = summary(posterior.draws)
            for key, value in truth.items():
                ranks.setdefault(key, []).append(np.mean(draws[key] < value))
        rows += [_rank_row(name, *pair) | {"Runs refused": refused} for pair in ranks.items()]
    method = (
        f"For each model, {REPLICATES} truths are drawn from the prior and data from each truth, "
        "with NumPy and SciPy. If the sampler is right, the rank of the truth among its posterior "
        "draws is uniform, which a chi-square test checks. The incubation data are truncated and "
        "interval-censored, with one prior bounded on both sides. Runs that the diagnostics refuse "
        "are counted, and kept in the ranks. The first row has the exact ranks for the same "
        "cohorts, which shows how uneven these truths are by chance alone."
    )
    return Section("Simulation-based calibration", method, rows)


def _transmission() -> Section:
    fitted = jaxhiv.calibrate(jaxhiv.example("us-aids") / "scenario-1.toml", uncertainty="none").fit
    setting = prepare(fitted, {}, {})
    made = Chains.warmed_up(setting, 0, ATTEMPT_DEPTH).run(ATTEMPT_DRAWS)
    draws, rows = quantities(setting.target, made.points), []
    for name in ("totals.infections", "totals.aids_cases", "ever_infected", "contact_rates"):
        mixed = mixing(draws[name])
        rows.append(
            {
                "Quantity": name,
                "R-hat": f"{np.nanmax(mixed.r_hat):.2f}",
                "Effective draws, bulk": f"{np.nanmin(mixed.ess_bulk):,.0f}",
                "Tails": f"{np.nanmin(mixed.ess_tail):,.0f}",
            }
        )
    method = (
        f"The US model, scenario 1, has {fitted.space.size} log contact rates. This attempt is cut "
        f"to a few minutes: the usual warm-up, then four chains of {ATTEMPT_DRAWS} draws, with at "
        f"most {2**ATTEMPT_DEPTH - 1} steps a transition where the command allows {MOST_STEPS:,}. "
        f"Transitions took {made.steps.mean():.0f} steps on average, and {made.diverging.sum()} of "
        f"{made.diverging.size} diverged. Each figure is the worst over years and groups. Trusted "
        "draws need an R-hat below 1.01 and 400 effective draws."
    )
    return Section("NUTS on the transmission model", method, rows)


def sections() -> list[Section]:
    return [_diagnostics(), _transmission(), _calibration()]
