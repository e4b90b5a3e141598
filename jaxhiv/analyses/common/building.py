"""From a fit, or one for each group, to a result."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.common.estimation import Estimation, Presentation, renamed
from jaxhiv.analyses.common.posterior import present_posterior
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.impossible import withhold_impossible
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.quantities import constraints
from jaxhiv.inference.totals import GroupIntervals, intervals_by_group
from jaxhiv.inference.uncertainty import can_sample, identified_intervals
from jaxhiv.result import Result
from jaxhiv.runtime import device_description


class Input(Protocol):
    """Something that was read, such as a table."""

    @property
    def digest(self) -> str: ...
    @property
    def warnings(self) -> Sequence[str]: ...


class InputSummary(NamedTuple):
    """An input that is no table, or that stands for several."""

    digest: str
    warnings: Sequence[str] = ()


def build_result(
    fits: Fit | Mapping[str, Fit] | None,
    options: Uncertainty,
    present: Callable[[Estimation], Presentation] | None = None,
    *,
    model: str,
    title: str,
    inputs: Sequence[Input] = (),
    settings: Mapping[str, Any] | None = None,
    always: Presentation | None = None,
    names: Mapping[str, str] | None = None,
    profiled: Iterable[str] | None = None,
    summed: Iterable[str] = (),
    find_intervals: Callable[[Any, Uncertainty], Intervals | GroupIntervals] | None = None,
) -> Result:
    """Find the intervals, check them, and put what `present` makes of them into a result.

    Without an optimum there are no intervals, `present` is not called, and the result says why.

    Args:
        fits: A fit, or one for each group. With None the result is made from `always` alone.
        inputs: What was read, for its warnings and its hash.
        always: What stands even if the fit failed. Its `reason` fails the result.
        names: The users' names for labels such as "rates[1-2]", in messages and in priors.
        profiled: The quantities that the profile method follows; by default the small ones.
        summed: The quantities that are summed over groups.
        find_intervals: A method of the analysis's own, which is given `fits` and the options.
    """
    by_group = dict(fits) if isinstance(fits, Mapping) else {} if fits is None else {"": fits}
    always, names = always or Presentation(), names or {}
    reason = always.reason or _failure(by_group, options)
    own, posterior = Presentation(), None
    if fits is not None and not reason:
        method: Any = functools.partial(identified_intervals, profiled=profiled, names=names)
        if isinstance(fits, Mapping):
            method = functools.partial(intervals_by_group, method=method, summed=summed)
        with progress.task("Finding intervals"):
            estimation = _estimation(by_group, (find_intervals or method)(fits, options), options)
        notes, posterior = _notes_and_posterior(estimation)
        own = Presentation(warnings=notes) + (present(estimation) if present else own)
    whole, reason = own + always, reason or own.reason
    height = _log_likelihood(always, {}) if reason else _log_likelihood(whole, by_group)
    whole = dataclasses.replace(whole, reason=reason and renamed([reason], names)[0])
    if posterior is not None:
        whole += present_posterior(posterior, options.level)
    warnings = [text for each in inputs for text in each.warnings] + always.warnings
    charts = (chart.completed(whole.tables, options.level) for chart in whole.charts)
    parts: dict[str, Any] = {
        "log_likelihood": height,
        "warnings": list(dict.fromkeys(warnings + renamed(own.warnings, names))),
        "settings": dict(settings or {}) | options.settings() | whole.settings,
        "featured": {name: text for name, text in whole.featured.items() if name in whole.tables},
        "charts": list(filter(None, charts)),
    }
    return Result(
        model=model,
        title=title,
        converged=not whole.reason,
        input_hash=_digest(inputs),
        device=device_description(),
        fit=fits,
        posterior=posterior,
        **vars(whole) | parts,
    )


def _failure(fits: dict[str, Fit], options: Uncertainty) -> str | None:
    for group, fitted in fits.items():
        if fitted.reason and not can_sample(fitted, options):
            return f"Group '{group}': " * (len(fits) > 1) + fitted.reason
    return None


def _estimation(
    fits: dict[str, Fit], intervals: Intervals | GroupIntervals, options: Uncertainty
) -> Estimation:
    first = next(iter(fits.values()))
    if isinstance(intervals, Intervals):
        return Estimation.checked(first, intervals, options)
    groups = {
        group: Estimation.checked(fits[group], own, options)
        for group, own in intervals.by_group.items()
    }
    # The largest floor of any group holds for a sum even where groups overlap.
    orders = [fitted.model.derived_order(fitted.data) for fitted in fits.values()]
    floors = {n: np.max([order.floors[n] for order in orders], axis=0) for n in orders[0].floors}
    total = withhold_impossible(
        intervals.total, constraints(first), orders[0]._replace(floors=floors)
    )
    return Estimation(first, total, options, groups)


def _notes_and_posterior(estimation: Estimation) -> tuple[list[str], Posterior | None]:
    groups = estimation.groups or {"": estimation}
    labelled = {group * (len(groups) > 1): own.intervals for group, own in groups.items()}
    notes = [
        f"{label}: " * bool(label) + text
        for label, intervals in labelled.items()
        for text in intervals.warnings
    ]
    drawn = {label: own.posterior for label, own in labelled.items() if own.posterior is not None}
    return notes + estimation.intervals.warnings, Posterior.merged(drawn) if drawn else None


def _log_likelihood(presentation: Presentation, fits: dict[str, Fit]) -> float | None:
    if presentation.log_likelihood is not None:
        return None if math.isnan(presentation.log_likelihood) else presentation.log_likelihood
    if not fits or any(fitted.reason for fitted in fits.values()):
        return None
    return sum(float(fitted.log_likelihood) for fitted in fits.values())


def _digest(inputs: Sequence[Input]) -> str | None:
    digests = [each.digest for each in inputs]
    if len(digests) < 2:
        return digests[0] if digests else None
    return hashlib.sha256("".join(digests).encode()).hexdigest()
