"""The age-structured model against the R package eppasm, and against Spectrum's stored results."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxhiv
from benchmarks import epp_vectors as vectors
from benchmarks.harness import Section
from jaxhiv.inference.bayes.convergence import importance_reason
from jaxhiv.inference.bayes.importance import importance_sample
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured
from jaxhiv.models.epp.outputs import yearly_totals

_SEEDS = 3


@eqx.filter_jit
def everything(model: AgeStructured) -> dict[str, jax.Array]:
    projection = model.project()
    return yearly_totals(projection, model.country) | projection._asdict()


def projections() -> Section:
    rows = []
    for name, path in vectors.FILES.items():
        file, theirs = read_spectrum(path), vectors.load(f"direct_{name}", "eppasm")
        ours, parity = (
            jax.device_get(everything(AgeStructured.from_incidence(file.country(as_eppasm=flag))))
            for flag in (False, True)
        )
        arrays = {key: vectors.year_first(values) for key, values in theirs.items()}
        error = max(abs(parity[key] - v).max() / (v.max() or 1) for key, v in arrays.items())
        stored = file.stored["living"]
        sizeable = stored > stored.max() / 10
        gaps = [abs(own["living"][sizeable] / stored[sizeable] - 1).max() for own in (parity, ours)]
        rows.append(
            {
                "File": name.rpartition("_")[0].replace("_", " ").title(),
                "Spectrum": file.version,
                "From eppasm": f"{error:.0e}",
                "From Spectrum, as eppasm": f"{gaps[0]:.1%}",
                "From Spectrum, by default": f"{gaps[1]:.1%}",
            }
        )
    method = (
        "Each Spectrum file is read and projected from its own incidence. The difference from "
        "eppasm 0.8.6, with `--as-eppasm`, is the largest in any of twelve arrays of states and "
        "flows, over that array's largest value. That from Spectrum is the largest in adults with "
        "HIV, in the years with at least a tenth of their peak. South Africa's stored results "
        "come from another model, Goals."
    )
    return Section("Projections from Spectrum files", method, rows)


def likelihoods() -> Section:
    rows, terms = [], eqx.filter_jit(vectors.log_terms)
    for label, case, curve, source in (
        ("Maputo, r-hybrid", "fit_maputo_rhybrid", "r-hybrid", "eppasm"),
        ("Maputo, r-hybrid, prior draws", "fit_maputo_rhybrid", "r-hybrid", "prior_draws"),
        ("Maputo, r-spline", "fit_maputo_rspline", "r-spline", "eppasm"),
        ("Botswana, matched population", "fit_botswana_matched", "r-hybrid", "eppasm"),
    ):
        (model, data), points = vectors.fit_case(case, curve), vectors.load(case, source)
        points = points if isinstance(points, list) else [points]
        errors = np.abs(
            [terms(model, data, np.array(p["theta"])) - vectors.expected_terms(p) for p in points]
        )
        names = ("Sites", "Census", "Surveys", "Prior")
        largest = {name: f"{e:.0e}" for name, e in zip(names, errors.max(axis=0), strict=True)}
        rows.append({"Case": label, "Points": len(points)} | largest)
    method = (
        "The largest absolute difference from eppasm in each part of the log posterior, with "
        "`--as-eppasm`. For sites the reference is eppasm's integral worked out in logarithms."
    )
    return Section("Likelihoods and priors of the age-structured model", method, rows)


def posterior() -> Section:
    reference, rows = vectors.load(*vectors.IMIS), []
    columns = [f"prevalence_15_49{end}" for end in ("_lower", "", "_upper")]
    for seed in range(_SEEDS):
        result = jaxhiv.epp(vectors.FILES["maputo_563"], fit=True, seed=seed)
        ours = result.tables["years"].set_index("year").loc[reference["year"], columns]
        gaps = np.abs(ours.to_numpy() - reference["prevalence_15_49"]).max(axis=0)
        run = result.tables["sampler"].iloc[0]
        rows.append(
            {"Seed": seed, "Best log posterior": f"{result.details['log_posterior']:.4f}"}
            | {n: f"{gap:.4f}" for n, gap in zip(("Lower", "Median", "Upper"), gaps, strict=True)}
            | {"Effective draws": f"{run['effective_draws']:,.0f}"}
            | {"Diagnostic": _diagnostic(run)}
            | {"SD of the seed's logit": f"{result.estimates['seed_logit'].se:.2f}"}
        )
    method = (
        "The largest difference in any year from eppasm's median and 95% limits of prevalence at "
        f"15-49. Its best log posterior is {reference['best_log_posterior']}. Its sampler gave the "
        f"seed's logit an SD of {reference['sd'][7]:.2f}: it reaches less far along the ridge on "
        "which a smaller seed is made up for by faster growth, where prevalence barely changes."
    )
    return Section("Maputo's posterior against eppasm's", method, rows)


def _diagnostic(facts: Any) -> str:
    if np.isfinite(facts.get("r_hat", np.nan)):
        return f"R-hat {facts['r_hat']:.3f}"
    return f"Pareto k {facts['pareto_k']:.2f}"


def _hard_density(ridge: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """The first and the third coordinates are standard normal."""
    along, across, neck = points[:, :3].clip(-50, 50).T
    funnel = ((points[:, 3:7].T * np.exp(-0.4 * neck)) ** 2).sum(axis=0) + 3.2 * neck
    rest = along**2 + neck**2 + (points[:, 7:] ** 2).sum(axis=1)
    return -(((across - ridge(along)) / 0.3) ** 2 + funnel + rest) / 2


def sampler() -> Section:
    ridges = {"Parabola": lambda x: 0.6 * x**2, "Wave": lambda x: 1.5 * np.sin(1.5 * x)}
    ridges["Exponential"], rows = lambda x: 0.7 * np.exp(x), []
    for name, ridge in ridges.items():
        density = functools.partial(_hard_density, ridge)
        runs = [importance_sample(density, np.zeros(14), np.eye(14) / 2, 2000, s) for s in range(5)]
        limits = [np.quantile(run.points[:, [0, 2]], [0.025, 0.975], axis=0) for run in runs]
        along, neck = np.diff(ndtr(limits), axis=1).mean(axis=(0, 1))
        rows.append(
            {
                "Ridge": name,
                "Trusted": sum(not importance_reason(run.facts()) for run in runs),
                "By chains": sum(run.pareto_k is None for run in runs),
                "Evaluations": f"{np.mean([run.evaluations for run in runs]):,.0f}",
                "Along the ridge": f"{along:.1%}",
                "Along the funnel": f"{neck:.1%}",
            }
        )
    method = (
        "Five runs on each of three densities in 14 dimensions, with a thin, bent ridge and a "
        "funnel. The last columns are the exact probability within the 95% intervals, averaged "
        "over the runs. Where it is lower, the sampler did not reach the ridge's far end."
    )
    return Section("Importance sampling on hard densities", method, rows)


def regions() -> Section:
    folder, rows = jaxhiv.example("simulated-country"), []
    data, truth = (pd.read_csv(folder / f"{name}.csv") for name in ("regions", "truth"))
    # Without its early years, the Highlands' data say little about how the epidemic grew.
    data = data[(data["region"] == "Lowlands") | (data["year"] >= 2010)]
    given = {"surveillance": data, "populations": folder / "populations.csv"}
    notes = []
    for joint in (False, True):
        result = jaxhiv.epp(folder / "simulated.PJNZ", fit=True, joint=joint, **given)
        kind, runs = "joint" if joint else "separate", result.tables["sampler"].iterrows()
        facts = "; ".join(
            f"{run['fit']}, {run['effective_draws']:,.0f} effective draws and {_diagnostic(run)}"
            for _, run in runs
        )
        notes.append(f"The {kind} fit: {facts}.")
        if not result.converged:
            notes.append(f"**It is not to be trusted.** {result.reason}")
        years = result.tables["years"].merge(truth, on=["region", "year"], suffixes=("", "_true"))
        for _, row in years[years["year"].isin([1995, 2005, 2020])].iterrows():
            median, lower, upper, true = (
                f"{row[f'prevalence_15_49{end}']:.1%}" for end in ("", "_lower", "_upper", "_true")
            )
            place = {"Region": row["region"], "Year": row["year"], "Truth": true}
            rows.append(place | {"Joint" if joint else "Apart": f"{median} ({lower} to {upper})"})
    half = len(rows) // 2
    method = (
        "Prevalence at 15-49 with 95% intervals, in the two regions of `simulated-country`. The "
        "Highlands' data before 2010 are withheld. This is one simulation, not a study of coverage."
    )
    paired = [apart | joint for apart, joint in zip(rows[:half], rows[half:], strict=True)]
    return Section("Regions fitted apart and jointly", " ".join([method, *notes]), paired)


def sections() -> list[Section]:
    return [projections(), likelihoods(), posterior(), sampler(), regions()]
