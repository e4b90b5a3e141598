"""The public function."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jaxhiv import progress, runtime
from jaxhiv.analyses.cd4 import wording
from jaxhiv.analyses.cd4.alternatives import alternatives_table
from jaxhiv.analyses.cd4.charts import make_charts
from jaxhiv.analyses.cd4.ecdc_columns import ecdc_table
from jaxhiv.analyses.cd4.estimating import Estimated, estimate, group_intervals, total_intervals
from jaxhiv.analyses.cd4.fitting import fit_group, rehearsal_fit
from jaxhiv.analyses.cd4.tables import HEADLINE, make_tables
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.errors import InputError
from jaxhiv.inference.ahead import rehearsing
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.cd4 import Surveillance, read_surveillance
from jaxhiv.io.cd4.groups import make_groups
from jaxhiv.io.cd4.plan import Plan, make_plan
from jaxhiv.io.cd4.read import SettingsSource, with_options
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource
from jaxhiv.result import Estimate, Result

_DRAWS, _FEWEST_DRAWS = 1000, 200


@records_inputs
def cd4(
    data: TableSource | Surveillance,
    *,
    settings: SettingsSource | None = None,
    knots: int | Sequence[int] | str | None = None,
    errors: str | None = None,
    by_group: bool | None = None,
    ecdc_columns: bool = False,
    uncertainty: str | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate HIV infections and the undiagnosed from diagnoses by CD4 count.

    Args:
        data: An ECDC folder or zip, a table by year or by case, or a TOML file that names one.
        settings: A TOML file or a mapping, which overrides the settings that come with the data.
        knots: The number of inner knots, several to choose among by AIC, or "aic".
        errors: "poisson", "negative-binomial", or "two-step" (a Poisson fit, then the dispersion).
        by_group: Whether to fit each group apart, or else their summed counts.
        ecdc_columns: Add the table `ecdc`, with the ECDC tool's main result columns.
        uncertainty: The method of intervals: "wald", unless an ECDC file asks for a bootstrap.
        level, draws, seed: The level of intervals, the number of replicates and their seed.
        priors: For "nuts" and "svi": a TOML file or a mapping, as in docs/bayesian.md.

    Returns:
        A result whose `fit` is the live fit or, with several groups, a dict of them by name.
    """
    runtime.require_float64()
    surveillance = with_options(
        read_surveillance(data, settings), knots=knots, errors=errors, by_group=by_group
    )
    plan = make_plan(surveillance)
    groups, doubts = make_groups(surveillance, plan)
    options, notes = _uncertainty(surveillance, uncertainty, level, draws, seed, priors)
    result = Result(
        model="cd4",
        title=f"HIV infections and undiagnosed people, {plan.years[0]} to {plan.years[-1]}",
        warnings=surveillance.warnings + plan.warnings + doubts + notes,
        settings=_settings(plan) | options.settings(),
        details={"deviance": None},
        input_hash=surveillance.digest,
        device=runtime.device_description(),
    )

    fits, blank = [], rehearsal_fit(plan, groups[0])
    quick = Uncertainty("none" if options.is_bayesian or options.method == "none" else "wald")
    with (
        progress.task("Fitting", len(groups)) as advance,
        rehearsing(lambda: group_intervals(blank, quick)),
    ):
        for group in groups:
            fits.append(fit_group(plan, group))
            if reason := fits[-1][0].fit.reason:
                if len(groups) > 1:
                    reason = f"Group '{group.name}': {reason} Or merge groups, as --pooled does."
                return dataclasses.replace(result, converged=False, reason=reason)
            advance(1)
    estimated = []
    with progress.task("Working out intervals", len(groups)) as advance:
        for place, (group, (chosen, candidates)) in enumerate(zip(groups, fits, strict=True)):
            # Groups are independent, so their replicates must be too.
            own = dataclasses.replace(options, seed=(seed + 1_000_003 * place) % 2**32)
            estimated.append(estimate(group, chosen, candidates, own))
            advance(1)
    has_deaths = "deaths" in surveillance.series and surveillance.series["deaths"].listed.any()
    result = _filled(result, plan, estimated, options, bool(has_deaths), ecdc_columns)
    labels = [group.name for group in groups] if len(groups) > 1 else [""]
    posteriors = (each.found.posterior for each in estimated)
    return with_posterior(result, dict(zip(labels, posteriors, strict=True)))


def _uncertainty(
    data: Surveillance,
    method: str | None,
    level: float,
    draws: int | None,
    seed: int,
    priors: PriorSource | None,
) -> tuple[Uncertainty, list[str]]:
    method, notes = method or data.default_method, []
    if draws is None:
        asked = data.replicates if method == "bootstrap" else 0
        draws = max(asked, _FEWEST_DRAWS) if asked else _DRAWS
        if 0 < asked < draws:
            notes.append(
                f"{data.name}: a bootstrap IterCount of {asked} is too small for intervals, so "
                f"{draws} replicates were drawn. --draws sets their number."
            )
    options = read_options(method, level, draws, seed, priors)
    if data.settings.errors == "two-step" and method not in ("none", "wald", "bootstrap"):
        raise InputError(
            f"--uncertainty {method} needs one likelihood, but {data.origin('errors')} asks for a "
            "Poisson fit with the dispersion estimated afterwards. Add --errors negative-binomial."
        )
    if method == "profile":
        notes.append(
            "Each group's infections and undiagnosed have profile intervals. Other quantities, and "
            "sums over groups, have Wald intervals; --uncertainty bootstrap covers them all."
        )
    return options, notes


def _settings(plan: Plan) -> dict[str, Any]:
    """Every setting, defaults included, under the keys of a settings file."""
    complete = plan.settings.model_dump(exclude_none=True, exclude={"data"})
    return {key: value for key, value in complete.items() if value != {}}


def _filled(
    result: Result,
    plan: Plan,
    groups: list[Estimated],
    options: Uncertainty,
    has_deaths: bool,
    ecdc_columns: bool,
) -> Result:
    parts = [each for each in groups if each.group.in_total]
    totals = total_intervals(parts, options)
    tables = make_tables(plan, groups, totals, has_deaths)
    if ecdc_columns:
        tables["ecdc"] = ecdc_table(plan, groups)
    findings, warnings = [], wording.cautions(plan, groups, has_deaths)
    if plan.settings.alternatives:
        tables["alternatives"], failures = alternatives_table(plan, parts, options)
        findings, warnings = wording.alternatives(tables["alternatives"]), warnings + failures
    last_row = tables.get("totals", tables["years"]).iloc[-1]
    latest = {
        name: Estimate.of(totals[name], -1) for name in HEADLINE if not math.isnan(last_row[name])
    }
    titles = {"recent": "The last years", "latest": f"Each group in {plan.years[-1]}"}
    fits = {each.group.name: each.chosen.fit for each in groups}
    return dataclasses.replace(
        result,
        log_likelihood=sum(each.chosen.log_likelihood for each in parts),
        findings=wording.findings(plan, latest, totals, groups, options.level) + findings,
        estimates=latest,
        tables=tables,
        featured={name: title for name, title in titles.items() if name in tables},
        charts=make_charts(tables, options.level),
        warnings=result.warnings + warnings,
        details={
            "deviance": wording.deviance(groups),
            "year": int(plan.years[-1]),
            "failed_draws": sum(each.found.failed_draws for each in groups),
        },
        fit=fits if len(fits) > 1 else groups[0].chosen.fit,
    )
