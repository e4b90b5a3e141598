"""The diagnostics that the chains reach on each example, and a simulation-based calibration."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special, stats

import jaxhiv
from benchmarks.harness import Section
from jaxhiv.durations import Weibull
from jaxhiv.inference.bayes.posterior import samplers_of
from jaxhiv.models import BackCalculation, CaseSeries
from jaxhiv.models.incubation import Incubation, observations

REPLICATES, BINS, REFERENCE_POINTS = 200, 10, 2**15

Values = dict[str, Any]


class Trial(NamedTuple):
    """A simulated study, and its posterior as `reference` values with `weights`."""

    model: Any
    data: Any
    priors: Values
    truth: Values
    summary: Callable[[Values], Values]
    reference: Values
    weights: np.ndarray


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
    samples = {name: folder("ages") / f"{name}.csv" for name in ("infected", "cases")}
    yield "ages", jaxhiv.ages(**samples, **nuts)
    yield "delays", jaxhiv.delays(folder("reporting-delays") / "triangle.csv", **nuts)
    yield "treatment", jaxhiv.treatment(folder("treatment-cohort") / "cohort.csv", **nuts)
    yield "joint", jaxhiv.joint(folder("joint") / "study.toml", **nuts)


def _diagnostics() -> Section:
    rows = []
    for name, result in _examples():
        runs = result.tables["sampler"]
        rows.append(
            {
                "Example": name,
                "Sampler": " and ".join(samplers_of(result.posterior)),
                "R-hat": f"{runs[['r_hat', 'r_hat_in_time']].max(axis=None):.4f}",
                "Effective draws, bulk": f"{runs['ess_bulk'].min():,.0f}",
                "Tails": f"{runs['ess_tail'].min():,.0f}",
                "Divergences": int(runs["divergences"].sum()),
                "Thinning": f"{runs['thinning'].max():g}",
                "Predictive p-value": f"{result.tables['predictive_checks']['p_value'].min():.2f}",
                "Exit code": 0 if result.converged else 3,
            }
        )
    method = (
        "Each example with `--uncertainty nuts` and no other change. Each figure is the worst over "
        "all parameters, derived quantities and groups."
    )
    return Section("Chains on the examples", method, rows)


def _incubation_trial(random: np.random.Generator) -> Trial:
    """Forty people, each seen only if their onset came within 6 to 14 years, and to the year."""
    shape, scale = random.lognormal(np.log(2.5), 0.3), random.uniform(5, 15)
    weibull, ends = stats.weibull_min(shape, scale=scale), random.integers(6, 15, 40)
    years = np.floor(weibull.ppf(random.random(40) * weibull.cdf(ends)))
    grid, log_masses, log_cdf = _prior_grid()
    logs = (log_masses[:, years.astype(int)] - log_cdf[:, ends]).sum(axis=1)
    return Trial(
        Incubation(Weibull(2.0, 10.0)),
        observations(years, years + 1, truncated_above=ends),
        {
            "shape": {"distribution": "lognormal", "median": 2.5, "sigma": 0.3},
            "scale": {"distribution": "uniform", "low": 5, "high": 15},
        },
        {"shape": shape, "scale": scale, "mean": weibull.mean()},
        lambda draws: draws,
        grid,
        special.softmax(logs),
    )


@functools.cache
def _prior_grid() -> tuple[Values, np.ndarray, np.ndarray]:
    """Points that cover the prior evenly, with the log chances of onset in and by each year."""
    first, second = stats.qmc.Sobol(2, seed=0).random(REFERENCE_POINTS).T
    shapes, scales = stats.lognorm(0.3, scale=2.5).ppf(first), 5 + 10 * second
    cdf = stats.weibull_min(shapes[:, None], scale=scales[:, None]).cdf(np.arange(15))
    grid = {"shape": shapes, "scale": scales, "mean": scales * special.gamma(1 + 1 / shapes)}
    return grid, np.log(np.diff(cdf) + 1e-300), np.log(cdf + 1e-300)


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
    counts = random.poisson(onset @ infections).astype(float)

    def summary(curves: np.ndarray) -> Values:
        years = {f"infections in {1980 + year}": curves[..., year] for year in (0, 6, 11)}
        return years | {"all infections": curves.sum(axis=-1)}

    precision = basis * np.append(1, 10 * roughness[1:]) @ basis.T
    curves, weights = _weighted_curves(onset, counts, precision)
    return Trial(
        model,
        dataclasses.replace(design, counts=counts),
        {"components[0]": dist.Normal(level, 1.0)},
        summary(infections),
        lambda draws: summary(draws["infections"]),
        summary(curves),
        weights,
    )


def _weighted_curves(
    onset: np.ndarray, counts: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Importance sampling of log infections, whose prior is normal about log 200."""

    def log_density(logs: np.ndarray) -> np.ndarray:
        expected, offsets = np.exp(logs) @ onset.T, logs - np.log(200)
        return np.log(expected) @ counts - (expected + offsets @ precision * offsets / 2).sum(-1)

    peak = optimize.minimize(lambda logs: -log_density(logs), np.full(12, np.log(200))).x
    slopes = onset * np.exp(peak)
    covariance = np.linalg.inv(precision + slopes.T / slopes.sum(axis=1) @ slopes)
    proposal = stats.multivariate_t(peak, covariance, df=8, seed=0)
    logs = proposal.rvs(REFERENCE_POINTS)
    return np.exp(logs), special.softmax(log_density(logs) - proposal.logpdf(logs))


