"""The public function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from jaxhiv import progress
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.analyses.treatment.estimating import Part, fit_times, fit_uptake
from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.io.backcalc.cohort import CD4_LIMITS, Cohort, read_cohort
from jaxhiv.io.backcalc.treatment_file import TreatmentSource, load_treatment, merged
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_GROUPS
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.result import Result
from jaxhiv.runtime import device_description, require_float64

# By group, which is "" without a column of groups, and by "times" or "uptake".
Parts = dict[tuple[str, str], Part]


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
    require_float64()
    options, table = read_options(uncertainty, level, draws, seed, priors), read_table(data)
    content = None if base is None else load_treatment(base)[0]
    stages = len(content["stages"]["initial"]) if content else len(CD4_LIMITS) + 1
    cohort = read_cohort(table, stages, unit, max_groups)
    asked, timed = ~np.isnan(cohort.treated), cohort.leg != ""
    knots = _knots(knots, content, cohort) if asked.any() else ()
    parts: Parts = {}
    with progress.task("Fitting the cohort"):
        for group in dict.fromkeys(cohort.group):
            own, where = cohort.group == group, table.name + f", group '{group}'" * bool(group)
            if (own & timed).any():
                parts[group, "times"] = fit_times(cohort, own & timed, stages, options, where)
            if (own & asked).any():
                split = stages if by_stage else None
                parts[group, "uptake"] = fit_uptake(
                    cohort, own & asked, knots, split, options, where
                )
    labelled = {", ".join(filter(None, key)): part for key, part in parts.items()}
    warnings = list(table.warnings)
    warnings += [f"{label}: {text}" for label, part in labelled.items() for text in part.warnings]
    common: dict[str, Any] = {
        "model": "treatment",
        "title": f"Treatment in {table.name}",
        "settings": {"knots": list(knots), "by_stage": by_stage, "unit": unit} | options.settings(),
        "input_hash": table.digest,
        "device": device_description(),
        "fit": {label: part.fit for label, part in labelled.items()},
    }
    for label, part in labelled.items():
        if reason := part.fit.reason:
            reason = f"{label}: {reason} Each leg and stage needs times that end in an event."
            return Result(**common, converged=False, reason=reason, warnings=warnings)

    files = {}
    finding = "Give --base with a treatment file to have these estimates written into it."
    if content:
        warnings += _leg_warnings(content, parts)
        files["treatment.toml"] = tomli_w.dumps(_updated(content, parts))
        finding = "With --out, treatment.toml holds these estimates, for backcalc --treatment."
    grouped, tables = any(group for group, _ in parts), _tables(parts)
    pooled = {name: found for part in parts.values() for name, found in part.estimates.items()}
    result = Result(
        **common,
        log_likelihood=float(tables["fits"]["log_likelihood"].sum()),
        findings=[
            f"{cohort.people[timed].sum():,.0f} times give the Gumbel laws, in years, and "
            f"{cohort.people[asked].sum():,.0f} chances to start treatment give the uptake.",
            finding,
        ],
        estimates={} if grouped else pooled,
        tables=tables,
        featured={name: name.capitalize() for name in tables if grouped or name == "fits"},
        charts=[_chart(name, level, grouped) for name in tables if name != "fits"],
        files=files,
        warnings=warnings,
    )
    return with_posterior(result, {label: part.found.posterior for label, part in labelled.items()})


def _knots(given: Sequence[float] | None, content: Any, cohort: Cohort) -> list[float]:
    if given is None:
        years = cohort.year[~np.isnan(cohort.treated)]
        ends = [np.floor(years.min()), np.ceil(years.max())][: len(np.unique(years))]
        given = content["uptake"]["years"] if content else ends
    if not len(given) or not (np.diff(given) > 0).all() or not np.isfinite(given).all():
        raise InputError("--knots needs years in rising order, such as 1996,1999.")
    return [float(year) for year in given]


def _updated(content: dict[str, Any], parts: Parts) -> dict[str, Any]:
    for (group, name), part in parts.items():
        change = {name: part.section}
        if not group:
            # A group's own values would hide estimates that are meant for everybody.
            others = {key: _without(own, name) for key, own in content.get("groups", {}).items()}
            content = content | ({"groups": others} if others else {})
        content = merged(content, {"groups": {group: change}} if group else change)
    return content


def _without(settings: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key != name}


def _leg_warnings(content: dict[str, Any], parts: Parts) -> list[str]:
    known, warnings = set(content["times"]["intercepts"]), []
    for (group, name), part in parts.items():
        legs, start = set(part.section.get("intercepts", ())), f"{group}: " * bool(group)
        if name == "times" and (kept := sorted(known - legs)):
            warnings.append(
                f"{start}There are no times of {shortlist(kept)}. Such a leg keeps the intercept "
                "of --base, beside the new scale and stage effects."
            )
        if unused := sorted(legs - known):
            warnings.append(
                f"{start}No pathway in --base has the leg {shortlist(unused)}. Check its spelling, "
                "or add a pathway."
            )
    return warnings


def _tables(parts: Parts) -> dict[str, pd.DataFrame]:
    rows: dict[str, list[dict[str, Any]]] = {"times": [], "uptake": [], "fits": []}
    for (group, name), part in parts.items():
        key, log_likelihood = {"group": group or "all"}, float(part.fit.log_likelihood)
        rows[name] += [
            key | {"quantity": q} | found._asdict() for q, found in part.estimates.items()
        ]
        aic = 2 * (parameter_count(part.fit) - log_likelihood)
        rows["fits"].append(key | {"part": name, "log_likelihood": log_likelihood, "aic": aic})
    return {name: pd.DataFrame(found) for name, found in rows.items() if found}


def _chart(name: str, level: float, grouped: bool) -> Chart:
    is_uptake = name == "uptake"
    return Chart(
        name,
        "Uptake of treatment" if is_uptake else "Gumbel times under treatment",
        "",
        "Chance of starting" if is_uptake else "Years",
        (Layer("points", name, "quantity", "value", "", "lower", "upper"),),
        "group" if grouped else None,
        caption=f"Whiskers are {100 * level:g}% intervals.",
        percent=is_uptake,
    )
