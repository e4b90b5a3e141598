"""Intervals for any fit, by any method."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxhiv.errors import shortlist
from jaxhiv.inference.bootstrap import bootstrap_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.impossible import out_of_order, put_in_order
from jaxhiv.inference.monte_carlo import monte_carlo_intervals
from jaxhiv.inference.newton import Status
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.profile import profile_intervals
from jaxhiv.inference.quantities import constraint_of, quantities_at
from jaxhiv.inference.wald import identification_warnings, wald_interval, wald_intervals
from jaxhiv.numerics.compiler.sharding import map_sharded
from jaxhiv.parameters import REAL, Constraint
from jaxhiv.programs import jit

_FEWEST_NORMAL_DRAWS = 1000
# How many times as far from its estimate a Wald limit may be moved to keep an order.
_MOST_WIDENING = 4


def _no_intervals(fitted: Fit) -> Intervals:
    values = jax.device_get(quantities_at(fitted, fitted.position))
    return Intervals({name: Interval.bare(value) for name, value in values.items()})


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
    if options.method == "none" and not fitted.has_curvature:
        return _no_intervals(fitted)
    if not fitted.converged and not can_sample(fitted, options):
        return _no_intervals(fitted)
    if options.is_bayesian:
        from jaxhiv.inference.bayes.sampling import posterior_intervals

        return posterior_intervals(fitted, options, names or {})
    if options.method == "profile":
        result = profile_intervals(fitted, options, profiled)
    elif options.method == "bootstrap":
        result = _flag_stuck_replicates(fitted, bootstrap_intervals(fitted, options), options)
    elif options.method == "wald":
        result = _wald_in_order(fitted, options)
    else:
        result = _no_intervals(fitted)
    return dataclasses.replace(result, warnings=identification_warnings(fitted) + result.warnings)


def can_sample(fitted: Fit, options: Uncertainty) -> bool:
    """Whether the user's priors give a posterior where the likelihood alone has no maximum."""
    broken = int(fitted.status) == Status.NOT_FINITE
    return options.is_bayesian and bool(options.priors) and not broken


def _wald_in_order(fitted: Fit, options: Uncertainty) -> Intervals:
    """Wald limits are found one by one, and so may break the order between quantities.

    A slight breach is closed by widening. A gross one shows that the scale does not suit them.
    """
    wald = wald_intervals(fitted, options)
    order = fitted.model.derived_order(fitted.data)
    names = out_of_order(wald.by_name, order)
    if not names:
        return wald
    widened = put_in_order(wald.by_name, order)
    if not any(_is_much_wider(widened[name], wald[name]) for name in names):
        return Intervals(widened, wald.warnings)
    if not fitted.is_identified:
        return wald
    draws = max(options.draws, _FEWEST_NORMAL_DRAWS)
    drawn = monte_carlo_intervals(fitted, dataclasses.replace(options, draws=draws))
    redone = {name: drawn[name]._replace(se=wald[name].se) for name in names}
    note = (
        f"Wald limits of {shortlist(names)} would be out of order, so those limits come from "
        "normal draws of the parameters instead."
    )
    return Intervals(wald.by_name | redone, [*wald.warnings, note])


def _is_much_wider(new: Interval, old: Interval) -> bool:
    with np.errstate(invalid="ignore"):
        new_distances = abs(new.limits - new.value)
        old_distances = abs(old.limits - old.value)
        return bool((new_distances > _MOST_WIDENING * old_distances).any())


def _flag_stuck_replicates(fitted: Fit, drawn: Intervals, options: Uncertainty) -> Intervals:
    """Warn of estimates at the end of their range, where the bootstrap's limits have no width.

    What never happened in the data happens in no replicate. A quantity whose Wald interval is its
    whole range takes that interval instead.
    """
    vanished = fitted.vanished()
    by_name = dict(drawn.by_name)
    if vanished.any():
        for name, wald in wald_intervals(fitted, options).by_name.items():
            least, most = constraint_of(fitted, name).range
            is_open = (wald.lower == least) & (wald.upper == most)
            by_name[name] = Interval(*np.where(is_open, wald, by_name[name]))
    stuck_on_bound = np.array(fitted.on_bound)
    for name, where in fitted.space.slices().items():
        if stuck_on_bound[where].any():
            stuck_on_bound[where] &= np.ravel(drawn[name].lower == drawn[name].upper)
    labels = fitted.labels(vanished | stuck_on_bound)
    if not labels:
        return drawn
    warning = (
        f"{shortlist(labels)}: the replicates stay at the end of the range, so the bootstrap "
        "cannot say how far from it the truth may lie. Use --uncertainty profile."
    )
    return dataclasses.replace(drawn, by_name=by_name, warnings=[*drawn.warnings, warning])


def identified_intervals(
    fitted: Fit,
    options: Uncertainty,
    *,
    profiled: Iterable[str] | None = None,
    names: Mapping[str, str] | None = None,
) -> Intervals:
    """`intervals`, with NaN for each value that a flat likelihood left where the search began.

    Bootstrap replicates never leave their common start in that direction, so their limits give
    way to the whole range. A prior does settle such a value, so posteriors stand as they are.
    """
    result = intervals(fitted, options, profiled=profiled, names=names)
    if options.is_bayesian or not fitted.has_curvature or fitted.is_identified:
        return result
    by_name = {}
    for name, wald in wald_intervals(fitted, options).by_name.items():
        interval = result[name]
        is_flat = np.isinf(wald.se)
        open_limits = interval if options.method == "profile" else wald
        by_name[name] = Interval(
            value=np.where(is_flat, np.nan, interval.value),
            se=np.where(is_flat, np.inf, interval.se),
            lower=np.where(is_flat, open_limits.lower, interval.lower),
            upper=np.where(is_flat, open_limits.upper, interval.upper),
        )
    return dataclasses.replace(result, by_name=by_name)


def function_interval(
    function: Callable[[Any, Any], Array],
    fitted: Fit,
    known: Intervals,
    options: Uncertainty,
    rule: Constraint = REAL,
) -> Interval:
    """`function(model, data)` with limits from the draws in `known`, or else by Wald's method.

    Pass a module-level function, so that calls reuse the compiled code.
    """
    value: Any = None if known.posterior else np.asarray(_value(function, fitted))
    if all(name in known.draws for name in fitted.space.names):
        values = {name: known.draws[name] for name in fitted.space.names}
        if len(values[fitted.space.names[0]]) < 2:
            return Interval.bare(value)
        draws = np.asarray(map_sharded(_at_values, (function, fitted), values, chunk=8))
        return Interval.of_draws(value, draws, options)
    if options.method == "none" or fitted.reason:
        return Interval.bare(value)
    return wald_interval(
        value, np.asarray(_standard_error(function, fitted)), options.z_score, rule
    )


@jit
def _value(function: Callable[[Any, Any], Array], fitted: Fit) -> Array:
    return function(fitted.model, fitted.data)


@jit
def _standard_error(function: Callable[[Any, Any], Array], fitted: Fit) -> Array:
    _, slope = value_and_jacobian(
        lambda at: function(fitted.space.place(fitted.model, at), fitted.data), fitted.position
    )
    return fitted.spread().standard_error(slope)


def _at_values(shared: tuple[Callable[[Any, Any], Array], Fit], values: dict[str, Array]) -> Array:
    function, fitted = shared
    return function(fitted.model.replace(values), fitted.data)
