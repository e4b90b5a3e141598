"""Each data set fitted alone by its own analysis, which reads it, checks it and gives a start."""

import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np

import jaxhiv
from jaxhiv.analyses.transmission import fitting
from jaxhiv.durations import Duration
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, model_and_data
from jaxhiv.io.joint import DataSet, OwnModel, Study
from jaxhiv.io.times.units import unit_factor
from jaxhiv.io.transmission.aids_counts import read_aids_counts
from jaxhiv.io.transmission.building import build_model
from jaxhiv.io.transmission.file import read_model_file
from jaxhiv.models.base import Model
from jaxhiv.models.incubation import Incubation
from jaxhiv.models.joint import Link, SameDuration, SameInfectivity
from jaxhiv.result import Result


class Alone(NamedTuple):
    """A data set's own result, its fits by the names of their parts, and its links to others."""

    result: Result
    fits: dict[str, Fit]
    links: list[Link]
    unit: str


def fit_each_alone(study: Study) -> tuple[dict[str, Alone], str | None]:
    """The data sets in order, as far as the first that cannot be fitted, and why it cannot."""
    alone: dict[str, Alone] = {}
    for name, entry in study.data.items():
        separate = _fit_alone(study, name, alone)
        alone[name] = separate
        # If these have no optimum alone, the other data or a prior may still give them one.
        may_converge_jointly = entry.command in ("incubation", "stages", "model") and separate.fits
        if not separate.result.converged and not may_converge_jointly:
            return (
                alone,
                f"The data set '{name}' could not be fitted alone. {separate.result.reason}",
            )
    return alone, None


def _fit_alone(study: Study, name: str, earlier: dict[str, Alone]) -> Alone:
    """Fit one data set, taking what it needs from `earlier` ones as known."""
    entry = study.data[name]
    unit = "months" if entry.command == "partners" else getattr(entry, "unit", "years")
    links = [_link(name, role, origin, earlier[origin], unit) for role, origin in _taken(entry)]
    sources = [start_of(earlier[link.source].fits[link.source]) for link in links]
    try:
        if isinstance(entry, OwnModel):
            result = _own_model(entry, links, sources)
        elif entry.command == "calibrate":
            result = _calibrated(entry, links, sources)
        else:
            result = _analysed(study, entry, links, sources)
    except InputError as error:
        raise InputError(f"{study.name}, [data.{name}]: {error}") from None
    fits = _fits_by_part(name, result)
    _check_one_likelihood(f"{study.name}, [data.{name}]", result, fits)
    if entry.command == "partners":
        settings: dict[str, Any] = {
            "averaging": result.settings["averaging"],
            "stage_shares": tuple(np.asarray(result.settings["stage_shares"]).tolist()),
            "staged": "stage_shares" not in entry.options(),
        }
        links = [dataclasses.replace(link, **settings) for link in links]
    links = [dataclasses.replace(link, target=part) for part in fits for link in links]
    return Alone(result, fits, links, result.settings.get("unit", unit))


def _fits_by_part(name: str, result: Result) -> dict[str, Fit]:
    """A data set with several groups has a part for each, named "data_set.group"."""
    if not result.fit:
        return {}
    if not isinstance(result.fit, dict):
        return {name: result.fit}
    if len(result.fit) == 1:
        return {name: next(iter(result.fit.values()))}
    return {f"{name}.{group}": fitted for group, fitted in result.fit.items()}


def start_of(fitted: Fit) -> Model:
    """The fitted model or, where a data set alone has no optimum, its crude starting values."""
    if not fitted.reason:
        return fitted.model
    starts = fitted.model.starting_values(fitted.data)
    return fitted.model.replace(
        {name: starts[name] for name in fitted.space.names if name in starts}
    )


def _taken(entry: DataSet) -> list[tuple[str, str]]:
    """Each role that the data set takes from another, with that other's name.

    Infectivity is scaled over the incubation, so it comes last.
    """
    return sorted(entry.taken().items(), key=lambda pair: pair[0] == "infectivity")


