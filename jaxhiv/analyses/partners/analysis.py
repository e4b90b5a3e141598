"""From a table of couples to the staged, pooled and grouped fits."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import (
    Estimation,
    IntervalSteps,
    Presentation,
    build_result,
    one_of,
    positive,
    read_options,
)
from jaxhiv.analyses.common.options import known_or_estimated
from jaxhiv.analyses.partners import presentation
from jaxhiv.analyses.partners.risks import names, risk_intervals
from jaxhiv.durations import Duration, Shifted, Staged
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.options import METHODS
from jaxhiv.io.durations import describe_duration, read_duration
from jaxhiv.io.partners import CoupleRows, read_couples
from jaxhiv.io.tables import read_table
from jaxhiv.models.partners import Couples, PartnerModel, couples
from jaxhiv.models.partners.exposure import Averaging
from jaxhiv.numerics.compiler.padding import padded_length
from jaxhiv.options.partners import PartnersOptions
from jaxhiv.result import Result

# The mean of the couples of Fischl and others, which Longini and others use.
_USUAL_CONTACT_RATE = 11.0
# In months. A shorter mean was probably written in years.
_SHORT_INCUBATION = 24.0
# With so many infections, sampling error is down to 7%, the order of the approximation's bias.
_MANY_AT_ENTRY = 200


@command(PartnersOptions)
def partners(args: PartnersOptions) -> Result:
    options = read_options(args)
    table = read_table(args.data)
    stage_1_rate = known_or_estimated("--stage-1-rate", args.stage_1_rate, "free", "monthly rate")
    outside_rate = known_or_estimated("--outside-rate", args.outside_rate, "free", "monthly rate")
    one_of("--averaging", args.averaging, get_args(Averaging), "method")
    rows = read_couples(
        table,
        outside_exposure=outside_rate != 0,
        reference_group=args.reference_group,
        max_groups=args.max_groups,
    )
    duration = read_duration(args.incubation, unit="months")
    shares = _shares(args.stage_shares, duration)
    contacts = _contact_rate(args.contact_rate, rows)
    with progress.task("Fitting"):
        exposed = _distinct_couples(rows, contacts, duration, shares, args.averaging)
        fit_rates = functools.partial(_fit_rates, exposed, stage_1_rate, outside_rate, contacts)
        staged = fit_rates()
    settings = {
        "incubation": describe_duration(duration),
        "stage_shares": shares,
        "stage_1_rate": "free" if stage_1_rate is None else stage_1_rate,
        "outside_rate": "free" if outside_rate is None else outside_rate,
        "contact_rate": contacts,
        "averaging": args.averaging,
        "reference_group": rows.groups[0] if len(rows.groups) > 1 else None,
        "unit": "months",
    }

    def present(estimation: Estimation) -> Presentation:
        with progress.task("Fitting the simpler and the richer model"):
            pooled = fit_rates(pooled=True)
            grouped = fit_rates(rows.groups) if len(rows.groups) > 1 else None
        is_assumed = rows.contact_rate is None and args.contact_rate is None
        return presentation.present(estimation, pooled, grouped, rows, is_assumed)

    return build_result(
        staged,
        options,
        present,
        model="partners",
        title="Transmission within couples, by stage",
        inputs=[table],
        settings=settings,
        always=Presentation(warnings=list(_warnings(duration, args.averaging, rows))),
        names=names(staged.model),
        steps=IntervalSteps(estimators=dict.fromkeys(METHODS, risk_intervals)),
    )


def _fit_rates(
    data: Couples,
    stage_1_rate: float | None,
    outside_rate: float | None,
    contacts: float,
    groups: tuple[str, ...] = ("all",),
    pooled: bool = False,
) -> Fit[PartnerModel]:
    """Rates by group and stage. `stage_1_rate` and `outside_rate` are estimated if None."""
    stages = 4 if stage_1_rate is None else 3
    fields: dict[str, Any] = {
        "rates": np.ones((len(groups), 1 if pooled else stages)),
        "stage_1_rate": stage_1_rate,
        "outside_rate": outside_rate or 0.0,
        "contact_rate": np.asarray(contacts),
    }
    free = ["rates", "outside_rate"] if outside_rate is None else ["rates"]
    return fit(PartnerModel(**fields, groups=groups), data, free=free)


def _distinct_couples(
    rows: CoupleRows, contacts: float, incubation: Duration, shares: np.ndarray, averaging: Any
) -> Couples:
    """Equal couples share a row, so that a study in whole months costs little at any size."""
    relative = (
        np.ones(len(rows.before)) if rows.contact_rate is None else rows.contact_rate / contacts
    )
    times = [rows.before, rows.after, rows.last_negative, rows.first_positive]
    columns = [*times, rows.group, relative, rows.outside_risk]
    frame = pd.DataFrame(dict(enumerate(columns)))
    kind = frame.groupby(list(frame)).ngroup().to_numpy()
    # One couple of each kind. The padding repeats the first couple, with a count of 0.
    example = np.zeros(padded_length(kind.max() + 1, steps=2), int)
    example[kind] = np.arange(len(kind))
    distinct = couples(
        *(column[example] for column in times),
        incubation=incubation,
        stage_shares=shares,
        averaging=averaging,
        group=rows.group[example],
        contacts=relative[example],
        outside_risk=rows.outside_risk[example],
    )
    count: Any = np.bincount(kind, minlength=len(example)).astype(float)
    return distinct._replace(count=count, rows=kind)


def _shares(stage_shares: Sequence[float] | None, incubation: Duration) -> Float[np.ndarray, " 3"]:
    """The shares of the incubation in stages 1 to 3: the user's, the incubation's or Longini's."""
    if stage_shares is None:
        base, delay = incubation, 0.0
        if isinstance(incubation, Shifted):
            base, delay = incubation.base, float(incubation.shift)
        if not (isinstance(base, Staged) and base.rates.size == 3):
            return _shares(None, read_duration("longini", unit="months"))
        lengths = 1 / np.asarray(base.rates) + [delay, 0, 0]
    else:
        lengths = np.array(stage_shares, float)
    if lengths.shape != (3,) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(
            f"--stage-shares is {stage_shares}. Give three lengths above 0, for stages 1, 2 "
            "and 3, as in 2.6,52.6,62.5."
        )
    return lengths / lengths.sum()


def _contact_rate(contact_rate: float | None, rows: CoupleRows) -> float:
    if contact_rate is None:
        return _USUAL_CONTACT_RATE if rows.contact_rate is None else float(rows.contact_rate.mean())
    return positive("--contact-rate", [contact_rate], "a number of contacts a month above 0")[0]


def _warnings(incubation: Duration, averaging: str, rows: CoupleRows) -> Iterator[str]:
    if not float(incubation.mean()) > _SHORT_INCUBATION:
        yield (
            "The incubation was read in months, and its mean is under two years. If it is written "
            "in years, add ',unit=years' to it."
        )
    if averaging == "rate" and (rows.first_positive == 0).sum() >= _MANY_AT_ENTRY:
        yield (
            "In a study of this size, averaging the rate over the incubation can put the rates "
            "before AIDS too low by more than their standard errors. Compare --averaging "
            "probability."
        )
