"""The fitted model that a `[fit]` table, or an earlier result, stands for."""

from collections.abc import Mapping
from contextlib import suppress

import pydantic

import jaxhiv
from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.inference.fitting import Fit
from jaxhiv.io.files.toml import Section, validate
from jaxhiv.io.sweep.file import FitFile
from jaxhiv.models.base import Model
from jaxhiv.options import COMMANDS
from jaxhiv.options.common import IntervalOptions
from jaxhiv.options.declaring import toml_fields
from jaxhiv.result import Result

# A sweep starts from the estimate, and has no use for its intervals.
_UNUSED = [option.name for option in IntervalOptions.declared()]


class _Keywords(Section):
    model_config = pydantic.ConfigDict(strict=True)


def run_analysis(file: FitFile) -> Result:
    """The result of the analysis that the file names."""
    settings = file.settings.fit
    options = COMMANDS[settings.analysis]
    keywords = dict(settings.model_extra or {})
    forms = {
        option.name: option.form for option in options.declared() if option.name not in _UNUSED
    }
    schema = pydantic.create_model("Keywords", __base__=_Keywords, **toml_fields(options, forms))
    validate(keywords, schema, f"{file.name}: fit")
    for name, value in keywords.items():
        form = forms[name]
        if isinstance(value, str) and form and form.may_name_file:
            # A path is relative to the file. Any keyword but `data` may hold a duration that is
            # written out instead, and so counts as a path only if that exists.
            beside = file.folder / value
            with suppress(OSError):
                keywords[name] = str(beside) if name == "data" or beside.exists() else value
    return getattr(jaxhiv, settings.analysis)(**keywords, uncertainty="none")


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