def _link(name: str, role: str, origin: str, source: Alone, unit: str) -> Link:
    if role == "infectivity":
        return SameInfectivity(origin, name)
    fitted = source.fits[origin]
    shifted = isinstance(fitted.model, Incubation) and (
        "shift" in fitted.space.names or bool(np.asarray(fitted.model.shift))
    )
    return SameDuration(origin, name, role, unit_factor(source.unit, unit), shifted)


def _analysed(study: Study, entry: DataSet, links: list[Any], sources: list[Model]) -> Result:
    """Run the data set's own command, with the linked durations as known."""
    options = entry.options()
    warnings = []
    for role in ("incubation", "survival"):
        if role not in options:
            continue
        path = study.folder / options[role]
        # os.path takes any text, where Path raises on an overlong name.
        if os.path.exists(path):  # noqa: PTH110
            options[role] = path
            warnings.append(
                f"The {role} in {path} is taken as known. To carry its uncertainty, add its data "
                f'to the study and write {role} = {{from = "NAME"}}.'
            )
    options |= {
        link.role: link.duration(source) for link, source in zip(links, sources, strict=True)
    }
    if str(options.get("family", "")).strip().lower() == "turnbull":
        raise InputError("Turnbull's estimate has no parameters to share. Choose a family.")
    result = getattr(jaxhiv, entry.command)(entry.file, uncertainty="none", **options)
    return dataclasses.replace(result, warnings=result.warnings + warnings)


def _own_model(entry: OwnModel, links: list[Any], sources: list[Model]) -> Result:
    """Fit a user's model, leaving the linked durations fixed."""
    model, data = model_and_data(entry.model, entry.data)
    for link, source in zip(links, sources, strict=True):
        if not isinstance(getattr(model, link.role, None), Duration):
            raise InputError(f"{type(model).__name__} has no duration in a field '{link.role}'.")
        model = link.model(source, model)
    linked_prefixes = tuple(f"{link.role}." for link in links)
    free = [
        name
        for name in entry.free or model.free_parameters()
        if not name.startswith(linked_prefixes)
    ]
    result = jaxhiv.analyse(model, data, free=free, fixed=entry.fixed, uncertainty="none")
    if result.converged:
        return result
    # The joint fit starts from the given values, not from where this one ran off to.
    initial_values = {name: model.parameters()[name] for name in result.fit.space.names}
    start = dataclasses.replace(result.fit, model=result.fit.model.replace(initial_values))
    return dataclasses.replace(result, fit=start)


def _calibrated(entry: DataSet, links: list[Link], sources: list[Model]) -> Result:
    """Fit a transmission model's contact rates to its AIDS cases."""
    file = read_model_file(entry.file)
    counts = read_aids_counts(file, None)
    calibration = file.settings.calibration
    if file.settings.observations:
        raise InputError(
            f"{file.name}: a joint fit takes only this model's AIDS cases. Remove [observations], "
            "or fit them with calibrate."
        )
    choices = fitting.choose(file, calibration.objective, False, sampled=False)
    choices = choices._replace(change_sd=calibration.rate_change_sd)
    model: Any = build_model(file)
    for link, source in zip(links, sources, strict=True):
        model = link.model(source, model)
    model, data = fitting.with_data(model, choices, counts.adjusted, {})
    fitted = fitting.fit_contact_rates(model, data, choices)
    return Result(
        model="transmission",
        title=file.settings.title,
        converged=fitted.reason is None,
        reason=fitted.reason,
        warnings=counts.warnings,
        settings=file.summary() | calibration.model_dump(),
        input_hash=counts.digest,
        fit=fitted,
    )


def _check_one_likelihood(where: str, result: Result, fits: dict[str, Fit]) -> None:
    """Refuse a data set whose log-likelihood is not the sum of its parts'.

    Groups that overlap would count people twice, and a two-step fit maximises another likelihood.
    """
    if not result.converged or result.log_likelihood is None:
        return
    total = sum(float(fitted.log_likelihood) for fitted in fits.values())
    if not np.isclose(total, result.log_likelihood, rtol=1e-8):
        raise InputError(
            f"{where}: its fit is not one likelihood, as when groups overlap or the dispersion is "
            'estimated afterwards. Give by_group = false, or errors = "negative-binomial".'
        )
