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
    """One group's fit of one `part`: "times" or "uptake".

    `cells` gives, for each name that users see, the fit's quantity and the index within it.
    `section` turns the estimates into that part's table in a treatment file.
    """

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
    """Regress the times on leg and stage: location = intercept[leg] + effect[stage].

    The times are Gumbel with one scale. The effect of the last stage in the data is 0.
    """
    leg, stage = cohort.leg[rows], cohort.stage[rows]
    legs = list(dict.fromkeys(leg.tolist()))
    stages_present = np.unique(stage)
    design = np.column_stack(
        [leg == name for name in legs] + [stage == s for s in stages_present[:-1]]
    )
    if np.linalg.matrix_rank(design.astype(float)) < design.shape[1]:
        raise InputError(
            f"{where}: legs and stages do not overlap enough to tell their effects apart. Add "
            "people whose legs share a stage, or merge legs."
        )
    names = [f"intercept_{name}" for name in legs] + [f"stage_{s + 1}" for s in stages_present[:-1]]
    times = {name: values[rows] for name, values in cohort.times.items()}
    data = observations(count=cohort.people[rows], covariates=design, **times)
    typical_time = np.mean(np.where(np.isfinite(times["upper"]), times["upper"], times["lower"]))
    is_intercept = np.arange(len(names)) < len(legs)
    model = LocationRegression(
        Gumbel(0.0, 1.0),  # type: ignore[arg-type]
        typical_time * is_intercept,
        covariate_names=tuple(names),
    )
    fitted = fit(model, data, free=("coefficients", "duration.scale"))

    def section(estimation: Estimation) -> dict[str, Any]:
        coefficients = estimation["coefficients"].value
        intercepts = coefficients[: len(legs)]
        effects = [*coefficients[len(legs) :], 0]
        return {
            "scale": estimation.estimate("duration.scale").value,
            "stage_effects": np.interp(range(stages), stages_present, effects).tolist(),
            "intercepts": dict(zip(legs, intercepts.tolist(), strict=True)),
        }

    cells: dict[str, Any] = {name: ("coefficients", place) for place, name in enumerate(names)}
    cells["scale"] = ("duration.scale", ())
    absent = sorted(set(range(1, stages + 1)) - set(stages_present + 1))
    warning = (
        f"{where}: no time begins in stage {shortlist(absent)}. The effect of such a stage is "
        "taken from its neighbours, and is not an estimate."
    )
    group = cohort.group[rows][0]
    return Regression(group, "times", fitted, cells, section, [warning] if absent else [])


def fit_uptake(
    cohort: Cohort, rows: Mask, knots: Sequence[float], stages: int, where: str
) -> Regression:
    """A binomial fit of the chance of starting treatment, which is linear between the knots.

    Each of the `stages` has its own chances. With `stages` = 0, all stages share them.
    """
    early = rows & (cohort.year < knots[0])
    if (cohort.treated[early] > 0).any():
        raise InputError(
            f"{where}: treatment was started in {cohort.year[early & (cohort.treated > 0)].min():g}"
            f", before the schedule begins in {knots[0]:g}. Give an earlier first year in --knots."
        )
    rows = rows & ~early
    stage = cohort.stage[rows] if stages else np.zeros_like(cohort.stage[rows])
    # A cell is a distinct pair of year and stage. One complex number holds both for `unique`.
    cells, cell_of_row = np.unique(cohort.year[rows] + 1j * stage, return_inverse=True)
    cell_years, cell_stages = cells.real, cells.imag.astype(int)
    weights = np.column_stack([np.interp(cell_years, knots, unit) for unit in np.eye(len(knots))])
    years = tuple(f"{knot:g}" for knot in knots)
    for index in range(stages or 1):
        stage_weights = weights[cell_stages == index]
        if not len(stage_weights) or np.linalg.matrix_rank(stage_weights) < len(knots):
            in_stage = f" in stage {index + 1}" if stages else ""
            alternative = ", or leave out --by-stage" if stages else ""
            raise InputError(
                f"{where}: too few years are observed{in_stage} to settle uptake in "
                f"{shortlist(years)}. Give other --knots{alternative}."
            )

    people = np.bincount(cell_of_row, cohort.people[rows])
    treated = np.bincount(cell_of_row, cohort.people[rows] * cohort.treated[rows])
    data = Offers(weights, cell_stages, people, treated)  # type: ignore[arg-type]
    labels = tuple(str(n + 1) for n in range(stages)) if stages else ("all",)
    model = BinomialUptake(np.zeros((len(years), len(labels))), years, labels)  # type: ignore[arg-type]
    fitted = fit(model, data)
    names: dict[str, tuple[str, Any]] = {}
    for row, year in enumerate(years):
        for column, label in enumerate(labels):
            name = f"uptake_{year}_stage_{label}" if stages else f"uptake_{year}"
            names[name] = ("chances", (row, column))

    def section(estimation: Estimation) -> dict[str, Any]:
        chances = estimation["chances"].value if stages else estimation["chances"].value[:, 0]
        return {"years": list(map(float, knots)), "chances": chances.tolist()}

    return Regression(cohort.group[rows][0], "uptake", fitted, names, section, [])
