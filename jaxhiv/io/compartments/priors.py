"""The `[priors]` of a compartment model, which say what is fitted."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.compartments.file import CompartmentFile
from jaxhiv.io.priors import flattened
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.compartments.priors import Range, StatedDistribution
from jaxhiv.sweeps.distributions import DISTRIBUTIONS

KEYS = {name: one.keys for name, one in DISTRIBUTIONS.items() if name != "triangular"}
KEYS["dirichlet"] = ("concentration",)
_EXAMPLE = '{ distribution = "lognormal", median = 0.5, sigma = 0.3 }'
# The level of a smooth curve that has no prior: 95% within a factor of 7 of its starting value.
_LEVEL_SD = 1.0


def with_priors(model: Compartments, file: CompartmentFile) -> Compartments:
    """The model with the file's priors, and with ranges that keep a fit within them."""
    declared, given = model.declarations(), dict(flattened(file.settings.priors))
    ranges = {name: (limits, axes) for name, limits, axes in model.declared}
    smooth = [name for name, curve in model.structure.curves if curve.kind == "spline"]
    for name in smooth:
        given.setdefault(name, _level_prior(ranges[name][0], np.asarray(declared[name].value)[0]))
    priors = {}
    for name, entry in given.items():
        with file.blaming(f"priors.{name}"):
            if name not in declared:
                if name in file.settings.parameters:
                    raise InputError("a formula cannot be fitted. Give priors to its parts.")
                raise InputError(f"there is no such parameter. {suggestion(name, declared)}")
            value = np.asarray(declared[name].value)
            priors[name] = _prior(entry, value[0] if name in smooth else value)
            limits = _limits(priors[name], ranges[name][0] if name in ranges else None)
            if name in smooth and limits != ranges[name][0]:
                raise InputError("this prior does not suit the curve's range. Choose another.")
            if limits is not None:
                ranges[name] = limits, ranges[name][1]
                _check_start(value, limits)
    own = tuple((name, *rest) for name, rest in ranges.items())
    return dataclasses.replace(model, declared=own, priors=tuple(priors.items()))


def described(prior: StatedDistribution) -> dict[str, Any]:
    """The prior as a table of the model file."""
    numbers = (np.array(number).tolist() for number in prior.numbers)
    return {"distribution": prior.family, **dict(zip(KEYS[prior.family], numbers, strict=True))}


def _level_prior(limits: Range, value: np.ndarray) -> dict[str, Any]:
    if limits.kind == "share":
        return {"distribution": "beta", "a": 1, "b": 1}
    if limits.kind == "any":
        return {"distribution": "normal", "sd": _LEVEL_SD * np.maximum(abs(value), 1)}
    return {"distribution": "lognormal", "sigma": _LEVEL_SD}


def _prior(entry: Any, value: np.ndarray) -> StatedDistribution:
    if not isinstance(entry, Mapping) or "distribution" not in entry:
        raise InputError(f"it names no distribution. Write a prior as {_EXAMPLE}.")
    family = str(entry["distribution"])
    if family not in KEYS:
        raise InputError(f"there is no prior '{family}'. {suggestion(family, KEYS)}")
    centre = {"lognormal": {"median": value}, "normal": {"mean": value}}.get(family, {})
    entry = {**centre, **entry}
    if set(entry) != {"distribution", *KEYS[family]}:
        raise InputError(f"for {family}, give {' and '.join(KEYS[family])} only.")
    try:
        numbers = [np.array(entry[key], float) for key in KEYS[family]]
        elements = list(zip(*(np.broadcast_to(n, value.shape).flat for n in numbers), strict=True))
    except (TypeError, ValueError):
        raise InputError(
            f"give each of {shortlist(KEYS[family])} as a number, or as a list for the strata."
        ) from None
    holds = DISTRIBUTIONS[family].holds if family in DISTRIBUTIONS else lambda weight: weight > 0
    if not all(np.isfinite(one).all() and holds(*one) for one in elements):
        requirement = (
            DISTRIBUTIONS[family].requirement
            if family in DISTRIBUTIONS
            else "concentrations above 0"
        )
        raise InputError(f"for {family}, give {requirement}.")
    return StatedDistribution(family, tuple(_hashable(number.tolist()) for number in numbers))


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _limits(prior: StatedDistribution, own: Range | None) -> Range | None:
    """The range within which a fit must stay. A duration's parameter has no `own`."""
    if own is None:
        if prior.family not in ("lognormal", "gamma", "normal"):
            raise InputError("a duration's parameter takes a lognormal, gamma or normal prior.")
        return None
    if (own.kind == "shares") != (prior.family == "dirichlet"):
        raise InputError("shares that sum to 1 take a dirichlet prior, and nothing else does.")
    if prior.family in ("uniform", "loguniform"):
        low, high = prior.numbers
        if isinstance(low, tuple) or isinstance(high, tuple):
            raise InputError("give low and high as single numbers.")
        if not np.all(own.constraint().holds(np.array([low, high]))):
            raise InputError(f"the parameter must be {own.constraint().description}. Narrow this.")
        return own._replace(limits=(low, high))
    if prior.family == "beta":
        return Range("share")
    return Range() if own.kind == "any" and prior.family != "normal" else own


def _check_start(value: np.ndarray, limits: Range) -> None:
    ends = {"any": (-np.inf, np.inf), "share": (0, 1)}.get(limits.kind, (0, np.inf))
    low, high = limits.limits or ends
    if (outside := (value <= low) | (value >= high)).any():
        raise InputError(
            f"a fit starts from the parameter's value, and {value[outside][0]:g} is not strictly "
            f"between {low:g} and {high:g}. Change the value, or the prior."
        )
