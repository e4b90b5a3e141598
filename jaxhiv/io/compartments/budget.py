"""The `[budget]` of a model file."""

import math

import numpy as np

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments.changes import programme_changes
from jaxhiv.io.compartments.checks import check_numbers
from jaxhiv.io.compartments.loading import Loaded
from jaxhiv.io.compartments.schema import Budget, Programme
from jaxhiv.models.compartments.outputs import reported
from jaxhiv.models.compartments.programmes import Programmes, coverage
from jaxhiv.models.compartments.structure import Change


def read_programmes(loaded: Loaded, total: float | None) -> tuple[Programmes, float]:
    """The programmes and the sum to share: `total`, or the file's, or what is spent now."""
    model, file = loaded
    budget = file.settings.budget
    if budget is None:
        raise InputError(
            f"{file.name} has no [budget]. Add one with start, and a table "
            "[budget.programmes.NAME] for each programme."
        )
    programmes = list(budget.programmes.values())
    current = np.array([programme.current for programme in programmes])
    floors = np.array([programme.floor for programme in programmes])
    ceilings = np.array([_ceiling(programme) for programme in programmes])
    changes = []
    for place, name in enumerate(budget.programmes):
        changes += _checked_changes(loaded, budget, place, name)
    with file.blaming("budget.programmes"):
        structure = model.structure.changed(changes)
    if total is None:
        total = budget.total or float(current.sum())
    with file.blaming("budget"):
        if not (total > 0 and floors.sum() <= total <= ceilings.sum() and np.isfinite(total)):
            raise InputError(
                f"a total of {total:,.0f} cannot be shared: it must be above 0, and the floors sum "
                f"to {floors.sum():,.0f} and the ceilings to {ceilings.sum():,.0f}. Change one."
            )
        weights = _outcome_weights(loaded, budget)
        discounts = _discounts(model.years, budget)
    return Programmes(
        names=tuple(budget.programmes),
        structure=structure,
        outcomes=tuple(weights),
        weights=np.array(list(weights.values())),
        discounts=discounts,
        cost=np.array([_cost(programme) for programme in programmes]),
        saturation=np.array([programme.saturation for programme in programmes]),
        current=current,
        floors=floors,
        ceilings=ceilings,
    ), total


def _cost(programme: Programme) -> float:
    return programme.unit_cost * programme.people


def _ceiling(programme: Programme) -> float:
    return math.inf if programme.ceiling is None else programme.ceiling


def _checked_changes(loaded: Loaded, budget: Budget, place: int, name: str) -> list[Change]:
    """What a programme changes. The rates must be valid at its floor and at its ceiling."""
    model, file = loaded
    programme, key = budget.programmes[name], f"budget.programmes.{name}"

    def coverages(spending: float) -> np.ndarray:
        """As the strengths of all programmes, of which the changes read only that at `place`."""
        spent = np.full(len(budget.programmes), spending)
        return coverage(spent, np.array(_cost(programme)), np.array(programme.saturation))

    with file.blaming(key):
        if programme.floor > _ceiling(programme):
            raise InputError("the floor is above the ceiling. Correct one of them.")
        current = coverages(programme.current)[place]
        changes = programme_changes(model.structure, place, programme, budget.start, current)
        changed = model.structure.changed(changes)
    for spending in (programme.floor, _ceiling(programme)):
        amount = "no limit" if spending == math.inf else f"{spending:,.0f} spent"
        check_numbers(
            file,
            changed,
            model.values,
            strengths=coverages(spending),
            unchanged=model.structure,
            context=f"{key}, with {amount}: ",
        )
    return changes


def _outcome_weights(loaded: Loaded, budget: Budget) -> dict[str, float]:
    weights = {budget.minimise: 1.0} if isinstance(budget.minimise, str) else budget.minimise
    known = reported(loaded.model.structure)
    for name in weights:
        if name not in known:
            raise InputError(f"minimise: the model has no '{name}'. {suggestion(name, known)}")
    if not any(weights.values()):
        raise InputError("minimise: give at least one outcome a weight, as in { infections = 1 }.")
    return weights


def _discounts(years: range, budget: Budget) -> np.ndarray:
    """Each year's weight from the model's first: 0 before `start`, then (1 + discount)^-t."""
    last_year = years[-1] if budget.last_year is None else budget.last_year
    if not budget.start <= last_year <= years[-1]:
        raise InputError(f"last_year = {last_year} is not from start to {years[-1]}. Correct it.")
    since_start = np.arange(years[0], last_year + 1) - budget.start
    return np.where(since_start < 0, 0.0, (1 + budget.discount) ** -since_start.clip(0))
