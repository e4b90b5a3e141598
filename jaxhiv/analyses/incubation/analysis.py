"""From a table of waiting times to their fitted distribution."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv import progress
from jaxhiv.analyses.incubation import charts, wording
from jaxhiv.analyses.incubation.candidates import Candidate, Problem, ranking_table
from jaxhiv.analyses.incubation.estimating import Wanted, duration_details, estimate
from jaxhiv.analyses.incubation.expected import compare
from jaxhiv.analyses.incubation.hypotheses import tests_table
from jaxhiv.analyses.incubation.nonparametric import overlay, turnbull_result
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.durations import FAMILIES
from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table
from jaxhiv.io.units import UNITS, unit_factor
from jaxhiv.io.waiting_layouts import Clock
from jaxhiv.io.waiting_times import read_waiting_times
from jaxhiv.result import Result
from jaxhiv.runtime import device_description, require_float64


@records_inputs
def incubation(
    data: TableSource,
    *,
    family: str = "weibull",
    shift: float | str = 0.0,
    covariates: str | Iterable[str] = (),
    at: Mapping[str, Any] | None = None,
    observed_from: float | str | None = None,
    observed_to: float | str | None = None,
    exposure_growth: float = 0.0,
    precision: float | None = None,
    quantiles: Iterable[float] = (),
    progressed_by: Iterable[float] = (),
    unit: str = "years",
    uncertainty: str | None = None,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate the time from exposure to onset, from censored and truncated observations.

    Args:
        data: Rows of `time` (and `event`); of `lower` and `upper`; or of the calendar times
            `exposure` and `onset`, or their windows. A flat array holds exact times.
        family: A family's name, "all" to rank them by AIC, or "turnbull" to assume none.
        shift: The time before which there is no onset, or "profile" to estimate it.
        covariates: Columns that multiply the time after the shift.
        at: The values of covariates at which results are reported.
        observed_from, observed_to: The calendar span in which an onset could be seen.
        exposure_growth: The exponential rate at which exposure grows within each window.
        precision: The step to which exact times were rounded.
        quantiles, progressed_by: Further estimates: shares, and times.
        unit: The unit of the times.
        uncertainty, level, draws, seed: How intervals are found; by default from the profile
            likelihood, and not at all for "turnbull".
        priors: For "nuts" and "svi".
    """
    require_float64()
    family, delay = _family(family), _shift(shift)
    method = uncertainty or ("none" if family == "turnbull" else "profile")
    options = read_options(method, level, draws, seed, priors)
    wanted = _wanted(quantiles, progressed_by)
    listed = [covariates] if isinstance(covariates, str) else covariates
    names = list(dict.fromkeys(filter(None, map(str.strip, ",".join(listed).split(",")))))
    _check(family, delay, names, exposure_growth, precision, method)
    unit = next(name for name in UNITS if unit_factor(unit, name) == 1)
    flat = isinstance(data, np.ndarray | pd.Series | list | tuple) and np.ndim(data) == 1
    table = read_table({"time": np.asarray(data)} if flat else data)
    clock = Clock(unit, observed_from, observed_to)
    rows = read_waiting_times(
        table, clock, covariates=names, at=at, precision=precision, shift=delay or 0.0
    )
    if exposure_growth and not rows.window.any():
        table.warn("no exposure is a window, so --exposure-growth changes nothing.")
    settings = {
        "family": family,
        "shift": "profile" if delay is None else delay,
        "covariates": names,
        "at": rows.reference,
        "observed_from": observed_from,
        "observed_to": observed_to,
        "exposure_growth": exposure_growth,
        "precision": precision,
        "unit": unit,
    }
    common: dict[str, Any] = {
        "model": "incubation",
        "settings": settings | wanted._asdict() | options.settings(),
        "input_hash": table.digest,
        "device": device_description(),
        "warnings": table.warnings,
    }
    if family == "turnbull":
        return turnbull_result(rows, wanted, options, unit, **common)
    problem = Problem(rows, delay, exposure_growth)
    ranked = problem.ranked(list(FAMILIES) if family == "all" else [family])
    return _result(problem, ranked, wanted, options, unit, **common)


