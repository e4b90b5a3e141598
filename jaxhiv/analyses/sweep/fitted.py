"""The fitted model that a `[fit]` table, or an earlier result, stands for."""

import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import GenericAlias, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import pydantic

import jaxhiv
from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.inference.fitting import Fit
from jaxhiv.io.files.toml import Section, validate
from jaxhiv.io.sweep.file import FitFile
from jaxhiv.models.base import Model
from jaxhiv.result import Result

# A sweep starts from the estimate, and has no use for its intervals.
_UNUSED = ("uncertainty", "level", "draws", "seed", "priors")


class _Keywords(Section):
    model_config = pydantic.ConfigDict(strict=True)


def _in_toml(annotation: Any) -> Any:
    """The types among a keyword's that TOML can hold, or Any if there are none."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        kept = [kind for kind in map(_in_toml, parts) if kind is not Any]
        return functools.reduce(operator.or_, kept) if kept else Any
    if origin in (Iterable, Sequence, list):
        return GenericAlias(list, _in_toml(parts[0]))
    if origin in (Mapping, dict):
        return dict[str, Any]
    return annotation if annotation in (str, int, float, bool) or origin is Literal else Any


def run_analysis(file: FitFile) -> Result:
    """The result of the analysis that the file names."""
    given = file.settings.fit
    analysis: Callable[..., Result] = getattr(jaxhiv, given.analysis)
    accepted = inspect.signature(analysis).parameters
    keywords = dict(given.model_extra or {})
    fields: dict[str, Any] = {
        name: (
            _in_toml(option.annotation),
            ... if option.default is option.empty else option.default,
        )
        for name, option in accepted.items()
        if name not in _UNUSED
    }
    schema = pydantic.create_model("Keywords", __base__=_Keywords, **fields)
    validate(keywords, schema, f"{file.name}: fit")
    for name, value in keywords.items():
        if isinstance(value, str) and "Path" in str(accepted[name].annotation):
            # Such a keyword may also hold a duration that is written out.
            beside = file.folder / value
            with suppress(OSError):
                keywords[name] = str(beside) if name == "data" or beside.exists() else value
    return analysis(**keywords, uncertainty="none")


def fit_of(result: Result, group: str | None) -> Fit | Model:
    """The one fit of a result, that of one of its groups, or the model that it projected."""
    if not result.converged:
        raise InputError(f"There is no fitted model to vary. {result.reason}")
    fits = result.fit if isinstance(result.fit, Mapping) else {None: result.fit}
    if group is None and len(fits) > 1:
        raise InputError(
            f"The analysis fitted a model for each of {shortlist(fits)}. Choose one with group "
            "under [fit], or from Python pass result.fit[GROUP]."
        )
    if group is not None and group not in fits:
        remedy = suggestion(group, map(str, fits)) if len(fits) > 1 else "Leave group out."
        raise InputError(f"fit.group: there is no model for '{group}'. {remedy}")
    fitted = next(iter(fits.values())) if group is None else fits[group]
    if not isinstance(fitted, Fit | Model):
        raise InputError("This result holds no fitted model. Run a parametric analysis afresh.")
    return fitted
