"""The groups to fit, each with its checked counts over the years of the model."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.cd4.surveillance import CD4_SERIES, ECDC_NAMES, MIGRATION_SERIES, DiagnosisCounts

Yearly = Float[np.ndarray, " year"]
# Counts that were adjusted for delay are rounded one by one.
_ROUNDING = 1.0


@dataclasses.dataclass(frozen=True)
class Group:
    """Counts by series, with NaN where unobserved, and the years in which each is `fitted`.

    The totals add up the groups that are `in_total`. One that is not `shown` serves only for that.
    `populations` are the places of those that it sums.
    """

    name: str
    counts: dict[str, Yearly]
    fitted: dict[str, Bool[np.ndarray, " year"]]
    cd4_share: Yearly
    in_total: bool
    shown: bool
    populations: list[int]
    completeness: dict[str, Yearly]


def make_groups(data: DiagnosisCounts, plan: Plan) -> tuple[list[Group], list[str]]:
    """The groups, and warnings about their counts."""
    warnings: list[str] = []
    members = _members(data, warnings)
    everyone = set().union(*members.values())
    overall = next((name for name in members if members[name] == everyone), "all groups")
    if len(members) > 1:
        members = {name: each for name, each in members.items() if name != overall}
    parts, covered = [], set[int]()
    for name in sorted(members, key=lambda name: len(members[name])):
        if not members[name] & covered:
            parts.append(name)
            covered |= members[name]
    shown = list(members)
    if covered != everyone:
        members[overall], parts = everyone, [overall]
    elif overall in (data.settings.groups or {}) and overall not in members:
        warnings.append(
            f"{data.origin('groups')}: '{overall}' is the sum of the other groups, so it is given "
            "as their totals. --pooled fits the summed counts instead."
        )
    groups = []
    for name, places in members.items():
        groups.append(count_group(data, plan, sorted(places), name, name in parts, name in shown))
        _check(data, plan, groups[-1], f" of '{name}'" * (len(members) > 1), warnings)
    return groups, warnings + _gaps(data, plan, groups)


def _members(data: DiagnosisCounts, warnings: list[str]) -> dict[str, set[int]]:
    """The places of each group's populations."""
    named, by_group, names = data.settings.groups, data.settings.by_group, data.populations
    if not named:
        named = {name: [name] for name in names} if by_group else {"all": list(names)}
    for group, populations in named.items():
        if unknown := [name for name in populations if name not in names]:
            raise InputError(
                f"{data.origin('groups')}: '{group}' includes '{unknown[0]}', which is not in "
                f"{data.series['diagnoses'].source}. {suggestion(unknown[0], names)}"
            )
    members = {group: set(map(names.index, populations)) for group, populations in named.items()}
    used = set().union(*members.values())
    if unused := [name for place, name in enumerate(names) if place not in used]:
        warnings.append(f"{data.origin('groups')}: no group includes {shortlist(unused)}.")
    if by_group is False and len(members) > 1:
        return {"all": used}
    return members


def count_group(
    data: DiagnosisCounts,
    plan: Plan,
    places: list[int],
    name: str = "all",
    in_total: bool = True,
    shown: bool = True,
) -> Group:
    """The sum of some populations over the years of the model, unchecked."""
    rows = plan.years - data.years[0]
    before = 0.0 if plan.settings.full_data else np.nan
    counts = {key: np.full(len(rows), np.nan) for key in (*ECDC_NAMES, *MIGRATION_SERIES)}
    completeness = {key: np.ones(len(rows)) for key in counts}
    for key, series in data.series.items():
        summed, row = series.summed(places), np.maximum(rows, 0)
        counts[key] = np.where(rows < 0, before, summed.counts[row, 0])
        completeness[key] = np.where(rows < 0, 1, np.ravel(summed.completeness)[row])
    fitted, share = _fitted(data, plan, {key: counts[key] / completeness[key] for key in counts})
    return Group(name, counts, fitted, share, in_total, shown, places, completeness)


