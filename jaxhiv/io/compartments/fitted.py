"""What a compartment model fits: the parameters with priors, each within its prior's support."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments.file import CompartmentFile
from jaxhiv.io.priors import prior_entries, read_prior
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.compartments.ranges import Range
from jaxhiv.priors.stated import NumPyroPrior, StatedPrior, WrittenPrior

# The level of a smooth curve that has no prior: 95% within a factor of 7 of its starting value.
_LEVEL_SD = 1.0


def with_priors(
    model: Compartments, file: CompartmentFile, unwritten: Mapping[str, NumPyroPrior]
) -> Compartments:
    """The model with the file's priors and the `unwritten` ones, and with ranges to suit them."""
    ranges = {name: value_range for name, value_range, _ in model.declared}
    curves, starts = model.structure.smooth_curves, starting_values(model)
    entries = prior_entries(file.settings.priors, f"{file.name}: priors") | dict(unwritten)
    for name in curves:
        entries.setdefault(name, _default_level_prior(ranges[name], starts[name]))
    priors = {}
    for name, entry in entries.items():
        with file.blaming(f"priors.{name}"):
            check_can_be_fitted(name, starts, file)
            prior = priors[name] = read_prior(entry, f"{file.name}: priors.{name}", starts[name])
            if name not in ranges:
                _check_suits_a_duration(prior)
                continue
            narrowed = _range_under(prior, ranges[name])
            if name in curves and narrowed != ranges[name]:
                raise InputError("this prior does not suit the curve's range. Choose another.")
            _check_start(np.asarray(model.values[name]), narrowed)
            ranges[name] = narrowed
    declared = tuple((name, ranges[name], axes) for name, _, axes in model.declared)
    return dataclasses.replace(model, declared=declared, priors=tuple(priors.items()))


def starting_values(model: Compartments) -> dict[str, np.ndarray]:
    """The present value of what each parameter's prior is on: of a smooth curve, the first knot."""
    values = {name: np.asarray(value) for name, value in model.parameters().items()}
    return values | {name: values[name][0] for name in model.structure.smooth_curves}


def check_can_be_fitted(name: str, parameters: Mapping[str, Any], file: CompartmentFile) -> None:
    """Refuse a prior for a formula, or for a name that is none of the `parameters`."""
    if name in parameters:
        return
    if name in file.settings.parameters:
        raise InputError("a formula cannot be fitted. Give priors to its parts.")
    raise InputError(f"there is no such parameter. {suggestion(name, parameters)}")


def _default_level_prior(value_range: Range, first_knot: np.ndarray) -> dict[str, Any]:
    if value_range.kind == "share":
        return {"distribution": "beta", "a": 1, "b": 1}
    if value_range.kind == "any":
        return {"distribution": "normal", "sd": _LEVEL_SD * np.maximum(abs(first_knot), 1)}
    return {"distribution": "lognormal", "sigma": _LEVEL_SD}


def _check_suits_a_duration(prior: StatedPrior) -> None:
    """A duration sets its parameters' ranges itself, so a prior cannot narrow them."""
    low, high = prior.support()
    if prior.is_on_simplex or np.any(low > 0) or np.any(high < math.inf):
        raise InputError(
            "a duration's parameter takes a prior that allows every value above 0, such as a "
            "lognormal, gamma or normal one."
        )


def _range_under(prior: StatedPrior, value_range: Range) -> Range:
    """The part of a parameter's range in which its prior has support."""
    if (value_range.kind == "shares") != prior.is_on_simplex:
        raise InputError("shares that sum to 1 take a dirichlet prior, and nothing else does.")
    if prior.is_on_simplex:
        return value_range
    if any(np.unique(end).size > 1 for end in prior.support()):
        raise InputError("give low and high as single numbers.")
    low, high = (float(np.max(end)) for end in prior.support())
    family = prior.family if isinstance(prior, WrittenPrior) else None
    if family == "beta":
        return Range("share")
    if family in ("uniform", "loguniform"):
        constraint = value_range.constraint()
        if not np.all(constraint.holds(np.array([low, high]))):
            raise InputError(f"the parameter must be {constraint.description}. Narrow this.")
        return value_range._replace(limits=(low, high))
    least, greatest = value_range.ends()
    limits = max(low, least), min(high, greatest)
    if limits == (least, greatest):
        return value_range
    return Range("positive") if limits == (0, math.inf) else value_range._replace(limits=limits)


def _check_start(value: np.ndarray, value_range: Range) -> None:
    low, high = value_range.ends()
    is_outside = (value <= low) | (value >= high)
    if is_outside.any():
        raise InputError(
            f"a fit starts from the parameter's value, and {value[is_outside][0]:g} is not "
            f"strictly between {low:g} and {high:g}. Change the value, or the prior."
        )
