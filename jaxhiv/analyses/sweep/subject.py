"""What a sweep or a sensitivity analysis is about, from whatever the user gave."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from equinox import Partial

from jaxhiv.analyses.common import Presentation
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.io.compartments.file import CompartmentFile, is_compartment_model
from jaxhiv.io.files.toml import validate
from jaxhiv.io.sweep.file import FitFile, SweepSource, read_sweep_file
from jaxhiv.io.sweep.settings import SweepSettings
from jaxhiv.io.transmission.building import load_model
from jaxhiv.io.transmission.file import ModelFile
from jaxhiv.models.base import Model
from jaxhiv.models.transmission import Transmission
from jaxhiv.result import Result
from jaxhiv.runtime import device_description
from jaxhiv.sweeps.changes import Draw, ParameterChange, Varied, changed
from jaxhiv.sweeps.experiment import Function, Setup, Wanted, set_up
from jaxhiv.sweeps.identity import describe, digest
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.running import Place

Subject: TypeAlias = SweepSource | Model | Fit | Result | Function
Vary: TypeAlias = Mapping[str, Mapping[str, Any]]

# The first draws, among which the extreme ones are sought for the check of a model's steps.
_MOST_DRAWS_SEARCHED = 65_536
_MOST_NUMBERS_SEARCHED = 2**24
_NOT_REFITTED = (
    "Other parameters keep their estimates, since the model is not fitted again at each draw. This "
    "does not show how the estimates would change under other assumptions."
)


class SweepPlan(NamedTuple):
    """What to evaluate, by which design, and what its report must say about the subject."""

    setup: Setup
    design: str
    title: str
    notes: list[str]
    warnings: list[str]

    def result(
        self, model: str, job: Job, place: Place, presentation: Presentation, **fields: Any
    ) -> Result:
        """The presentation, followed by what must be said about the subject."""
        warnings = self.warnings + _step_warnings(job)
        notes = Presentation(findings=[] if presentation.reason else self.notes, warnings=warnings)
        return Result(
            model=model,
            title=f"{model.capitalize()}: {self.title}",
            converged=not presentation.reason,
            input_hash=digest(describe(job)),
            device=device_description() if place.is_here else "Dask cluster",
            **vars(presentation + notes) | fields,
        )


def _step_warnings(job: Job) -> list[str]:
    """Whether a compartment model's steps are too long for any of the draws."""
    experiment = job.setup.experiment
    if not is_compartment_model(experiment.model):
        return []
    from jaxhiv.analyses.compartments.step_length import scenario_step_warnings

    within_memory = _MOST_NUMBERS_SEARCHED // len(job.setup.marginals)
    draws = job.design.values(range(min(job.design.count, _MOST_DRAWS_SEARCHED, within_memory)))
    at_draw = Partial(_model_at, experiment.changes)
    return scenario_step_warnings(cast(Any, experiment.model), draws, at_draw)


def _model_at(changes: tuple[ParameterChange, ...], model: Model, draw: Draw) -> Model:
    return changed(model, changes, draw)[0]


@dataclasses.dataclass(frozen=True)
class _Resolved:
    """The model or function, with its data and any `[sweep]` table. Messages call it `name`."""

    subject: Model | Function
    title: str
    data: Any = None
    name: str = "The sweep"
    settings: SweepSettings | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def plan_sweep(
    subject: Subject, data: Any, vary: Vary | None, outputs: Wanted, design: str | None = None
) -> SweepPlan:
    """The subject's own `[sweep]` table, with whatever is given here in place of its keys."""
    resolved = _resolve(subject)
    table = resolved.settings.model_dump(exclude_unset=True) if resolved.settings else {}
    overrides: dict[str, Any] = {"vary": vary, "design": design}
    if isinstance(outputs, str):
        overrides["outputs"] = [outputs]
    elif not callable(outputs):
        overrides["outputs"] = outputs
    table |= {key: value for key, value in overrides.items() if value is not None}
    if "vary" not in table:
        raise InputError(
            f"{resolved.name} varies nothing. Add a table such as [sweep.vary.contact_rates] with "
            'apply = "multiply", distribution = "lognormal", median = 1 and sigma = 0.1; or from '
            "Python give vary."
        )
    settings = validate(table, SweepSettings, resolved.name)
    varied = [
        Varied(
            name=label,
            marginal=variation.marginal(),
            parameter=variation.parameter or label,
            apply=variation.apply,
            per=_names(variation.per),
            at={axis: _names(labels) for axis, labels in variation.at.items()},
        )
        for label, variation in settings.vary.items()
    ]
    model = resolved.subject
    if isinstance(model, Transmission):
        model = _with_varied_axes(model, varied)
    try:
        setup = set_up(
            model,
            resolved.data if data is None else data,
            varied,
            outputs if callable(outputs) else settings.outputs,
        )
    except InputError as error:
        raise InputError(f"{resolved.name}: {error}") from None
    # What a file's outputs cover need not hold for a function's.
    notes = [note for note in resolved.notes if note == _NOT_REFITTED or not callable(outputs)]
    return SweepPlan(setup, settings.design, resolved.title, notes, list(resolved.warnings))


