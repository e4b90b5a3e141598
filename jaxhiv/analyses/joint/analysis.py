"""The public function."""

import dataclasses
import hashlib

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
from jaxhiv.parameters import SIMPLEX
from jaxhiv.result import Result


@command(JointOptions)
def joint(args: JointOptions) -> Result:
    study = read_study(args.study)
    stated = read_priors(study.priors, study.name) | read_priors(args.priors)
    options = read_options(dataclasses.replace(args, priors=stated), "nuts" if stated else "wald")
    alone, reason = fit_each_alone(study)
    fits = {part: fitted for each in alone.values() for part, fitted in each.fits.items()}
    together = None
    if not reason:
        model = JointModel(
            {part: start_of(fitted) for part, fitted in fits.items()},
            (*_shared(study, alone), *(link for each in alone.values() for link in each.links)),
            tuple((name, tuple(each.fits)) for name, each in alone.items() if len(each.fits) > 1),
        )
        with progress.task("Fitting the data sets together"):
            together = _fit_together(model, fits)
    results = {name: each.result for name, each in alone.items()}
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


def _shared(study: Study, alone: dict[str, Alone]) -> list[Link]:
    """Each parameter of a list follows the first."""
    known = {
        f"{part}.{name}": (part, name, each.unit, fitted.model.declarations()[name])
        for each in alone.values()
        for part, fitted in each.fits.items()
        for name in fitted.space.names
    }
    links: list[Link] = []
    for names in study.share:
        for name in names:
            if name not in known:
                hint = suggestion(name, known)
                raise InputError(f"{study.name}: share names '{name}', which is not fitted. {hint}")
        source, origin, unit, first = known[names[0]]
        for name in names[1:]:
            target, parameter, own_unit, own = known[name]
            if (own.value.shape, own.constraint) != (first.value.shape, first.constraint):
                raise InputError(
                    f"{study.name}: '{names[0]}' and '{name}' differ in shape or in range, so "
                    "they cannot be one parameter. Share parameters of the same kind."
                )
            if own_unit != unit and not parameter.endswith((".shape", ".sigma")):
                raise InputError(
                    f"{study.name}: '{names[0]}' is in {unit} and '{name}' in {own_unit}. Give "
                    "both data sets in one unit."
                )
            links.append(SameValue(source, target, origin, parameter))
    return links


def _fit_together(model: JointModel, fits: dict[str, Fit]) -> Fit[JointModel]:
    """Free what each data set left free alone, and hold what it held."""
    free, fixed, declared = [], {}, model.declarations()
    for part, fitted in fits.items():
        for name, where in fitted.space.slices().items():
            if (key := f"{part}.{name}") not in declared:
                continue
            free.append(key)
            held, (value, rule, *_) = np.asarray(fitted.held)[where], declared[key]
            if held.any() and rule != SIMPLEX:
                fixed[key] = np.where(held.reshape(value.shape), value, np.nan)
    data = {part: fitted.data for part, fitted in fits.items()}
    return fit(model, data, free=free, fixed=fixed, start_from_data=False)


def _as_if_known(joined: Estimation, fits: dict[str, Fit]) -> Estimation | None:
    """Wald intervals with every source held at its own estimate, as separate fits would give."""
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
    again = refit(fitted, fitted.model, fitted.data, fixed=held)
    return None if again.reason else Estimation.checked(again, intervals(again, options), options)
