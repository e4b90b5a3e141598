"""From diagnoses by CD4 count to the infections and the undiagnosed of each group."""

import dataclasses

from jaxhiv import progress
from jaxhiv.analyses.cd4.adjustments.adjustment import adjust
from jaxhiv.analyses.cd4.adjustments.presentation import present_quality
from jaxhiv.analyses.cd4.fitting import GroupFit, fit_copy, fit_group
from jaxhiv.analyses.cd4.groups import Group, count_group, make_groups
from jaxhiv.analyses.cd4.intervals import CD4Steps
from jaxhiv.analyses.cd4.plan import Plan, make_plan
from jaxhiv.analyses.cd4.presentation import present
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Presentation, build_result, read_options
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.cd4 import DiagnosisCounts
from jaxhiv.io.cd4.read import read_cd4
from jaxhiv.options.cd4 import CD4Options
from jaxhiv.options.common import DRAWS
from jaxhiv.result import Result

_FEWEST_DRAWS = 200


@command(CD4Options)
def cd4(args: CD4Options) -> Result:
    counts = read_cd4(args)
    options, option_notes = _options(counts, args)
    delays = False if args.no_delays else args.delays
    adjusted = adjust(counts, delays, args.seed)
    plan = make_plan(adjusted.data)
    groups, group_notes = make_groups(adjusted.data, plan)
    fits, failure = _fit_groups(plan, groups)
    if not failure and options.method != "none":
        fits = _with_copies(plan, fits, adjusted.copies)

    warnings = adjusted.account.warnings + plan.warnings + group_notes + option_notes
    always = Presentation(warnings=warnings)
    if failure:
        always += Presentation(reason=failure, details={"deviance": None})
        always += present_quality(adjusted, groups)
    recorded = plan.settings.model_dump(mode="json", exclude_none=True, exclude={"data"})
    settings = {key: value for key, value in recorded.items() if value != {}}
    place = f"{plan.settings.place}: " if plan.settings.place else ""
    result = build_result(
        {fitted.group.name: fitted.chosen.fit for fitted in fits},
        options,
        lambda estimation: present(plan, fits, adjusted, estimation, args.ecdc_columns),
        model="cd4",
        title=f"{place}HIV infections and undiagnosed people, {plan.years[0]} to {plan.years[-1]}",
        inputs=[counts],
        settings=settings | {"delays": delays is not False},
        always=always,
        steps=CD4Steps(fits, options),
    )
    return dataclasses.replace(result, fit=fits[0].chosen.fit) if len(groups) == 1 else result


def _options(data: DiagnosisCounts, args: CD4Options) -> tuple[Uncertainty, list[str]]:
    """The options and notes on them. An ECDC model file may set the method and the replicates."""
    method = args.uncertainty or data.default_method
    draws = args.draws
    notes = []
    if draws is None:
        asked = data.replicates if method == "bootstrap" else 0
        draws = max(asked, _FEWEST_DRAWS) if asked else DRAWS
        if 0 < asked < draws:
            notes.append(
                f"{data.name}: a bootstrap IterCount of {asked} is too small for intervals, so "
                f"{draws} replicates were drawn. --draws sets their number."
            )
    options = read_options(dataclasses.replace(args, draws=draws), method)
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


def _fit_groups(plan: Plan, groups: list[Group]) -> tuple[list[GroupFit], str | None]:
    """The fits up to the first that fails, and its reason."""
    fits = []
    with progress.task("Fitting", len(groups)) as advance:
        for group in groups:
            fits.append(fit_group(plan, group, plan.knots))
            if reason := fits[-1].chosen.fit.reason:
                merge = f"Group '{group.name}': {reason} Or merge groups, as --pooled does."
                return fits, merge if len(groups) > 1 else reason
            advance(1)
    return fits, None


def _with_copies(plan: Plan, fits: list[GroupFit], copies: list[DiagnosisCounts]) -> list[GroupFit]:
    """The fits, with their refits to each imputed copy in which every group found an optimum."""
    usable = []
    for copy in copies:
        refits = [
            fit_copy(fitted.chosen.fit, count_group(copy, plan, fitted.group.populations))
            for fitted in fits
        ]
        if not any(refit.reason for refit in refits):
            usable.append(refits)
    return [
        fitted._replace(copies=[refits[place] for refits in usable])
        for place, fitted in enumerate(fits)
    ]
