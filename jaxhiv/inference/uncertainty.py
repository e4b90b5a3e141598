"""Intervals for any fit, by any method."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhiv.errors import shortlist
from jaxhiv.inference.bootstrap import bootstrap_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Mask, Status
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.profile import profile_intervals
from jaxhiv.inference.quantities import quantities_at
from jaxhiv.inference.wald import wald_intervals


def _no_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    values = jax.device_get(quantities_at(fitted, fitted.position))
    return Intervals({name: Interval.bare(value) for name, value in values.items()})


_METHODS: dict[str, Callable[[Fit, Uncertainty], Intervals]] = {
    "none": _no_intervals,
    "wald": wald_intervals,
    "profile": profile_intervals,
    "bootstrap": bootstrap_intervals,
}


def intervals(
    fitted: Fit,
    options: Uncertainty,
    *,
    profiled: Iterable[str] | None = None,
    names: Mapping[str, str] | None = None,
) -> Intervals:
    """Intervals for the free parameters and the derived quantities; none without an optimum.

    `profiled` names the quantities that the profile method follows, by default all but the large
    arrays. The rest get Wald intervals, which a caller who names them must tell the user.
    `names` gives the users' names for labels such as "rates[1-2]", by which priors address them.
    """
    if not fitted.converged and not can_sample(fitted, options):
        return _no_intervals(fitted, options)
    if options.is_bayesian:
        from jaxhiv.inference.bayes.sampling import posterior_intervals

        return posterior_intervals(fitted, options, names or {})
    if options.method == "profile":
        found = profile_intervals(fitted, options, profiled)
    else:
        found = _METHODS[options.method](fitted, options)
    return dataclasses.replace(found, warnings=identification_warnings(fitted) + found.warnings)


def can_sample(fitted: Fit, options: Uncertainty) -> bool:
    """Whether the user's priors give a posterior where the likelihood alone has no maximum."""
    broken = int(fitted.status) == Status.NOT_FINITE
    return options.is_bayesian and bool(options.priors) and not broken


def identification_warnings(fitted: Fit) -> list[str]:
    """Name the parameters along which the likelihood is flat."""
    names = fitted.labels(np.asarray(_unidentified(fitted)))
    if not names:
        return []
    return [
        f"The data do not identify {shortlist(names)}: other values fit equally well, so the "
        "interval is unbounded. Fix such a parameter, or add data that bear on it."
    ]


@eqx.filter_jit
def _unidentified(fitted: Fit) -> Mask:
    return jnp.isinf(fitted.spread().standard_error(jnp.eye(fitted.space.size)))
