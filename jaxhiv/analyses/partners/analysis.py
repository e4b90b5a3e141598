"""From a table of couples to the staged, pooled and grouped fits."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv import progress
from jaxhiv.analyses.common import Estimation, Presentation, build_result, read_options
from jaxhiv.analyses.partners import presentation
from jaxhiv.analyses.partners.risks import names, risk_intervals
from jaxhiv.durations import Duration, Shifted, Staged
from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.fitting import fit
from jaxhiv.io.durations import Spec, describe_duration, read_duration
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_GROUPS
from jaxhiv.io.partners import CoupleRows, read_couples
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table
from jaxhiv.models.partners import Couples, PartnerModel, couples
from jaxhiv.models.partners.exposure import Averaging
from jaxhiv.numerics.padding import padded_length
from jaxhiv.result import Result

# The mean of the couples of Fischl and others, which Longini and others use.
_USUAL_CONTACT_RATE = 11.0
_SHORT_INCUBATION = 24.0
# With so many infections, sampling error is down to 7%, the order of the approximation's bias.
_MANY_AT_ENTRY = 200


@records_inputs
def partners(
    data: TableSource,
    *,
    incubation: Spec = "longini",
    stage_shares: Sequence[float] | None = None,
    stage_1_rate: float | str = 0.0,
    outside_rate: float | str = 0.0,
    contact_rate: float | None = None,
    averaging: str = "rate",
    reference_group: str | None = None,
    max_groups: int = MAX_GROUPS,
    uncertainty: str = "profile",
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate the rate of transmission in each stage of the index case's infection.

    Args:
        data: One row for each couple, in months: `exposure_before`, `exposure_after`,
            `last_negative`, `first_positive`; optionally `risk_group`, `contact_rate` and
            `outside_risk`.
        incubation: The index cases' time from infection to AIDS. Months, unless it names a unit.
        stage_shares: The relative lengths of stages 1, 2 and 3. By default the incubation's own
            if it is staged in three, or else those of Longini and others.
        stage_1_rate, outside_rate: A known rate a month, or "free" to estimate it.
        contact_rate: The contacts a month at which rates are reported: by default the mean of
            that column, or else 11.
        averaging: Whether the "rate" or the "probability" is averaged over the incubation.
        reference_group: The risk group with which the others are compared.
        max_groups: The limit on the number of risk groups.
        uncertainty, level, draws, seed, priors: How intervals are found.
    """
    options, table = read_options(uncertainty, level, draws, seed, priors), read_table(data)
    first, outside = _rate(stage_1_rate, "--stage-1-rate"), _rate(outside_rate, "--outside-rate")
    if averaging not in get_args(Averaging):
        hint = suggestion(averaging, get_args(Averaging))
        raise InputError(f"--averaging has no method '{averaging}'. {hint}")
    rows = read_couples(
        table, outside_exposure=outside != 0, reference_group=reference_group, max_groups=max_groups
    )
    duration = read_duration(incubation, unit="months")
    shares, contacts = _shares(stage_shares, duration), _contact_rate(contact_rate, rows)
    free = ["rates", "outside_rate"] if outside is None else ["rates"]
    stages = 4 if first is None else 3

    def fitted(groups: tuple[str, ...], columns: int) -> Any:
        start = np.ones((len(groups), columns))
        given: Any = (start, first, outside or 0.0)
        model = PartnerModel(*given, contact_rate=np.asarray(contacts), groups=groups)  # type: ignore[misc]
        return fit(model, exposed, free=free)

    with progress.task("Fitting"):
        exposed = _distinct_couples(rows, contacts, duration, shares, averaging)
        staged = fitted(("all",), stages)
    settings = {
        "incubation": describe_duration(duration),
        "stage_shares": shares,
        "stage_1_rate": "free" if first is None else first,
        "outside_rate": "free" if outside is None else outside,
        "contact_rate": contacts,
        "averaging": averaging,
        "reference_group": rows.groups[0] if len(rows.groups) > 1 else None,
        "unit": "months",
    }

    def present(estimation: Estimation) -> Presentation:
        with progress.task("Fitting the simpler and the richer model"):
            pooled = fitted(("all",), 1)
            grouped = fitted(rows.groups, stages) if len(rows.groups) > 1 else None
        is_assumed = rows.contact_rate is None and contact_rate is None
        return presentation.present(estimation, pooled, grouped, rows, is_assumed)

    warnings = _incubation_warning(duration) + _averaging_warning(averaging, rows)
    return build_result(
        staged,
        options,
        present,
        model="partners",
        title="Transmission within couples, by stage",
        inputs=[table],
        settings=settings,
        always=Presentation(warnings=warnings),
        names=names(staged.model),
        find_intervals=risk_intervals,
    )


