"""From a table of waiting times to their fitted distribution."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import build_result, one_of, positive, read_options
from jaxhiv.analyses.common.options import known_or_estimated
from jaxhiv.analyses.incubation.families import Problem
from jaxhiv.analyses.incubation.presentation import present, present_ranking, users_names
from jaxhiv.analyses.incubation.turnbull import present_turnbull
from jaxhiv.durations import FAMILIES
from jaxhiv.errors import InputError
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times
from jaxhiv.io.stages.structure import listed
from jaxhiv.io.tables import read_table
from jaxhiv.io.times.units import unit_name
from jaxhiv.options.incubation import IncubationOptions
from jaxhiv.result import Result


@command(IncubationOptions)
def incubation(args: IncubationOptions) -> Result:
    family = args.family.lower().replace("-", "").strip()
    one_of("--family", family, [*FAMILIES, "all", "turnbull"])
    shift = known_or_estimated("--shift", args.shift, "profile", "time")
    unit = unit_name(args.unit)
    method = args.uncertainty or ("none" if family == "turnbull" else "profile")
    options = read_options(args, method)
    covariates = list(dict.fromkeys(listed(args.covariates)))
    wanted: dict[str, Any] = {
        "quantiles": positive(
            "--quantiles", args.quantiles, "shares between 0 and 1, like 0.95", below=1
        ),
        "progressed_by": positive("--progressed-by", args.progressed_by, "finite times above 0"),
    }
    _check(family, shift, covariates, args.exposure_growth, args.precision, method)

    if isinstance(args.data, np.ndarray | pd.Series | list | tuple) and np.ndim(args.data) == 1:
        table = read_table({"time": np.asarray(args.data)})
    else:
        table = read_table(args.data)
    frame = TimeFrame(unit, args.observed_from, args.observed_to)
    rows = read_waiting_times(
        table,
        frame,
        covariates=covariates,
        at=args.at,
        precision=args.precision,
        shift=shift or 0.0,
    )
    if args.exposure_growth and not rows.window.any():
        table.warn("no exposure is a window, so --exposure-growth changes nothing.")
    settings = {
        "family": family,
        "shift": "profile" if shift is None else shift,
        "covariates": covariates,
        "at": rows.reference,
        "exposure_growth": args.exposure_growth,
        "precision": args.precision,
    }
    settings |= frame._asdict() | wanted
    common: dict[str, Any] = {"model": "incubation", "inputs": [table], "settings": settings}
    if family == "turnbull":
        turnbull = present_turnbull(rows, options, **wanted)
        title = "Time to onset: Turnbull's estimate"
        return build_result(None, options, always=turnbull, title=title, **common)

    problem = Problem(rows, shift, args.exposure_growth)
    ranked = problem.ranked(list(FAMILIES) if family == "all" else [family])
    best = ranked[0]
    reported = problem.reporting(best.fit, **wanted)
    return build_result(
        reported,
        options,
        lambda estimation: present(estimation, problem, ranked),
        title=f"Time to onset: {best.family}",
        always=present_ranking(ranked, rows),
        names=users_names(best.fit.model),
        steps=problem.interval_steps(best, reported.model, options),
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