def _fitted(
    data: DiagnosisCounts, plan: Plan, counts: dict[str, Yearly]
) -> tuple[dict[str, np.ndarray], Yearly]:
    inside = {
        key: (plan.years >= window[0]) & (plan.years <= window[1]) if window else plan.years < 0
        for key, window in plan.windows.items()
    }
    with_cd4 = np.sum([counts[key] for key in CD4_SERIES], axis=0)
    without_aids = counts["diagnoses"] - counts["hiv_aids"]
    # A year in which nobody was diagnosed before AIDS has no CD4 count missing.
    share = np.divide(with_cd4, without_aids, out=1.0 * (without_aids <= 0), where=without_aids > 0)
    share = np.where(np.isnan(with_cd4), 0, share)
    fitted = dict.fromkeys(CD4_SERIES, inside["cd4"] & (share > 0))
    cd4_years = fitted["cd4_1"] if data.settings.fit.cd4 is None else inside["cd4"]
    fitted["diagnoses"] = inside["diagnoses"] & ~cd4_years
    fitted |= {key: inside[key] for key in ("hiv_aids", "aids")}
    return {key: years & ~np.isnan(counts[key]) for key, years in fitted.items()}, share


def _check(data: DiagnosisCounts, plan: Plan, group: Group, of: str, warnings: list[str]) -> None:
    counts, years, source = group.counts, plan.years, data.series["diagnoses"].source
    diagnoses, with_cd4 = counts["diagnoses"], np.sum([counts[key] for key in CD4_SERIES], axis=0)
    for what, part in (("CD4 counts", with_cd4), ("diagnoses with AIDS", counts["hiv_aids"])):
        if (excess := part > diagnoses + _ROUNDING * (part % 1 != 0) + 1e-6).any():
            at = np.argmax(excess)
            raise InputError(
                f"{source}, year {years[at]}: the {part[at]:g} {what}{of} exceed the "
                f"{diagnoses[at]:g} diagnoses, of which they are a part. Correct the counts."
            )
    if (excess := with_cd4 + counts["hiv_aids"] > diagnoses + _ROUNDING / 2).any():
        warnings.append(
            f"{source}: in {shortlist(years[excess])}, the CD4 counts and diagnoses with AIDS{of} "
            "together exceed all diagnoses. Those with AIDS belong in no CD4 stage. The stages "
            "were scaled down to fit the total."
        )
    testing = next(each.start for each in plan.intervals if each.jump or each.change)
    if (early := group.fitted["cd4_1"] & (with_cd4 > 0) & (years < testing)).any():
        raise InputError(
            f"{data.origin('intervals')}: diagnosis rates are 0 until {testing}, but CD4 counts"
            f"{of} are fitted in {shortlist(years[early])}. Let rates jump earlier, or fit later "
            "years."
        )
    if not any(counts[key][fitted].any() for key, fitted in group.fitted.items()):
        raise InputError(
            f"{data.name}: there are no cases{of} in the years that are fitted. Check those years, "
            "or merge the group with another."
        )


def _gaps(data: DiagnosisCounts, plan: Plan, groups: list[Group]) -> list[str]:
    warnings = []
    for key, series in data.series.items():
        absent = ~np.isin(plan.years, data.years[series.listed])
        if key in MIGRATION_SERIES[1:]:
            continue
        if key in ("deaths", "emigrants"):
            unknown = absent | np.any([np.isnan(group.counts[key]) for group in groups], axis=0)
            used, absent = plan.years >= plan.data_begin, unknown
        else:
            used = np.any([group.fitted[key] for group in groups], axis=0)
        # A file may well begin with its first case.
        begun = plan.years > min(data.years[series.listed], default=0)
        opening = data.total(key)[series.listed][:1].sum()
        if (zeros := absent & used & (begun | (opening > 10))).any():
            listing = shortlist(plan.years[zeros])
            warnings.append(f"{series.source} has no count for {listing}; 0 was used.")
    return warnings