def _distinct_couples(
    rows: CoupleRows, contacts: float, incubation: Duration, shares: np.ndarray, averaging: Any
) -> Couples:
    """Equal couples share a row, so that a study in whole months costs little at any size."""
    relative = (
        np.ones(len(rows.before)) if rows.contact_rate is None else rows.contact_rate / contacts
    )
    columns = [*rows[:4], rows.group, relative, rows.outside_risk]
    frame = pd.DataFrame(dict(enumerate(columns)))
    kind = frame.groupby(list(frame)).ngroup().to_numpy()
    example = np.zeros(padded_length(kind.max() + 1, steps=2), int)
    example[kind] = np.arange(len(kind))
    *times, group, relative, outside_risk = (column[example] for column in columns)
    distinct = couples(
        *times,
        incubation=incubation,
        stage_shares=shares,
        averaging=averaging,
        group=group,
        contacts=relative,
        outside_risk=outside_risk,
    )
    count: Any = np.bincount(kind, minlength=len(example)).astype(float)
    return distinct._replace(count=count, rows=kind)


def _rate(given: float | str, option: str) -> float | None:
    """A known rate, or None for one that is to be estimated."""
    if str(given).strip().lower() == "free":
        return None
    try:
        if 0 <= float(given) < np.inf:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{option} is '{given}'. Give a monthly rate of 0 or more, or 'free'.")


def _shares(given: Sequence[float] | None, incubation: Duration) -> Float[np.ndarray, " 3"]:
    if given is None:
        base, delay = incubation, 0.0
        if isinstance(incubation, Shifted):
            base, delay = incubation.base, float(incubation.shift)
        if not (isinstance(base, Staged) and base.rates.size == 3):
            return _shares(None, read_duration("longini", unit="months"))
        lengths = 1 / np.asarray(base.rates) + [delay, 0, 0]
    else:
        lengths = np.array(given, float)
    if lengths.shape != (3,) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(
            f"--stage-shares is {given}. Give three lengths above 0, for stages 1, 2 and 3, as in "
            "2.6,52.6,62.5."
        )
    return lengths / lengths.sum()


def _contact_rate(given: float | None, rows: CoupleRows) -> float:
    if given is None:
        return _USUAL_CONTACT_RATE if rows.contact_rate is None else float(rows.contact_rate.mean())
    if not 0 < given < np.inf:
        raise InputError(f"--contact-rate is {given:g}. Give a number of contacts a month above 0.")
    return float(given)


def _incubation_warning(incubation: Duration) -> list[str]:
    if float(incubation.mean()) > _SHORT_INCUBATION:
        return []
    return [
        "The incubation was read in months, and its mean is under two years. If it is written in "
        "years, add ',unit=years' to it."
    ]


def _averaging_warning(averaging: str, rows: CoupleRows) -> list[str]:
    if averaging != "rate" or (rows.first_positive == 0).sum() < _MANY_AT_ENTRY:
        return []
    return [
        "In a study of this size, averaging the rate over the incubation can put the rates before "
        "AIDS too low by more than their standard errors. Compare --averaging probability."
    ]
