"""Refusing a transmission model whose parts do not fit together."""

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.transmission.exits import each
from jaxhiv.models.transmission.infectivity import InfectivityByStage
from jaxhiv.models.transmission.risk_groups import RiskGroups


def check_shapes(model: RiskGroups) -> None:
    count = len(model.groups)
    years = len(model.years)
    if not count or len(set(model.groups)) < count:
        raise InputError(f"groups must be distinct names, not {list(model.groups)}.")
    if not years or model.steps_per_year < 1:
        raise InputError("last_year must not precede first_year; steps_per_year must be 1 or more.")
    rows = len(model.contact_rates) if model.contact_rates.ndim else 0
    allowed: dict[tuple[str, ...], tuple[list[tuple[int, ...]], str]] = {
        ("group",): ([(), (count,)], f"one number, or {count}"),
        ("group", "source"): ([(count, count)], f"{count} rows of {count} numbers"),
        ("year", "group"): (
            [(min(max(rows, 1), years), count)],
            f"from 1 to {years} rows of {count} numbers",
        ),
    }
    for name, declaration in model.declarations().items():
        if "." in name:
            continue
        shapes, wanted = allowed[declaration.axes]
        if name == "at_risk":
            shapes, wanted = [(count,)], f"{count} numbers"
        shape = declaration.value.shape
        if shape not in shapes:
            raise InputError(f"{name} has shape {shape}. Give {wanted}, by group.")


def check_parts(model: RiskGroups) -> None:
    for name in ("incubation", "non_aids_death", "aids_survival"):
        value = getattr(model, name)
        if value is None and name == "non_aids_death":
            continue
        parts = each(value)
        are_durations = all(isinstance(part, Duration) for part in parts)
        if len(parts) not in (1, len(model.groups)) or not are_durations:
            raise InputError(f"{name} must be a Duration, or a tuple with one for each group.")
    if isinstance(model.infectivity_profile, InfectivityByStage):
        for part in each(model.incubation) + each(model.non_aids_death or ()):
            model.infectivity_profile.stages_of(part)
    for name, change in model.interventions.items():
        for group in set(change.groups or ()) - set(model.groups):
            hint = suggestion(group, model.groups)
            raise InputError(f"interventions.{name}.groups: there is no group '{group}'. {hint}")
