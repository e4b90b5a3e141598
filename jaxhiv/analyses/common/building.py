"""From a fit, or one for each group, to a result."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jaxhiv.analyses.common.estimation import Estimation, Presentation, renamed
from jaxhiv.analyses.common.posterior import present_posterior
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.pipeline import IntervalSteps, reported_intervals
from jaxhiv.inference.uncertainty import can_sample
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
    steps: IntervalSteps | None = None,
) -> Result:
    """Find the intervals, check them, and put what `present` makes of them into a result.

    Without an optimum there are no intervals, `present` is not called, and the result says why.

    Args:
        fits: A fit, or one for each group. With None the result is made from `always` alone.
        inputs: What was read, for its warnings and its hash.
        always: What stands even if the fit failed. Its `reason` fails the result.
        names: The users' names for labels such as "rates[1-2]" in messages.
        steps: What this analysis supplies to the pipeline of intervals.
    """
    by_group = _by_group(fits)
    always = always or Presentation()
    names = names or {}

    reason = always.reason or _failure(by_group, options)
    estimated, posterior = Presentation(), None
    if fits is not None and not reason:
        estimation = _estimation(fits, options, steps or IntervalSteps())
        notes, posterior = _notes_and_posterior(estimation)
        estimated = Presentation(warnings=notes)
        if present is not None:
            estimated += present(estimation)
        reason = estimated.reason

    combined = estimated + always
    if reason:
        log_likelihood = _log_likelihood(always, {})
        combined = dataclasses.replace(combined, reason=renamed([reason], names)[0])
    else:
        log_likelihood = _log_likelihood(combined, by_group)
    if posterior is not None:
        combined += present_posterior(posterior, options.level)

    warnings = [text for source in inputs for text in source.warnings]
    warnings += always.warnings + renamed(estimated.warnings, names)
    tables = combined.tables
    charts = [chart.completed(tables, options.level) for chart in combined.charts]
    finished: dict[str, Any] = {
        "log_likelihood": log_likelihood,
        "warnings": list(dict.fromkeys(warnings)),
        "settings": dict(settings or {}) | options.settings() | combined.settings,
        "featured": {name: text for name, text in combined.featured.items() if name in tables},
        "charts": [chart for chart in charts if chart],
    }
    return Result(
        model=model,
        title=title,
        converged=not combined.reason,
        input_hash=_digest(inputs),
        device=device_description(),
        fit=fits,
        posterior=posterior,
        **vars(combined) | finished,
    )


def _by_group(fits: Fit | Mapping[str, Fit] | None) -> dict[str, Fit]:
    """A single fit is one group with no name."""
    if fits is None:
        return {}
    return dict(fits) if isinstance(fits, Mapping) else {"": fits}


def _failure(fits: dict[str, Fit], options: Uncertainty) -> str | None:
    for group, fitted in fits.items():
        if fitted.reason and not can_sample(fitted, options):
            prefix = f"Group '{group}': " if len(fits) > 1 else ""
            return prefix + fitted.reason
    return None


def _estimation(
    fits: Fit | Mapping[str, Fit], options: Uncertainty, steps: IntervalSteps
) -> Estimation:
    by_group, total = reported_intervals(_by_group(fits), options, steps)
    if not isinstance(fits, Mapping):
        return Estimation(fits, by_group[""], options)
    groups = {group: Estimation(fits[group], by_group[group], options) for group in fits}
    return Estimation(next(iter(fits.values())), total, options, groups)


def _notes_and_posterior(estimation: Estimation) -> tuple[list[str], Posterior | None]:
    """The warnings of every group and of the total, and the groups' posteriors as one."""
    groups = estimation.groups or {"": estimation}
    notes, posteriors = [], {}
    for group, part in groups.items():
        label = group if len(groups) > 1 else ""
        prefix = f"{label}: " if label else ""
        notes += [prefix + text for text in part.intervals.warnings]
        if part.intervals.posterior is not None:
            posteriors[label] = part.intervals.posterior
    notes += estimation.intervals.warnings
    return notes, Posterior.merged(posteriors) if posteriors else None


def _log_likelihood(presentation: Presentation, fits: dict[str, Fit]) -> float | None:
    if presentation.log_likelihood is not None:
        return None if math.isnan(presentation.log_likelihood) else presentation.log_likelihood
    if not fits or any(fitted.reason for fitted in fits.values()):
        return None
    return sum(float(fitted.log_likelihood) for fitted in fits.values())


def _digest(inputs: Sequence[Input]) -> str | None:
    digests = [source.digest for source in inputs]
    if len(digests) < 2:
        return digests[0] if digests else None
    return hashlib.sha256("".join(digests).encode()).hexdigest()
