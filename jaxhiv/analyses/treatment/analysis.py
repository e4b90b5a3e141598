"""From a cohort's records to the times in each stage and the uptake of treatment."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import IntervalSteps, Presentation, build_result, read_options
from jaxhiv.analyses.treatment.presentation import present
from jaxhiv.analyses.treatment.regressions import fit_times, fit_uptake
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.backcalc.cohort import CD4_LIMITS, Cohort, read_cohort
from jaxhiv.io.backcalc.treatment_file import load_treatment
from jaxhiv.io.tables import read_table
from jaxhiv.options.treatment import TreatmentOptions
from jaxhiv.result import Result


@command(TreatmentOptions)
def treatment(args: TreatmentOptions) -> Result:
    options = read_options(args)
    table = read_table(args.data)
    base = None if args.base is None else load_treatment(args.base)[0]
    stages = len(base["stages"]["initial"]) if base else len(CD4_LIMITS) + 1
    cohort = read_cohort(table, stages, args.unit, args.max_groups)
    knots = _knots(args.knots, base, cohort) if cohort.asked.any() else ()
    regressions = []
    for group in dict.fromkeys(cohort.group):
        where = f"{table.name}, group '{group}'" if group else table.name
        timed = (cohort.group == group) & cohort.timed
        asked = (cohort.group == group) & cohort.asked
        if timed.any():
            regressions.append(fit_times(cohort, timed, stages, where))
        if asked.any():
            uptake_stages = stages if args.by_stage else 0
            regressions.append(fit_uptake(cohort, asked, knots, uptake_stages, where))
    fits = {regression.label: regression.fit for regression in regressions}
    remedy = "Each leg and stage needs times that end in an event."
    failures = (f"{label}: {fit.reason} {remedy}" for label, fit in fits.items() if fit.reason)
    return build_result(
        fits,
        options,
        functools.partial(present, cohort, regressions, base),
        model="treatment",
        title=f"Treatment in {table.name}",
        inputs=[table],
        settings={"knots": list(knots), "by_stage": args.by_stage, "unit": args.unit},
        always=Presentation(reason=next(failures, None)),
        # Nothing is summed over the regressions, so they can share a seed.
        steps=_RegressionSteps(seed_stride=0),
    )


class _RegressionSteps(IntervalSteps):
    """Each regression is a group, and takes only the priors on its kind of parameter."""

    def of_group(self, group: str, fitted: Fit, options: Uncertainty) -> Intervals:
        is_uptake = "chances" in fitted.space.names
        priors = {
            name: prior
            for name, prior in options.priors.items()
            if name.startswith("chances") == is_uptake
        }
        options = dataclasses.replace(options, priors=priors)
        return intervals(fitted, options, profiled=fitted.space.names)


def _knots(knots: Sequence[float] | None, base: Any, cohort: Cohort) -> list[float]:
    """The years of the uptake schedule: the user's, the base file's, or the cohort's two ends."""
    if knots is None and base:
        knots = base["uptake"]["years"]
    if knots is None:
        years = cohort.year[cohort.asked]
        knots = [np.floor(years.min())]
        if years.max() > years.min():
            knots.append(np.ceil(years.max()))
    if not len(knots) or not (np.diff(knots) > 0).all() or not np.isfinite(knots).all():
        raise InputError("--knots needs years in rising order, such as 1996,1999.")
    return [float(year) for year in knots]
