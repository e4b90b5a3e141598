"""One group's two regressions: Gumbel times by leg and stage, and binomial uptake."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhiv.durations import Gumbel
from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.backcalc.cohort import Cohort
from jaxhiv.io.tables.cells import Mask
from jaxhiv.models.backcalc.regressions import BinomialUptake, LocationRegression, Offers
from jaxhiv.models.incubation import observations
from jaxhiv.result import Estimate


class Part(NamedTuple):
    """A regression, its estimates, and the table of a treatment file that holds them."""

    fit: Fit
    found: Intervals
    estimates: dict[str, Estimate]
    section: dict[str, Any]
    warnings: list[str]


def fit_times(cohort: Cohort, rows: Mask, stages: int, options: Uncertainty, where: str) -> Part:
    """A Gumbel location is the leg's intercept plus the stage's effect, 0 in the last stage."""
    leg, stage = cohort.leg[rows], cohort.stage[rows]
    legs, present = list(dict.fromkeys(leg.tolist())), np.unique(stage)
    design = np.column_stack([leg == name for name in legs] + [stage == s for s in present[:-1]])
    if np.linalg.matrix_rank(design * 1.0) < design.shape[1]:
        raise InputError(
            f"{where}: legs and stages do not overlap enough to tell their effects apart. Add "
            "people whose legs share a stage, or merge legs."
        )
    names = [f"intercept_{name}" for name in legs] + [f"stage_{s + 1}" for s in present[:-1]]
    times = {name: values[rows] for name, values in cohort.times.items()}
    data = observations(count=cohort.people[rows], covariates=design, **times)
    typical = np.mean(np.where(np.isfinite(times["upper"]), times["upper"], times["lower"]))
    model = LocationRegression(
        Gumbel(0.0, 1.0),  # type: ignore[arg-type]
        typical * (np.arange(len(names)) < len(legs)),
        covariate_names=tuple(names),
    )
    free = ("coefficients", "duration.scale")
    fitted = fit(model, data, free=free)
    found = intervals(fitted, _applicable(options, uptake=False), profiled=free)
    estimates = {name: Estimate.of(found["coefficients"], n) for n, name in enumerate(names)}
    estimates["scale"] = Estimate.of(found["duration.scale"])
    values = found["coefficients"].value
    section = {
        "scale": estimates["scale"].value,
        "stage_effects": np.interp(range(stages), present, [*values[len(legs) :], 0]).tolist(),
        "intercepts": dict(zip(legs, values.tolist(), strict=False)),
    }
    warnings = list(found.warnings)
    if absent := sorted(set(range(1, stages + 1)) - set(present + 1)):
        warnings.append(
            f"No time begins in stage {shortlist(absent)}. The effect of such a stage is taken "
            "from its neighbours, and is not an estimate."
        )
    return Part(fitted, found, estimates, section, warnings)


def fit_uptake(
    cohort: Cohort,
    rows: Mask,
    knots: Sequence[float],
    stages: int | None,
    options: Uncertainty,
    where: str,
) -> Part:
    """The chance at each knot: one for each of the `stages`, or with None one for all."""
    early = rows & (cohort.year < knots[0])
    if (cohort.treated[early] > 0).any():
        raise InputError(
            f"{where}: treatment was started in {cohort.year[early & (cohort.treated > 0)].min():g}"
            f", before the schedule begins in {knots[0]:g}. Give an earlier first year in --knots."
        )
    rows = rows & ~early
    stage = cohort.stage[rows] * (stages is not None)
    cells, cell = np.unique(cohort.year[rows] + 1j * stage, return_inverse=True)
    weights = np.column_stack([np.interp(cells.real, knots, one) for one in np.eye(len(knots))])
    for index in range(stages or 1):
        own = weights[cells.imag == index]
        if not len(own) or np.linalg.matrix_rank(own) < len(knots):
            raise InputError(
                f"{where}: too few years are observed{f' in stage {index + 1}' * bool(stages)} to "
                f"settle uptake in {shortlist(f'{knot:g}' for knot in knots)}. Give other --knots"
                + (", or leave out --by-stage." if stages else ".")
            )
    people = cohort.people[rows]
    totals = (np.bincount(cell, part) for part in (people, people * cohort.treated[rows]))
    data = Offers(weights, cells.imag.astype(int), *totals)  # type: ignore[arg-type]
    years = tuple(f"{knot:g}" for knot in knots)
    labels = tuple(str(n + 1) for n in range(stages)) if stages else ("all",)
    fitted = fit(BinomialUptake(np.zeros((len(years), len(labels))), years, labels), data)  # type: ignore[arg-type]
    found = intervals(fitted, _applicable(options, uptake=True), profiled=["chances"])
    estimates = {
        f"uptake_{year}" + f"_stage_{label}" * bool(stages): Estimate.of(found["chances"], (i, j))
        for i, year in enumerate(years)
        for j, label in enumerate(labels)
    }
    chances = found["chances"].value if stages else found["chances"].value[:, 0]
    section = {"years": list(map(float, knots)), "chances": chances.tolist()}
    return Part(fitted, found, estimates, section, list(found.warnings))


def _applicable(options: Uncertainty, *, uptake: bool) -> Uncertainty:
    priors = {name: p for name, p in options.priors.items() if name.startswith("chances") == uptake}
    return dataclasses.replace(options, priors=priors)