def _result(
    problem: Problem,
    ranked: Sequence[Candidate],
    wanted: Wanted,
    options: Uncertainty,
    unit: str,
    **common: Any,
) -> Result:
    best, rows, compared = ranked[0], problem.rows, len(ranked) > 1
    warnings = [*common.pop("warnings"), *wording.ranking_warnings(ranked, unit)]
    tables = {"families": ranking_table(ranked)} if compared else {}
    featured = {"families": "Families, by AIC"} if compared else {}
    common |= {"title": f"Time to onset: {best.family}", "tables": tables, "featured": featured}
    details = {"family": best.family, "people": rows.count.sum(), "unit": unit}
    if not best.converged:
        return Result(
            converged=False,
            reason=wording.reason(best, rows, compared),
            log_likelihood=None if np.isnan(best.log_likelihood) else best.log_likelihood,
            warnings=warnings,
            details=details,
            fit=best.fit,
            **common,
        )

    with progress.task("Finding intervals"):
        estimated = estimate(problem, best, wanted, options)
        counts = compare(best.fit.model, rows, best.parameters)
        tests = tests_table(problem, best, counts.test)
    band = estimated.found["cdf"]
    curves = {"cdf": band.value, "lower": band.lower, "upper": band.upper}
    curves |= {"density": best.outline.density, "hazard": best.outline.hazard}
    tables["fitted"] = pd.DataFrame(
        {"time": problem.times, **curves, "beyond_data": problem.times > rows.longest}
    )
    tables |= {"counts": counts.table, "tests": tests} | overlay(rows)
    featured |= {"tests": "Tests"} if len(tests) else {}
    if best.profile is not None:
        tables["shift_profile"] = best.profile.table()
    if compared:
        tables["family_curves"] = pd.concat(
            pd.DataFrame({"family": one.family, "time": problem.times, "cdf": one.outline.cdf})
            for one in ranked
            if one.converged
        ).reset_index(drop=True)

    said = wording.in_users_names(estimated.found.warnings, best)
    warnings += [*said, *wording.unexplained(estimated.estimates, said)]
    warnings += wording.fit_warnings(best, rows, counts, options.method, unit)
    warnings += wording.shift_warnings(best, options)
    # A normal law cannot stand in for a likelihood that never falls on one side.
    unbounded = estimated.estimates["median"].upper == np.inf and not estimated.found.draws
    if unbounded:
        warnings.append(
            "Other models will take this duration as known, though its median has no upper limit. "
            "--uncertainty bootstrap passes its uncertainty on."
        )
    result = Result(
        log_likelihood=best.log_likelihood,
        findings=[*wording.findings(ranked, rows, estimated.estimates, tests, options.level, unit)],
        estimates=estimated.estimates,
        charts=charts.parametric(tables, unit, estimated.band, wording.at_reference(rows)),
        warnings=warnings,
        details=details
        | {"aic": best.aic}
        | duration_details(best, estimated, options, with_draws=not unbounded),
        fit=estimated.fit,
        **common,
    )
    return with_posterior(result, estimated.found.posterior)


def _family(given: str) -> str:
    choices, name = [*FAMILIES, "all", "turnbull"], given.lower().replace("-", "").strip()
    if name not in choices:
        raise InputError(f"--family has no '{given}'. {suggestion(given, choices)}")
    return name


def _shift(given: float | str) -> float | None:
    if str(given).strip().lower() == "profile":
        return None
    try:
        if 0 <= float(given) < math.inf:
            return float(given)
    except ValueError:
        pass
    raise InputError(f"--shift is '{given}'. Give a time of 0 or more, or the word profile.")


def _wanted(quantiles: Iterable[float], progressed_by: Iterable[float]) -> Wanted:
    wanted = Wanted(*(tuple(dict.fromkeys(map(float, one))) for one in (quantiles, progressed_by)))
    for share in wanted.quantiles:
        if not 0 < share < 1:
            raise InputError(
                f"--quantiles holds {share:g}. Give shares between 0 and 1, like 0.95."
            )
    for time in wanted.progressed_by:
        if not 0 < time < math.inf:
            raise InputError(f"--progressed-by holds {time:g}. Give finite times above 0.")
    return wanted


def _check(
    family: str,
    shift: float | None,
    covariates: Sequence[str],
    growth: float,
    precision: float | None,
    method: str,
) -> None:
    if precision is not None and not 0 < precision < math.inf:
        raise InputError(f"--precision is {precision:g}. Give the recording step, above 0.")
    if not math.isfinite(growth):
        raise InputError(f"--exposure-growth is {growth:g}. Give a finite rate.")
    if family == "gumbel" and shift is None:
        raise InputError("The Gumbel's location is a shift already. Leave out --shift profile.")
    if family != "turnbull":
        return
    if shift != 0 or covariates or growth:
        raise InputError(
            "--family turnbull takes no --shift, --covariates or --exposure-growth. Choose a "
            "family, or fit one group at a time with --where COLUMN=VALUE."
        )
    if method not in ("none", "bootstrap"):
        raise InputError(
            f"--family turnbull has no {method} intervals. Give --uncertainty bootstrap."
        )
