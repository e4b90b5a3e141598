"""From a study of several data sets to one fit of their linked models."""

import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import (
    Estimation,
    InputSummary,
    IntervalSteps,
    Presentation,
    build_result,
    read_options,
)
from jaxhiv.analyses.joint import presentation
from jaxhiv.analyses.joint.parts import Alone, fit_each_alone, start_of
from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.joint import Study, read_study
from jaxhiv.io.priors import read_priors
from jaxhiv.models.joint import JointModel, Link, SameValue
from jaxhiv.options.joint import JointOptions
from jaxhiv.parameters import SIMPLEX, Constraint
from jaxhiv.result import Result


@command(JointOptions)
def joint(args: JointOptions) -> Result:
    study = read_study(args.study)
    priors = read_priors(study.priors, study.name) | read_priors(args.priors)
    options = read_options(dataclasses.replace(args, priors=priors), "nuts" if priors else "wald")
    alone, reason = fit_each_alone(study)
    fits = {part: fitted for data_set in alone.values() for part, fitted in data_set.fits.items()}
    together = None
    if not reason:
        model = _joint_model(study, alone, fits)
        with progress.task("Fitting the data sets together"):
            together = _fit_together(model, fits)
    results = {name: data_set.result for name, data_set in alone.items()}
    settings = {
        name: {"command": study.data[name].command}
        | {key: value for key, value in result.settings.items() if key not in options.settings()}
        | {role: {"from": origin} for role, origin in study.data[name].taken().items()}
        for name, result in results.items()
    }
    digests = " ".join(str(result.input_hash) for result in results.values())
    warnings = [f"{name}: {text}" for name, result in results.items() for text in result.warnings]
    return build_result(
        together,
        options,
        lambda estimation: presentation.present(estimation, alone, _as_if_known(estimation, fits)),
        model="joint",
        title=study.title,
        inputs=[InputSummary(hashlib.sha256(digests.encode()).hexdigest(), warnings)],
        settings={"data": settings, "share": study.share},
        always=Presentation(reason=reason),
        steps=IntervalSteps(profiled=presentation.headline_names(together) if together else None),
    )


def _joint_model(study: Study, alone: dict[str, Alone], fits: dict[str, Fit]) -> JointModel:
    """Every part at its separate fit. A data set with several groups also gets their sum."""
    parts = {part: start_of(fitted) for part, fitted in fits.items()}
    links = _shared(study, alone) + [link for data_set in alone.values() for link in data_set.links]
    sums = tuple(
        (name, tuple(data_set.fits)) for name, data_set in alone.items() if len(data_set.fits) > 1
    )
    return JointModel(parts, tuple(links), sums)


class _FreeParameter(NamedTuple):
    part: str
    name: str
    unit: str | None
    shape: tuple[int, ...]
    constraint: Constraint


def _shared(study: Study, alone: dict[str, Alone]) -> list[Link]:
    """The links for the study's `share`, where each parameter of a list follows the first."""
    known = {}
    for data_set in alone.values():
        for part, fitted in data_set.fits.items():
            for name in fitted.space.names:
                declared = fitted.model.declarations()[name]
                known[f"{part}.{name}"] = _FreeParameter(
                    part, name, data_set.unit, declared.value.shape, declared.constraint
                )
    links: list[Link] = []
    for names in study.share:
        for name in names:
            if name not in known:
                hint = suggestion(name, known)
                raise InputError(f"{study.name}: share names '{name}', which is not fitted. {hint}")
        source = known[names[0]]
        for name in names[1:]:
            target = known[name]
            if (target.shape, target.constraint) != (source.shape, source.constraint):
                raise InputError(
                    f"{study.name}: '{names[0]}' and '{name}' differ in shape or in range, so "
                    "they cannot be one parameter. Share parameters of the same kind."
                )
            is_unitless = target.name.endswith((".shape", ".sigma"))
            if target.unit != source.unit and not is_unitless:
                raise InputError(
                    f"{study.name}: '{names[0]}' is in {source.unit} and '{name}' in "
                    f"{target.unit}. Give both data sets in one unit."
                )
            links.append(SameValue(source.part, target.part, source.name, target.name))
    return links


def _fit_together(model: JointModel, fits: dict[str, Fit]) -> Fit[JointModel]:
    """Free what each data set left free alone, and hold what it held."""
    declared = model.declarations()
    free, fixed = [], {}
    for part, fitted in fits.items():
        for name, where in fitted.space.slices().items():
            key = f"{part}.{name}"
            # A parameter that a link sets is no longer declared.
            if key not in declared:
                continue
            free.append(key)
            held = np.asarray(fitted.held)[where]
            value = declared[key].value
            if held.any() and declared[key].constraint != SIMPLEX:
                fixed[key] = np.where(held.reshape(value.shape), value, np.nan)
    data = {part: fitted.data for part, fitted in fits.items()}
    return fit(model, data, free=free, fixed=fixed, start_from_data=False)


def _as_if_known(joined: Estimation, fits: dict[str, Fit]) -> Estimation | None:
    """Wald intervals that take whatever a data set borrows as known, at its separate estimate.

    Beside the joint intervals, they show the uncertainty that fitting in two stages leaves out.
    """
    fitted, options = joined.fit, joined.options
    sources = {link.source for link in fitted.model.links}
    if options.method != "wald" or not presentation.curve_names(fitted.model):
        return None
    if any(fits[source].reason for source in sources):
        return None
    held = {
        f"{source}.{name}": fits[source].model.parameters()[name]
        for source in sources
        for name in fits[source].space.names
        if f"{source}.{name}" in fitted.space.names
    }
    if not held or len(held) == len(fitted.space.names):
        return None
    refitted = refit(fitted, fitted.model, fitted.data, fixed=held)
    if refitted.reason:
        return None
    return Estimation.checked(refitted, intervals(refitted, options), options)
