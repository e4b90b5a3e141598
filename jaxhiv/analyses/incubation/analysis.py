"""From a table of waiting times to their fitted distribution."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import build_result, one_of, positive, read_options
from jaxhiv.analyses.common.options import known_or_estimated
from jaxhiv.analyses.incubation.families import Problem
from jaxhiv.analyses.incubation.presentation import present, present_ranking, users_names
from jaxhiv.analyses.incubation.turnbull import present_turnbull
from jaxhiv.durations import FAMILIES
from jaxhiv.errors import InputError
from jaxhiv.inference.precompile import rehearsing
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.stages.structure import listed
from jaxhiv.io.tables import TableSource, read_table
from jaxhiv.io.times.units import unit_name
from jaxhiv.result import Result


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
        priors: For a posterior.
    """
    family = family.lower().replace("-", "").strip()
    one_of("--family", family, [*FAMILIES, "all", "turnbull"])
    delay, unit = known_or_estimated("--shift", shift, "profile", "time"), unit_name(unit)
    method = uncertainty or ("none" if family == "turnbull" else "profile")
    options = read_options(method, level, draws, seed, priors)
    names = list(dict.fromkeys(listed(covariates)))
    wanted: dict[str, Any] = {
        "quantiles": positive("--quantiles", quantiles, "shares between 0 and 1, like 0.95", 1),
        "progressed_by": positive("--progressed-by", progressed_by, "finite times above 0"),
    }
    _check(family, delay, names, exposure_growth, precision, method)
    flat = isinstance(data, np.ndarray | pd.Series | list | tuple) and np.ndim(data) == 1
    table = read_table({"time": np.asarray(data)} if flat else data)
    clock = TimeFrame(unit, observed_from, observed_to)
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
        "exposure_growth": exposure_growth,
        "precision": precision,
    }
    settings |= clock._asdict() | wanted
    common: dict[str, Any] = {"model": "incubation", "inputs": [table], "settings": settings}
    if family == "turnbull":
        own, title = present_turnbull(rows, options, **wanted), "Time to onset: Turnbull's estimate"
        return build_result(None, options, always=own, title=title, **common)

    problem = Problem(rows, delay, exposure_growth)
    with rehearsing(lambda: problem.rehearse(family, options, **wanted)):
        ranked = problem.ranked(list(FAMILIES) if family == "all" else [family])
    best = ranked[0]
    return build_result(
        problem.reporting(best.fit, **wanted),
        options,
        lambda estimation: present(estimation, problem, ranked),
        title=f"Time to onset: {best.family}",
        always=present_ranking(ranked, rows),
        names=users_names(best.fit.model),
        find_intervals=lambda fitted, options: problem.intervals(best, fitted, options),
        **common,
    )


def _check(
    family: str,
    shift: float | None,
    covariates: list[str],
    growth: float,
    precision: float | None,
    method: str,
) -> None:
    if precision is not None:
        positive("--precision", [precision], "the recording step, above 0")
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
