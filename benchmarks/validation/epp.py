"""The age-structured model against the R package eppasm, and against Spectrum's stored results."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxhiv
from benchmarks import epp_vectors as vectors
from benchmarks.harness import Section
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
        sampler = result.tables["sampler"].iloc[0]
        rows.append(
            {"Seed": seed, "Best log posterior": f"{result.details['log_posterior']:.4f}"}
            | {n: f"{gap:.4f}" for n, gap in zip(("Lower", "Median", "Upper"), gaps, strict=True)}
            | {"Effective draws": f"{sampler['effective_draws']:,.0f}"}
            | {"Pareto k": f"{sampler['pareto_k']:.2f}"}
            | {"SD of the seed's logit": f"{result.estimates['seed_logit'].se:.2f}"}
        )
    method = (
        "The largest difference in any year from eppasm's median and 95% limits of prevalence at "
        f"15-49. Its best log posterior is {reference['best_log_posterior']}. Its sampler gave the "
        f"seed's logit an SD of {reference['sd'][7]:.2f}: it reaches less far along the ridge on "
        "which a smaller seed is made up for by faster growth, where prevalence barely changes."
    )
    return Section("Maputo's posterior against eppasm's", method, rows)


def regions() -> Section:
    folder, rows = jaxhiv.example("simulated-country"), []
    data, truth = (pd.read_csv(folder / f"{name}.csv") for name in ("regions", "truth"))
    # Without its early years, the Highlands' data say little about how the epidemic grew.
    data = data[(data["region"] == "Lowlands") | (data["year"] >= 2010)]
    given = {"surveillance": data, "populations": folder / "populations.csv", "draws": 1000}
    refusals = []
    for joint in (False, True):
        result = jaxhiv.epp(folder / "simulated.PJNZ", fit=True, joint=joint, **given)
        if not result.converged:
            kind = "joint" if joint else "separate"
            refusals.append(f"**The {kind} fit is not to be trusted.** {result.reason}")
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
    return Section("Regions fitted apart and jointly", " ".join([method, *refusals]), paired)


def sections() -> list[Section]:
    return [projections(), likelihoods(), posterior(), regions()]
