"""Reading priors: from a TOML file, a model file's table or a mapping."""

import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxhiv.errors import InputError, suggestion
from jaxhiv.priors.families import PRIOR_FAMILIES
from jaxhiv.priors.stated import NumPyroPrior, StatedPrior, WrittenPrior, suits_shape

PriorSource = str | os.PathLike[str] | Mapping[str, Any]
"""A TOML file, or a mapping from parameters to tables of that file or to NumPyro distributions."""

_EXAMPLE = 'shape = {distribution = "lognormal", median = 2.5, sigma = 0.3}'


def read_priors(source: PriorSource | None, name: str = "priors") -> dict[str, StatedPrior]:
    """Priors by parameter. `name` is what messages call a mapping."""
    name = source_name(source, name)
    entries = prior_entries(source, name)
    return {key: read_prior(entry, f"{name}: {key}") for key, entry in entries.items()}


def source_name(source: PriorSource | None, default: str = "priors") -> str:
    """What messages call the source."""
    return str(source) if isinstance(source, str | os.PathLike) else default


def prior_entries(source: PriorSource | None, name: str) -> dict[str, Any]:
    """Each parameter's entry, not yet read, by its dotted name."""
    if source is None:
        return {}
    if isinstance(source, str | os.PathLike):
        source = _table_in_file(source)
    if not isinstance(source, Mapping):
        raise InputError(f"{name}: give a table of priors by parameter, such as {_EXAMPLE}.")
    entries = {}
    for key, entry in _flattened(source):
        if key in entries:
            raise InputError(f"{name}: {key} has two priors. Keep one.")
        entries[key] = entry
    return entries


def read_prior(entry: Any, where: str, value: np.ndarray | None = None) -> StatedPrior:
    """The prior that a table or a NumPyro distribution states. `where` begins any message.

    If the parameter's `value` is known, the prior must suit its shape, and a table may leave out
    the median or mean, which is then that value.
    """
    if isinstance(entry, WrittenPrior | NumPyroPrior):
        prior = entry
    elif _is_numpyro_distribution(entry):
        if entry.support.is_discrete:
            raise InputError(f"{where} has a discrete prior. Give a continuous distribution.")
        prior = NumPyroPrior.of(entry)
    else:
        return _read_table(entry, where, value)
    if value is not None and not suits_shape(prior, value.shape):
        raise InputError(f"{where}: this prior does not suit a parameter of shape {value.shape}.")
    return prior


def _table_in_file(path: str | os.PathLike[str]) -> Any:
    """A file may hold its priors at its top, or in a table `priors`."""
    from jaxhiv.io.files.toml import load_toml  # pydantic is slow to import

    content = load_toml(path)
    if "priors" in content:
        table = content.pop("priors")
        for key, entry in _flattened(content):
            if isinstance(entry, Mapping) and "distribution" in entry:
                raise InputError(f"{path}: {key} is outside the table [priors]. Move it there.")
    else:
        table = content
    if not table:
        raise InputError(f"{path} holds no priors. Write them as {_EXAMPLE}.")
    return table


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The entries by dotted name, which TOML takes for nested tables."""
    for key, entry in table.items():
        is_nested = isinstance(entry, Mapping) and len(entry) > 0 and "distribution" not in entry
        if is_nested and all(isinstance(inner, Mapping) for inner in entry.values()):
            yield from _flattened(entry, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", entry


def _is_numpyro_distribution(entry: Any) -> bool:
    # Whoever has made one has imported NumPyro. Nobody else need wait for it.
    distributions = sys.modules.get("numpyro.distributions.distribution")
    return isinstance(entry, getattr(distributions, "Distribution", ()))


def _read_table(table: Any, where: str, value: np.ndarray | None) -> WrittenPrior:
    if not isinstance(table, Mapping) or "distribution" not in table:
        raise InputError(f"{where} names no distribution. Write a prior as {_EXAMPLE}.")
    name = str(table["distribution"])
    if name not in PRIOR_FAMILIES:
        raise InputError(f"{where}: there is no prior '{name}'. {suggestion(name, PRIOR_FAMILIES)}")
    family = PRIOR_FAMILIES[name]
    keys = " and ".join(family.keys)
    if family.centre is not None and value is not None:
        table = {family.centre: value, **table}
    if set(table) != {"distribution", *family.keys}:
        raise InputError(f"{where}: for {name}, give {keys} only.")
    try:
        numbers = [_finite_numbers(table[key]) for key in family.keys]
        shape = np.broadcast_shapes(*(array.shape for array in numbers))
        if value is not None:
            np.broadcast_to(np.empty(shape), value.shape)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{where}: give {keys} as finite numbers, or as lists with one for each element."
        ) from None
    is_valid = np.all(family.holds(*numbers))
    if name == "dirichlet" and value is not None and value.ndim > 0:
        # One concentration serves for every share.
        numbers = [numbers[0] * np.ones(value.shape[-1])]
    elif name == "dirichlet":
        is_valid &= len(shape) > 0 and shape[-1] > 1
    if not is_valid:
        raise InputError(f"{where}: for {name}, give {family.requirement}.")
    return WrittenPrior.of(name, *numbers)


def _finite_numbers(entry: Any) -> np.ndarray:
    """A number or nested lists of them as an array, or else a ValueError."""
    numbers = np.array(entry, float)
    has_boolean = any(isinstance(item, bool) for item in np.array(entry, object).flat)
    if has_boolean or numbers.size == 0 or not np.isfinite(numbers).all():
        raise ValueError(entry)
    return numbers