def _by_tenth(ranks: np.ndarray) -> np.ndarray:
    return np.histogram(np.clip(ranks, 0, 1), BINS, (0, 1))[0]


def _rank_row(ranks: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    gaps = ranks - reference
    return {
        "Ranks by tenth": " ".join(map(str, _by_tenth(ranks))),
        "p-value": f"{stats.chisquare(_by_tenth(ranks)).pvalue:.3f}",
        "Reference's p-value": f"{stats.chisquare(_by_tenth(reference)).pvalue:.3f}",
        "Mean gap (standard error)": f"{gaps.mean():+.4f} ({stats.sem(gaps):.4f})",
        "Largest gap": f"{abs(gaps).max():.3f}",
        "95% interval holds the truth": f"{np.mean(abs(ranks - 0.5) < 0.475):.1%}",
    }


def _calibration() -> Section:
    rows = []
    for name, make in (("Incubation", _incubation_trial), ("Back-calculation", _backcalc_trial)):
        random, ranks, refused = np.random.default_rng(0), {}, 0
        for seed in range(REPLICATES):
            trial = make(random)
            fitted = jaxhiv.fit(trial.model, trial.data)
            posterior = jaxhiv.sample_posterior(fitted, priors=trial.priors, draws=250, seed=seed)
            refused += posterior.reason is not None
            draws = trial.summary(posterior.draws)
            for key, value in trial.truth.items():
                pair = np.mean(draws[key] < value), trial.weights @ (trial.reference[key] < value)
                ranks.setdefault(key, []).append(pair)
        rows += [
            {"Model": name, "Quantity": key}
            | _rank_row(*np.transpose(pairs))
            | {"Runs refused": refused}
            for key, pairs in ranks.items()
        ]
    method = (
        f"For each model, {REPLICATES} truths are drawn from the prior and data from each truth, "
        "with NumPy and SciPy. If the sampler is right, the share of its posterior draws below the "
        "truth is uniform, which a chi-square test checks. That test also fails on truths that are "
        "uneven by chance, so each rank is compared with a reference for the same data, from "
        f"{REFERENCE_POINTS:,} weighted points and no Markov chain. Their gap is the sharper test: "
        "it should average 0, with a scatter of about 0.015 from the finite draws. The incubation "
        "data are truncated and interval-censored, with one prior bounded on both sides. Runs that "
        "the diagnostics refuse are counted, and kept in the ranks."
    )
    return Section("Simulation-based calibration", method, rows)


def sections() -> list[Section]:
    return [_diagnostics(), _calibration()]
