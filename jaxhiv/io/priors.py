"""Priors from a TOML file or a mapping, as NumPyro distributions."""

import math
import os
import sys
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.sweeps.distributions import DISTRIBUTIONS

PriorSource = str | os.PathLike[str] | Mapping[str, Any]
"""A TOML file, or a mapping from parameters to tables of that file or to NumPyro distributions."""

# The same names and keys as in a sweep, with NumPyro's class for each.
_CLASSES = {
    "uniform": "Uniform",
    "loguniform": "LogUniform",
    "normal": "Normal",
    "lognormal": "LogNormal",
    "beta": "Beta",
    "gamma": "Gamma",
    "dirichlet": "Dirichlet",
}


class StatedPrior(NamedTuple):
    """A NumPyro distribution, and how the result describes it."""

    distribution: Any
    text: str


def read_priors(source: PriorSource | None, name: str = "priors") -> dict[str, StatedPrior]:
    """Priors by parameter. A file may hold them at its top, or in a table `priors`."""
    if source is None:
        return {}
    if isinstance(source, str | os.PathLike):
        from jaxhiv.io.files.toml import load_toml  # pydantic is slow to import

        name, whole = str(source), load_toml(source)
        source = whole.pop("priors") if "priors" in whole else whole
        for key, entry in flattened({} if source is whole else whole):
            if isinstance(entry, Mapping) and "distribution" in entry:
                raise InputError(f"{name}: {key} is outside the table [priors]. Move it there.")
        if not source:
            raise InputError(f"{name} holds no priors. Write them as {_EXAMPLE}.")
    if not isinstance(source, Mapping):
        raise InputError(f"{name}: give a table of priors by parameter, such as {_EXAMPLE}.")
    priors = {}
    for key, entry in flattened(source):
        if key in priors:
            raise InputError(f"{name}: {key} has two priors. Keep one.")
        priors[key] = _stated(entry, f"{name}: {key}")
    return priors


_EXAMPLE = 'shape = {distribution = "lognormal", median = 2.5, sigma = 0.3}'


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML takes a dotted name for nested tables."""
    for key, entry in table.items():
        nested = isinstance(entry, Mapping) and entry and "distribution" not in entry
        if nested and all(isinstance(inner, Mapping) for inner in entry.values()):
            yield from flattened(entry, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", entry


def _stated(entry: Any, where: str) -> StatedPrior:
    from numpyro import distributions

    if isinstance(entry, StatedPrior):
        return entry
    if isinstance(entry, distributions.Distribution):
        if entry.support.is_discrete:
            raise InputError(f"{where} has a discrete prior. Give a continuous distribution.")
        return StatedPrior(entry, _described(entry))
    if not isinstance(entry, Mapping) or "distribution" not in entry:
        raise InputError(f"{where} names no distribution. Write a prior as {_EXAMPLE}.")
    family = str(entry["distribution"])
    if family not in _CLASSES:
        raise InputError(f"{where}: there is no prior '{family}'. {suggestion(family, _CLASSES)}")
    keys = ("concentration",) if family == "dirichlet" else DISTRIBUTIONS[family].keys
    if set(entry) != {"distribution", *keys}:
        raise InputError(f"{where}: for {family}, give {' and '.join(keys)} only.")
    numbers = [entry[key] for key in keys]
    if family == "dirichlet":
        weights = numbers[0] if isinstance(numbers[0], list | tuple) else []
        if len(weights) < 2 or not all(_is_number(each) and each > 0 for each in weights):
            raise InputError(f"{where}: give concentration as a list of numbers above 0.")
    elif not all(map(_is_number, numbers)):
        raise InputError(f"{where}: give {' and '.join(keys)} as finite numbers.")
    elif not DISTRIBUTIONS[family].holds(*numbers):
        raise InputError(f"{where}: for {family}, give {DISTRIBUTIONS[family].requirement}.")
    text = f"{family}({shortlist(f'{key}={entry[key]}' for key in keys)})"
    if family == "lognormal":
        numbers[0] = math.log(numbers[0])
    arrays = (np.asarray(number, float) for number in numbers)
    return StatedPrior(getattr(distributions, _CLASSES[family])(*arrays, validate_args=False), text)


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and abs(value) <= sys.float_info.max


def _described(distribution: Any) -> str:
    values = {name: getattr(distribution, name, None) for name in distribution.arg_constraints}
    numbers = (
        f"{name}={np.array2string(np.asarray(value), precision=4, threshold=8)}"
        for name, value in values.items()
        if value is not None
    )
    return f"{type(distribution).__name__}({shortlist(numbers)})"