def _resolve(subject: Subject, group: str | None = None) -> _Resolved:
    if is_compartment_model(subject):
        return _compartments(subject)
    if isinstance(subject, Model):
        return _Resolved(subject, type(subject).__name__)
    if isinstance(subject, Fit):
        title = type(subject.model).__name__
        return _Resolved(subject.model, title, subject.data, notes=[_NOT_REFITTED])
    if isinstance(subject, Result):
        from jaxhiv.analyses.sweep.fitted import fit_of

        resolved = _resolve(fit_of(subject, group))
        return dataclasses.replace(resolved, title=subject.title, warnings=subject.warnings)
    if callable(subject):
        return _Resolved(subject, getattr(subject, "__name__", "a function"))
    if not isinstance(subject, str | os.PathLike | Mapping | ModelFile | FitFile):
        raise InputError(
            f"A {type(subject).__name__} cannot be swept. Give a model file, a model, a result or "
            "a function."
        )
    file = read_sweep_file(subject)
    if isinstance(file, CompartmentFile):
        return _compartments(file)
    if isinstance(file, FitFile):
        from jaxhiv.analyses.sweep.fitted import run_analysis

        resolved = _resolve(run_analysis(file), file.settings.fit.group)
    else:
        resolved = _transmission(file)
    return dataclasses.replace(resolved, name=file.name, settings=file.settings.sweep)


def _transmission(file: ModelFile) -> _Resolved:
    first_year, last_year = file.settings.first_year, file.settings.last_year
    note = f"Outputs without a year are for {first_year} to the end of {last_year}."
    national = file.settings.adjustments.national
    if national != 1:
        note += f" All are for the model's groups, without the national factor of {national:g}."
    return _Resolved(load_model(file), file.settings.title, notes=[note])


def _compartments(subject: Any) -> _Resolved:
    from jaxhiv.io.compartments.loading import load

    model, file = load(subject)
    note = f"A total is over {model.years[0]} to {model.years[-1]}, and a final value is the last."
    # The description holds paths, which must not keep a sweep from resuming in another place.
    model = dataclasses.replace(model, description="")
    return _Resolved(
        model, file.settings.title, name=file.name, settings=file.settings.sweep, notes=[note]
    )


def _with_varied_axes(model: Transmission, varied: Sequence[Varied]) -> Transmission:
    """The model with a value for each group, or each year, where a variation tells them apart."""
    for variation in varied:
        name = variation.parameter
        declared = model.declarations().get(name)
        axes = {*variation.per, *variation.at}
        is_by_group = declared is not None and declared.axes == ("group",)
        if name == "contact_rates" and "year" in axes:
            # The last year's rates hold for all later years.
            rates = np.asarray(model.contact_rates)
            value = np.pad(rates, ((0, len(model.years) - len(rates)), (0, 0)), "edge")
        elif is_by_group and "group" in axes and "." not in name:
            value = np.broadcast_to(model.parameters()[name], len(model.groups))
        else:
            continue
        fields: dict[str, Any] = {name: value}
        model = dataclasses.replace(model, **fields)
    return model


def _names(labels: Any) -> tuple[str, ...]:
    """One label or a list of them, as text."""
    return tuple(map(str, labels if isinstance(labels, list) else [labels]))
