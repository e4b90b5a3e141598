"""The public function."""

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
    options, table = read_options(args), read_table(args.data)
    content = None if args.base is None else load_treatment(args.base)[0]
    stages = len(content["stages"]["initial"]) if content else len(CD4_LIMITS) + 1
    cohort = read_cohort(table, stages, args.unit, args.max_groups)
    knots = _knots(args.knots, content, cohort) if cohort.asked.any() else ()
    regressions = []
    for group in dict.fromkeys(cohort.group):
        own, where = cohort.group == group, table.name + f", group '{group}'" * bool(group)
        if (rows := own & cohort.timed).any():
            regressions.append(fit_times(cohort, rows, stages, where))
        if (rows := own & cohort.asked).any():
            regressions.append(fit_uptake(cohort, rows, knots, stages * args.by_stage, where))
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


def _knots(given: Sequence[float] | None, content: Any, cohort: Cohort) -> list[float]:
    if given is None:
        years = cohort.year[cohort.asked]
        ends = [np.floor(years.min()), np.ceil(years.max())][: len(np.unique(years))]
        given = content["uptake"]["years"] if content else ends
    if not len(given) or not (np.diff(given) > 0).all() or not np.isfinite(given).all():
        raise InputError("--knots needs years in rising order, such as 1996,1999.")
    return [float(year) for year in given]
