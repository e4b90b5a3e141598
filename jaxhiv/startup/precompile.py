"""For each command, the programs that follow its fit, run on a blank fit to compile them.

Each function takes the command's options and the model and data of its first fit. A wrong guess
costs a second core some time, and nothing else. Each imports its analysis when it is called, so
that no command waits for the imports of the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxhiv import options
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.placeholder import blank_fit
from jaxhiv.inference.wald import wald_intervals

# The programs also run, which on more rows takes much time and memory.
_MOST_ROWS = 20_000


def _cd4(args: options.CD4Options, model: Any, data: Any) -> None:
    from jaxhiv.analyses.cd4.intervals import wald

    counts: Any = args.data
    reported = dataclasses.replace(model, errors=counts.settings.errors)
    blank = dataclasses.replace(blank_fit(model, data), model=reported)
    wald(blank, Uncertainty(args.uncertainty or "wald"))


def _stages(args: options.StagesOptions, model: Any, panel: Any) -> None:
    if args.uncertainty in ("wald", "profile"):
        general = dataclasses.replace(panel, series_only=False)
        wald_intervals(blank_fit(model, general), Uncertainty())


def _incubation(args: options.IncubationOptions, model: Any, data: Any) -> None:
    from jaxhiv.analyses.common.tables import curve_times
    from jaxhiv.analyses.incubation.families import profiled_quantities
    from jaxhiv.inference.profile_surface import Surface

    rows = len(args.data)  # type: ignore[arg-type]
    if args.uncertainty not in (None, "profile") or args.family == "all" or rows > _MOST_ROWS:
        return
    reported = dataclasses.replace(
        model,
        curve_times=curve_times(1.0, [1]),
        quantiles=tuple(args.quantiles),
        progressed_by=tuple(args.progressed_by),
    )
    blank = dataclasses.replace(blank_fit(model, data), model=reported)
    wald_intervals(blank, Uncertainty())
    profiled = profiled_quantities(reported, rows, is_shift_known=args.shift != "profile")
    # Making a surface evaluates its optimum, which compiles the profile's program.
    Surface(blank, tuple(profiled), allowed_fall=0.0)


def _calibrate(args: options.CalibrateOptions, model: Any, data: Any) -> None:
    from jaxhiv.models.transmission import Transmission

    if not isinstance(model, Transmission):
        return
    from jaxhiv.analyses.transmission.fitting import ScatteredCounts, misfit_parts
    from jaxhiv.analyses.transmission.median_course import fit_with_infections
    from jaxhiv.inference.bayes.mode import model_at_position

    # Only a posterior has such errors, and only a posterior has a median course.
    if isinstance(model.errors, ScatteredCounts):
        blank = blank_fit(model, data)
        blank = dataclasses.replace(blank, model=model_at_position(blank))
        values = jax.device_get({name: model.parameters()[name] for name in blank.space.names})
        ones = np.ones(model.contact_rates.shape)
        misfit_parts(fit_with_infections(blank, values, ones, ones))


def _epp(args: options.EppOptions, model: Any, data: Any) -> None:
    from jaxhiv.analyses.common import read_options
    from jaxhiv.analyses.epp import best_fit, posterior, simulations
    from jaxhiv.inference.bayes.metropolis import WALKERS
    from jaxhiv.inference.fitting import starting_position

    if args.uncertainty not in (None, "importance"):
        return
    blank = blank_fit(simulations.without_years(model), simulations.with_plain_arrays(data))
    space = blank.space
    position = starting_position(blank.model, blank.data, space, from_data=False)
    observations = len(data.site) + len(data.census.year) + len(data.survey_kinds)
    jacobian = np.zeros((space.size, observations))
    best_fit.expansion(blank.model, blank.data, space, position, jacobian[0], jacobian)
    provisional = jax.device_put({"position": position, "information": np.eye(space.size)})
    setting = posterior.sampler_setting(
        dataclasses.replace(blank, **provisional), read_options(args, "importance")
    )
    posterior.positions_and_priors(setting.target, np.tile(setting.start, (WALKERS, 1)))


PRECOMPILERS: dict[str, Callable[[Any, Any, Any], None]] = {
    "calibrate": _calibrate,
    "cd4": _cd4,
    "epp": _epp,
    "incubation": _incubation,
    "stages": _stages,
}
