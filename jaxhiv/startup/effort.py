"""Which commands run for less time than optimising their programs would take."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhiv.options import CD4Options, StagesOptions
from jaxhiv.options.common import Command, IntervalOptions

if TYPE_CHECKING:
    from jaxhiv.io.cd4 import DiagnosisCounts

_BRIEF_COMMANDS = ("backcalc", "delays", "incubation", "stages", "treatment")
_MOST_BRIEF_CD4_FITS = 20
# About so many numbers of knots are tried for the setting "aic".
_KNOTS_TRIED = 9
# After a late start, each number of knots is fitted about so many times.
_FITS_AFTER_LATE_START = 4
# A panel's cost for each parameter, summed, beyond which optimised code repays its compilation.
_MOST_BRIEF_PANEL_COST = 250_000


def seems_brief(args: Command) -> bool:
    """Whether the work will be brief, as far as the options and the inputs tell."""
    if isinstance(args, CD4Options):
        data: Any = args.data
        method = args.uncertainty or data.default_method
        return method in ("none", "wald") and _cd4_fits(data) <= _MOST_BRIEF_CD4_FITS
    is_sampled = isinstance(args, IntervalOptions) and args.may_sample
    return args.name in _BRIEF_COMMANDS and not is_sampled


def turns_out_long(args: Command, model: Any, data: Any) -> bool:
    """Whether the model and the data of the first fit show that the work is long after all."""
    if not isinstance(args, StagesOptions):
        return False
    parameters = sum(np.size(value) for value in model.parameters().values())
    return data.cost() * parameters > _MOST_BRIEF_PANEL_COST


def _cd4_fits(data: "DiagnosisCounts") -> float:
    """Roughly how many fits there will be. The groups of a case file are not yet known."""
    settings = data.settings
    if data.cases:
        has_groups = settings.by or settings.by_group or settings.groups
        return np.inf if has_groups else 1
    if settings.groups and settings.by_group is not False:
        groups = len(settings.groups)
    elif settings.by_group:
        groups = len(data.populations)
    else:
        groups = 1
    knots = _KNOTS_TRIED if settings.knots == "aic" else np.size(settings.knots)
    repeats = _FITS_AFTER_LATE_START if settings.full_data is False else 1
    return groups * (knots + len(settings.alternatives)) * repeats
