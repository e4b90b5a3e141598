"""From a table of visits to a fitted staged model."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import IntervalSteps, build_result, read_options
from jaxhiv.analyses.common.tables import curve_times
from jaxhiv.analyses.stages import presentation
from jaxhiv.analyses.stages.fitting import fit_and_test
from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.stages.covariates import Covariates, complete_visits, read_covariates
from jaxhiv.io.stages.structure import Names, StageStructure, read_structure
from jaxhiv.io.stages.visits import Visits, read_visits
from jaxhiv.io.tables import read_table
from jaxhiv.io.times.units import unit_name
from jaxhiv.models.stages import StageModel, Steps, arrange
from jaxhiv.options.stages import StagesOptions
from jaxhiv.result import Result


@command(StagesOptions)
def stages(args: StagesOptions) -> Result:
    options = read_options(args)
    table = read_table(args.data)
    structure = read_structure(args.transitions, args.max_states)
    exact = structure.places(args.exact_entry, "--exact-entry")
    codes = structure.censored_codes(args.censored or {})
    first, targets = _ends(structure, args.start, args.target)
    table = complete_visits(table, args.covariates, structure)
    visits = read_visits(table, structure, exact, codes, unit_name(args.unit))
    design = read_covariates(table, visits.earlier, args.covariates, args.at or {}, structure)
    model = _model(structure, design, _curve_times(visits.follow_up, args.times), first, targets)
    panel = arrange(_steps(visits, design))
    # Only the bootstrap, which resamples people, needs to know whose each step is.
    used = panel if args.uncertainty == "bootstrap" else panel.anonymous()
    fitted, tested = fit_and_test(model, used, design.acts_on)
    settings = {
        "transitions": list(map(structure.named, structure.moves)),
        "exact_entry": structure.named(exact),
        "censored": {code: structure.named(places) for code, places in codes.items()},
        "covariates": list(design.reference),
        "at": design.reference,
        "start": structure.states[first],
        "target": structure.named(targets),
        "unit": visits.unit,
    }
    names = presentation.names(model)
    result = build_result(
        fitted,
        options,
        lambda estimation: presentation.present(estimation, visits, design, tested),
        model="stages",
        title="Progression through stages",
        inputs=[table],
        settings=settings,
        always=presentation.present_visits(visits, structure, exact),
        names=names,
        steps=IntervalSteps(profiled=presentation.estimated(model), names=names),
    )
    return dataclasses.replace(result, fit=dataclasses.replace(fitted, data=panel))


def _model(
    structure: StageStructure, design: Covariates, times: Any, start: int, targets: tuple[int, ...]
) -> StageModel:
    return StageModel(
        rates=np.ones(len(structure.moves)),  # type: ignore[arg-type]
        states=structure.states,
        moves=structure.moves,
        effects=np.zeros(design.acts_on.shape) if design.names else None,  # type: ignore[arg-type]
        covariates=design.names,
        scales=design.values.std(axis=0),
        times=times,
        start=start,
        targets=targets,
    )


def _steps(visits: Visits, design: Covariates) -> Steps:
    """The steps between visits. One that starts from a censored state has the start -1."""
    start = np.where(visits.before < visits.possible.shape[1], visits.before, -1)
    return Steps(
        visits.subject, start, visits.seen, visits.exact, visits.gap, design.values, visits.possible
    )


def _ends(structure: StageStructure, start: Any, target: Names) -> tuple[int, tuple[int, ...]]:
    """The state from which the reported time starts, and the states at which it ends."""
    last_state = (len(structure.states) - 1,)
    targets = structure.places(target, "--target") or structure.final() or last_state
    leads_to_target = structure.reachable()[:, targets].any(axis=1)
    choices = [state for state in np.flatnonzero(leads_to_target).tolist() if state not in targets]
    first = choices[:1] if start is None else structure.places(start, "--start")
    if len(first) != 1 or first[0] not in choices:
        goal = shortlist(structure.named(targets))
        if choices:
            remedy = f"Choose from: {shortlist(structure.named(choices))}."
        else:
            remedy = "There is none: give another --target."
        raise InputError(
            f"--start must be one state from which the transitions lead to {goal}. {remedy}"
        )
    return first[0], targets


def _curve_times(follow_up: float, wanted: Iterable[float]) -> Float[np.ndarray, " time"]:
    """Round steps that span the longest follow-up, and the user's own times."""
    extra = np.array(list(wanted), float)
    wrong = ~(np.isfinite(extra) & (extra >= 0))
    if wrong.any():
        raise InputError(f"--times holds {extra[wrong][0]:g}. Give finite times of 0 or more.")
    return np.union1d(curve_times(follow_up, [1, 2, 4, 8, 10, 20]), extra)
