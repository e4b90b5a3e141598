"""One group's two regressions: Gumbel times by leg and stage, and binomial uptake."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhiv.analyses.common import Estimation
from jaxhiv.durations import Gumbel
from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.io.backcalc.cohort import Cohort
from jaxhiv.io.tables.cells import Mask
from jaxhiv.models.backcalc.regressions import BinomialUptake, LocationRegression, Offers
from jaxhiv.models.incubation import observations


class Regression(NamedTuple):
    """`cells` places each estimate among the fit's; `section` makes a treatment file's table."""

    group: str
    part: str
    fit: Fit
    cells: dict[str, tuple[str, Any]]
    section: Callable[[Estimation], dict[str, Any]]
    warnings: list[str]

    @property
    def label(self) -> str:
        return f"{self.group}, {self.part}" if self.group else self.part


def fit_times(cohort: Cohort, rows: Mask, stages: int, where: str) -> Regression:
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
    fitted = fit(model, data, free=("coefficients", "duration.scale"))

    def section(own: Estimation) -> dict[str, Any]:
        values = own["coefficients"].value
        return {
            "scale": own.estimate("duration.scale").value,
            "stage_effects": np.interp(range(stages), present, [*values[len(legs) :], 0]).tolist(),
            "intercepts": dict(zip(legs, values.tolist(), strict=False)),
        }

    cells: dict[str, Any] = {name: ("coefficients", place) for place, name in enumerate(names)}
    cells["scale"] = ("duration.scale", ())
    absent = sorted(set(range(1, stages + 1)) - set(present + 1))
    warning = (
        f"{where}: no time begins in stage {shortlist(absent)}. The effect of such a stage is "
        "taken from its neighbours, and is not an estimate."
    )
    group = cohort.group[rows][0]
    return Regression(group, "times", fitted, cells, section, [warning] * bool(absent))


def fit_uptake(
    cohort: Cohort, rows: Mask, knots: Sequence[float], stages: int, where: str
) -> Regression:
    """The chance at each knot: one for each of the `stages`, or with 0 one for all."""
    early = rows & (cohort.year < knots[0])
    if (cohort.treated[early] > 0).any():
        raise InputError(
            f"{where}: treatment was started in {cohort.year[early & (cohort.treated > 0)].min():g}"
            f", before the schedule begins in {knots[0]:g}. Give an earlier first year in --knots."
        )
    rows = rows & ~early
    stage = cohort.stage[rows] * bool(stages)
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
    names = {
        f"uptake_{year}" + f"_stage_{label}" * bool(stages): ("chances", (i, j))
        for i, year in enumerate(years)
        for j, label in enumerate(labels)
    }

    def section(own: Estimation) -> dict[str, Any]:
        chances = own["chances"].value if stages else own["chances"].value[:, 0]
        return {"years": list(map(float, knots)), "chances": chances.tolist()}

    return Regression(cohort.group[rows][0], "uptake", fitted, names, section, [])
