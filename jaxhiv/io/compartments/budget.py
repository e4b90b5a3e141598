"""The `[budget]` of a model file."""

import numpy as np

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments.changes import programme_changes
from jaxhiv.io.compartments.checks import check_numbers
from jaxhiv.io.compartments.loading import Loaded
from jaxhiv.io.compartments.schema import Budget
from jaxhiv.models.compartments.outputs import reported
from jaxhiv.models.compartments.programmes import Programmes, coverage


def read_programmes(loaded: Loaded, total: float | None) -> tuple[Programmes, float]:
    """The programmes and the sum to share: `total`, or the file's, or what is spent now."""
    (model, file), given = loaded, loaded.file.settings.budget
    if given is None:
        raise InputError(
            f"{file.name} has no [budget]. Add one with start, and a table "
            "[budget.programmes.NAME] for each programme."
        )
    each = list(given.programmes.values())
    cost = np.array([one.unit_cost * one.people for one in each])
    saturation, current, floors = np.array([(p.saturation, p.current, p.floor) for p in each]).T
    ceilings = np.array([np.inf if one.ceiling is None else one.ceiling for one in each])
    covered, changes = coverage(current, cost, saturation), []
    for place, (name, one) in enumerate(given.programmes.items()):
        key = f"budget.programmes.{name}"
        with file.blaming(key):
            if one.floor > ceilings[place]:
                raise InputError("the floor is above the ceiling. Correct one of them.")
            own = programme_changes(model.structure, place, one, given.start, covered[place])
            changed = model.structure.changed(own)
        for spent in (floors, ceilings):
            context = f"{key}, with {spent[place]:,.0f} spent: ".replace("inf spent", "no limit")
            check_numbers(
                file,
                changed,
                model.values,
                strengths=coverage(spent, cost, saturation),
                unchanged=model.structure,
                context=context,
            )
        changes += own
    with file.blaming("budget.programmes"):
        structure = model.structure.changed(changes)
    total = total if total is not None else given.total or float(current.sum())
    with file.blaming("budget"):
        if not (total > 0 and floors.sum() <= total <= ceilings.sum() and np.isfinite(total)):
            raise InputError(
                f"a total of {total:,.0f} cannot be shared: it must be above 0, and the floors sum "
                f"to {floors.sum():,.0f} and the ceilings to {ceilings.sum():,.0f}. Change one."
            )
        weights, discounts = _objective(loaded, given)
    return Programmes(
        tuple(given.programmes),
        structure,
        tuple(weights),
        np.array(list(weights.values())),
        discounts,
        *(cost, saturation, current, floors, ceilings),
    ), total


def _objective(loaded: Loaded, given: Budget) -> tuple[dict[str, float], np.ndarray]:
    """Each outcome's weight, and each year's from the model's first."""
    weights = {given.minimise: 1.0} if isinstance(given.minimise, str) else given.minimise
    known, years = reported(loaded.model.structure), loaded.model.years
    for name in weights:
        if name not in known:
            raise InputError(f"minimise: the model has no '{name}'. {suggestion(name, known)}")
    if not any(weights.values()):
        raise InputError("minimise: give at least one outcome a weight, as in { infections = 1 }.")
    last = years[-1] if given.last_year is None else given.last_year
    if not given.start <= last <= years[-1]:
        raise InputError(f"last_year = {last} is not from start to {years[-1]}. Correct it.")
    ahead = np.arange(years[0], last + 1) - given.start
    return weights, np.where(ahead < 0, 0.0, (1 + given.discount) ** -ahead.clip(0))
