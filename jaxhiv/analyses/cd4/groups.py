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
_LARGEST_FIRST_COUNT = 10


@dataclasses.dataclass(frozen=True)
class Group:
    """Counts by series, with NaN where unobserved, and the years in which each is `fitted`.

    The totals add up the groups that are `in_total`. A group that is not `shown` is fitted only to
    give the totals. `populations` are the indices of the data's populations that the group sums.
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
    """The groups, and warnings about their counts.

    The totals are the sum of groups that hold everybody once. If the user's groups overlap so
    that no such set is found, one more group, of everybody, is fitted for the totals.
    """
    warnings: list[str] = []
    members = _members(data, warnings)
    everyone = set().union(*members.values())
    overall = next((name for name in members if members[name] == everyone), "all groups")
    if len(members) > 1:
        members = {name: places for name, places in members.items() if name != overall}

    # Take groups for the totals from the smallest up, skipping any that overlaps those taken.
    summed = []
    covered: set[int] = set()
    for name in sorted(members, key=lambda name: len(members[name])):
        if not members[name] & covered:
            summed.append(name)
            covered |= members[name]
    shown = list(members)
    if covered != everyone:
        members[overall] = everyone
        summed = [overall]
    elif overall in (data.settings.groups or {}) and overall not in members:
        warnings.append(
            f"{data.origin('groups')}: '{overall}' is the sum of the other groups, so it is given "
            "as their totals. --pooled fits the summed counts instead."
        )
    groups = []
    for name, places in members.items():
        group = count_group(
            data, plan, sorted(places), name, in_total=name in summed, shown=name in shown
        )
        of_group = f" of '{name}'" if len(members) > 1 else ""
        _check(data, plan, group, of_group, warnings)
        groups.append(group)
    return groups, warnings + _gaps(data, plan, groups)


def _members(data: DiagnosisCounts, warnings: list[str]) -> dict[str, set[int]]:
    """The places of each group's populations."""
    named, by_group = data.settings.groups, data.settings.by_group
    names = data.populations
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
    # Years before the data have negative rows. They had no cases, unless surveillance began late.
    rows = plan.years - data.years[0]
    data_rows = np.maximum(rows, 0)
    count_before_data = 0.0 if plan.settings.full_data else np.nan
    counts = {key: np.full(len(rows), np.nan) for key in (*ECDC_NAMES, *MIGRATION_SERIES)}
    completeness = {key: np.ones(len(rows)) for key in counts}
    for key, series in data.series.items():
        summed = series.summed(places)
        counts[key] = np.where(rows < 0, count_before_data, summed.counts[data_rows, 0])
        completeness[key] = np.where(rows < 0, 1, np.ravel(summed.completeness)[data_rows])
    eventual = {key: counts[key] / completeness[key] for key in counts}
    fitted, cd4_share = _fitted(data, plan, eventual)
    return Group(name, counts, fitted, cd4_share, in_total, shown, places, completeness)


def _fitted(
    data: DiagnosisCounts, plan: Plan, counts: dict[str, Yearly]
) -> tuple[dict[str, np.ndarray], Yearly]:
    """The years in which each series is fitted, and the share of diagnoses with a CD4 count."""
    inside = {key: _in_window(plan.years, window) for key, window in plan.windows.items()}
    with_cd4 = np.sum([counts[key] for key in CD4_SERIES], axis=0)
    without_aids = counts["diagnoses"] - counts["hiv_aids"]
    # A year in which nobody was diagnosed before AIDS has no CD4 count missing.
    share = np.divide(with_cd4, without_aids, out=1.0 * (without_aids <= 0), where=without_aids > 0)
    share = np.where(np.isnan(with_cd4), 0, share)
    fitted = dict.fromkeys(CD4_SERIES, inside["cd4"] & (share > 0))
    # The total is not fitted beside its CD4 stages, which would count people twice.
    cd4_years = fitted["cd4_1"] if data.settings.fit.cd4 is None else inside["cd4"]
    fitted["diagnoses"] = inside["diagnoses"] & ~cd4_years
    fitted |= {key: inside[key] for key in ("hiv_aids", "aids")}
    return {key: years & ~np.isnan(counts[key]) for key, years in fitted.items()}, share


def _in_window(years: np.ndarray, window: list[int]) -> Bool[np.ndarray, " year"]:
    if not window:
        return np.zeros(len(years), bool)
    first, last = window
    return (years >= first) & (years <= last)


def _check(
    data: DiagnosisCounts, plan: Plan, group: Group, of_group: str, warnings: list[str]
) -> None:
    """Refuse counts that contradict each other or the settings. `of_group` goes into messages."""
    counts, years = group.counts, plan.years
    source = data.series["diagnoses"].source
    diagnoses = counts["diagnoses"]
    with_cd4 = np.sum([counts[key] for key in CD4_SERIES], axis=0)
    for what, part in (("CD4 counts", with_cd4), ("diagnoses with AIDS", counts["hiv_aids"])):
        allowance = np.where(part % 1 != 0, _ROUNDING, 0)
        excess = part > diagnoses + allowance + 1e-6
        if excess.any():
            at = np.argmax(excess)
            raise InputError(
                f"{source}, year {years[at]}: the {part[at]:g} {what}{of_group} exceed the "
                f"{diagnoses[at]:g} diagnoses, of which they are a part. Correct the counts."
            )
    excess = with_cd4 + counts["hiv_aids"] > diagnoses + _ROUNDING / 2
    if excess.any():
        warnings.append(
            f"{source}: in {shortlist(years[excess])}, the CD4 counts and diagnoses with AIDS"
            f"{of_group} together exceed all diagnoses. Those with AIDS belong in no CD4 stage. "
            "The stages were scaled down to fit the total."
        )
    testing = next(
        interval.start for interval in plan.intervals if interval.jump or interval.change
    )
    early = group.fitted["cd4_1"] & (with_cd4 > 0) & (years < testing)
    if early.any():
        raise InputError(
            f"{data.origin('intervals')}: diagnosis rates are 0 until {testing}, but CD4 counts"
            f"{of_group} are fitted in {shortlist(years[early])}. Let rates jump earlier, or "
            "fit later years."
        )
    if not any(counts[key][fitted].any() for key, fitted in group.fitted.items()):
        raise InputError(
            f"{data.name}: there are no cases{of_group} in the years that are fitted. Check "
            "those years, or merge the group with another."
        )


def _gaps(data: DiagnosisCounts, plan: Plan, groups: list[Group]) -> list[str]:
    """Warnings of years that are used as 0 because a file lacks them."""
    warnings = []
    for key, series in data.series.items():
        if key in MIGRATION_SERIES and key != "emigrants":
            continue
        absent = ~np.isin(plan.years, data.years[series.listed])
        if key in ("deaths", "emigrants"):
            absent |= np.any([np.isnan(group.counts[key]) for group in groups], axis=0)
            used = plan.years >= plan.data_begin
        else:
            used = np.any([group.fitted[key] for group in groups], axis=0)
        # A file may well begin with its first case, so earlier years are suspect only if its
        # first count is large.
        begun = plan.years > min(data.years[series.listed], default=0)
        first_count = data.total(key)[series.listed][:1].sum()
        zeros = absent & used & (begun | (first_count > _LARGEST_FIRST_COUNT))
        if zeros.any():
            listing = shortlist(plan.years[zeros])
            warnings.append(f"{series.source} has no count for {listing}; 0 was used.")
    return warnings
