"""The public function."""

import dataclasses
from collections.abc import Sequence

from jaxhiv import progress
from jaxhiv.analyses.cd4.adjustments.adjustment import adjust
from jaxhiv.analyses.cd4.adjustments.presentation import present_quality
from jaxhiv.analyses.cd4.fitting import GroupFit, fit_copy, fit_group, rehearsal_fit
from jaxhiv.analyses.cd4.groups import Group, count_group, make_groups
from jaxhiv.analyses.cd4.intervals import find_intervals, wald
from jaxhiv.analyses.cd4.plan import Plan, make_plan
from jaxhiv.analyses.cd4.presentation import present
from jaxhiv.analyses.common import Presentation, build_result, read_options
from jaxhiv.analyses.common.inputs import DelaysSource
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.precompile import rehearsing
from jaxhiv.io.cd4 import DiagnosisCounts, read_surveillance
from jaxhiv.io.cd4.read import SettingsSource, with_options
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource
from jaxhiv.result import Result

_DRAWS, _FEWEST_DRAWS = 1000, 200


@records_inputs
def cd4(
    data: TableSource | DiagnosisCounts,
    *,
    settings: SettingsSource | None = None,
    knots: int | Sequence[int] | str | None = None,
    errors: str | None = None,
    by_group: bool | None = None,
    by: str | Sequence[str] | None = None,
    counts: TableSource | list[TableSource] | None = None,
    delays: bool | DelaysSource = True,
    imputations: int | None = None,
    migration: bool | None = None,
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
        by: For one row per case: the columns by which to split the results.
        counts: Further series by year, such as deaths, emigrants or earlier years.
        delays: Whether to allow for reporting delay, or a result of `delays` or its path.
        imputations: For one row per case: the number of imputed copies, by default 10; 0 for none.
        migration: For one row per case: tell local infections from imported ones.
        ecdc_columns: Add the table `ecdc`, with the ECDC tool's result columns.
        uncertainty: The method of intervals: "wald", unless an ECDC file asks for a bootstrap.
        level, draws, seed: The level of intervals, the number of replicates and their seed.
        priors: For a posterior: a TOML file or a mapping, as in docs/bayesian.md.

    Returns:
        A result whose `fit` is the live fit or, with several groups, a dict of them by name.
    """
    for_cases = {"by": by, "imputations": imputations, "migration": migration}
    read = read_surveillance(data, settings, counts=counts)
    read = with_options(read, knots=knots, errors=errors, by_group=by_group, **for_cases)
    options, notes = _options(read, uncertainty or read.default_method, level, draws, seed, priors)
    adjusted = adjust(read, delays, seed)
    plan = make_plan(adjusted.data)
    groups, doubts = make_groups(adjusted.data, plan)
    fits, failure = _fit_groups(plan, groups, options)
    if not failure and options.method != "none":
        fits = _with_copies(plan, fits, adjusted.copies)
    recorded = plan.settings.model_dump(mode="json", exclude_none=True, exclude={"data"})
    place = f"{plan.settings.place}: " if plan.settings.place else ""
    failed = Presentation(reason=failure, details={"deviance": None})
    result = build_result(
        {each.group.name: each.chosen.fit for each in fits},
        options,
        lambda whole: present(plan, fits, adjusted, whole, ecdc_columns),
        model="cd4",
        title=f"{place}HIV infections and undiagnosed people, {plan.years[0]} to {plan.years[-1]}",
        inputs=[read],
        settings={key: value for key, value in recorded.items() if value != {}}
        | {"delays": delays is not False},
        always=Presentation(warnings=adjusted.account.warnings + plan.warnings + doubts + notes)
        + (failed + present_quality(adjusted, groups) if failure else Presentation()),
        find_intervals=lambda _, options: find_intervals(fits, options),
    )
    return dataclasses.replace(result, fit=fits[0].chosen.fit) if len(groups) == 1 else result


def _options(
    data: DiagnosisCounts,
    method: str,
    level: float,
    draws: int | None,
    seed: int,
    priors: PriorSource | None,
) -> tuple[Uncertainty, list[str]]:
    asked, notes = data.replicates if method == "bootstrap" else 0, []
    if draws is None:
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


def _fit_groups(
    plan: Plan, groups: list[Group], options: Uncertainty
) -> tuple[list[GroupFit], str | None]:
    """The fits up to the first that fails, and its reason."""
    fits, blank = [], rehearsal_fit(plan, groups[0])
    with progress.task("Fitting", len(groups)) as advance, rehearsing(lambda: wald(blank, options)):
        for group in groups:
            fits.append(fit_group(plan, group, plan.knots))
            if reason := fits[-1].chosen.fit.reason:
                merge = f"Group '{group.name}': {reason} Or merge groups, as --pooled does."
                return fits, merge if len(groups) > 1 else reason
            advance(1)
    return fits, None


def _with_copies(plan: Plan, fits: list[GroupFit], copies: list[DiagnosisCounts]) -> list[GroupFit]:
    """The fits with those to each copy in which every group found an optimum."""
    refits = (
        [fit_copy(f.chosen.fit, count_group(copy, plan, f.group.populations)) for f in fits]
        for copy in copies
    )
    usable = [row for row in refits if not any(fitted.reason for fitted in row)]
    return [each._replace(copies=[row[n] for row in usable]) for n, each in enumerate(fits)]
