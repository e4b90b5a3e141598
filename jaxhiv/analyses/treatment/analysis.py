"""The public function."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhiv.analyses.common import Presentation, build_result, read_options
from jaxhiv.analyses.treatment.presentation import present
from jaxhiv.analyses.treatment.regressions import fit_times, fit_uptake
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.totals import GroupIntervals
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.backcalc import TreatmentSource
from jaxhiv.io.backcalc.cohort import CD4_LIMITS, Cohort, read_cohort
from jaxhiv.io.backcalc.treatment_file import load_treatment
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_GROUPS
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table
from jaxhiv.result import Result


@records_inputs
def treatment(
    data: TableSource,
    *,
    base: TreatmentSource | None = None,
    knots: Sequence[float] | None = None,
    by_stage: bool = False,
    unit: str = "years",
    max_groups: int = MAX_GROUPS,
    uncertainty: str = "wald",
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate treated times to AIDS and the uptake of treatment, for `backcalc`.

    Args:
        data: Rows with `stage` or `cd4`; `leg` with `lower` and `upper` for the times; `year` and
            `treated` for uptake; optional `count` and `group`.
        base: A treatment file. The result's `files["treatment.toml"]` is it with the estimates.
        knots: The years between which uptake is linear: by default those of `base`, or else the
            first and the last.
        by_stage: Whether uptake differs by stage.
        unit: The unit of the times. Estimates are in years.

    The result's `fit` maps labels such as "times" or "drug users, uptake" to fits.
    """
    options, table = read_options(uncertainty, level, draws, seed, priors), read_table(data)
    content = None if base is None else load_treatment(base)[0]
    stages = len(content["stages"]["initial"]) if content else len(CD4_LIMITS) + 1
    cohort = read_cohort(table, stages, unit, max_groups)
    knots = _knots(knots, content, cohort) if cohort.asked.any() else ()
    regressions = []
    for group in dict.fromkeys(cohort.group):
        own, where = cohort.group == group, table.name + f", group '{group}'" * bool(group)
        if (rows := own & cohort.timed).any():
            regressions.append(fit_times(cohort, rows, stages, where))
        if (rows := own & cohort.asked).any():
            regressions.append(fit_uptake(cohort, rows, knots, stages * by_stage, where))
    fits = {one.label: one.fit for one in regressions}
    remedy = "Each leg and stage needs times that end in an event."
    failures = (f"{label}: {fit.reason} {remedy}" for label, fit in fits.items() if fit.reason)
    return build_result(
        fits,
        options,
        functools.partial(present, cohort, regressions, content),
        model="treatment",
        title=f"Treatment in {table.name}",
        inputs=[table],
        settings={"knots": list(knots), "by_stage": by_stage, "unit": unit},
        always=Presentation(reason=next(failures, None)),
        find_intervals=_intervals,
    )


def _intervals(fits: Mapping[str, Fit], options: Uncertainty) -> GroupIntervals:
    """Each regression takes the priors on its own parameters."""
    by_label = {}
    for label, fit in fits.items():
        is_uptake = "chances" in fit.space.names
        priors = {n: p for n, p in options.priors.items() if n.startswith("chances") == is_uptake}
        own = dataclasses.replace(options, priors=priors)
        by_label[label] = intervals(fit, own, profiled=fit.space.names)
    return GroupIntervals(by_label, Intervals({}))


def _knots(given: Sequence[float] | None, content: Any, cohort: Cohort) -> list[float]:
    if given is None:
        years = cohort.year[cohort.asked]
        ends = [np.floor(years.min()), np.ceil(years.max())][: len(np.unique(years))]
        given = content["uptake"]["years"] if content else ends
    if not len(given) or not (np.diff(given) > 0).all() or not np.isfinite(given).all():
        raise InputError("--knots needs years in rising order, such as 1996,1999.")
    return [float(year) for year in given]
