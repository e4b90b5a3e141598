"""Which infections were acquired before arrival, and how many such are still undiagnosed."""

import dataclasses

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.adjustments.account import Account
from jaxhiv.errors import InputError
from jaxhiv.io.cd4 import DiagnosisCounts
from jaxhiv.io.cd4.origins import LOCAL
from jaxhiv.models.cd4.adjustments.completeness import fit_delays, make_triangle
from jaxhiv.models.cd4.adjustments.migration import (
    REGIONS,
    ROUTES,
    Migrants,
    infected_before_arrival,
)

_FEWEST_MIGRANTS = 20
# Undiagnosed arrivals are projected for this many years of arrival, given enough imported cases.
_COHORTS = 20
_FEWEST_IMPORTED = 50
# A floor on the share of a cohort that is diagnosed, which bounds the projection.
_LEAST_DIAGNOSED = 0.05
# The gamma prior of a cohort's size has this shape, and the mean of this many cohorts up to it.
_PRIOR_SHAPE = 2.0
_PRIOR_COHORTS = 5
_OLDEST_CHILD = 15
_NEAREST_ROUTE = {"HAEMO": "TRANSFU", "NOSO": "TRANSFU"}
_MARKERS = ("cd4", "latest_cd4", "viral_load")
_ESTIMATED = "estimated from markers"
_AT_BIRTH = "infected at birth"


def check_migration(rows: pd.DataFrame, name: str) -> None:
    """Refuse a file in which too few migrants have what the estimate needs."""
    usable = int(np.sum(_classes(rows) == _ESTIMATED))
    if usable < _FEWEST_MIGRANTS:
        raise InputError(
            f"{name}: --migration needs at least {_FEWEST_MIGRANTS} adults from abroad with an age "
            f"and a date of arrival before diagnosis, and there are {usable}. Check the columns "
            "'regionoforigin', 'age' and 'yearofarrivalisodate', or leave out --migration."
        )


def imported_probability(rows: pd.DataFrame) -> np.ndarray:
    """Each case's chance of infection before arrival. Migrants who lack data get the mean."""
    classes = _classes(rows)
    estimated = np.asarray(classes == _ESTIMATED)
    chances = infected_before_arrival(_migrants(rows[estimated]))
    probability = np.full(len(rows), chances.mean())
    probability[classes.isna()] = 0
    probability[classes == _AT_BIRTH] = 1
    probability[estimated] = chances
    return probability


def _classes(rows: pd.DataFrame) -> pd.Categorical:
    """How each migrant who was diagnosed after arrival is treated; missing for everybody else."""
    rules = {
        _AT_BIRTH: rows["transmission"] == "MTCT",
        "no date of arrival: given the mean": rows["arrival"].isna(),
        "a child, or no age: given the mean": ~(rows["age"] > _OLDEST_CHILD),
    }
    is_migrant = rows["origin"].notna() & (rows["origin"] != LOCAL) & ~rows["diagnosed_abroad"]
    # The first rule that holds decides. The code -1 is pandas' mark for a missing category.
    codes = np.select([~is_migrant, *rules.values()], np.arange(-1, len(rules)), len(rules))
    return pd.Categorical.from_codes(codes, [*rules, _ESTIMATED])


def _migrants(rows: pd.DataFrame) -> Migrants:
    """The rows as the marker model takes them: square roots of CD4 counts, log10 of viral load."""
    markers = rows[[f"{name}_marker" for name in _MARKERS]].to_numpy(copy=True)
    times = rows[[f"{name}_time" for name in _MARKERS]].to_numpy(copy=True)
    # An imputed CD4 count stands in for a missing first one, as if measured at diagnosis.
    imputed = np.isnan(markers[:, 0]) & rows["cd4_imputed"].to_numpy()
    markers[imputed, 0] = rows["cd4"].to_numpy()[imputed]
    times[imputed, 0] = 0
    route = pd.Index(ROUTES).get_indexer(
        rows["transmission"].astype(object).replace(_NEAREST_ROUTE)
    )
    return Migrants(
        diagnosis=rows["diagnosis"].to_numpy(),
        age=rows["age"].to_numpy(),
        since_arrival=(rows["diagnosis"] - rows["arrival"]).to_numpy(),
        male=(rows["sex"] != "F").to_numpy(),
        region=pd.Index(REGIONS).get_indexer(rows["origin"].astype(object)),
        route=np.where(route < 0, ROUTES.index("HETERO"), route),
        acute=rows["acute"].to_numpy(),
        until_aids=(rows["aids"] - rows["diagnosis"]).to_numpy(),
        markers=np.column_stack([np.sqrt(markers[:, :2]), np.log10(markers[:, 2])]),
        marker_times=times,
    )


def with_undiagnosed_arrivals(
    counted: DiagnosisCounts, rows: pd.DataFrame, rng: np.random.Generator | None = None
) -> DiagnosisCounts:
    """Imported infections by year of arrival, with those yet to be diagnosed: with `rng`, a draw.

    The time from arrival to diagnosis is a right-truncated delay, which gives the share p of each
    cohort that is diagnosed by now. Its n diagnoses are Poisson with mean p * size. The size has a
    gamma prior with shape a and mean m, that of the latest cohorts. The undiagnosed are then
    negative binomial, with mean

        (n + a) (1 - p) m / (a + p m).

    Unlike n (1 - p) / p, this does not make a cohort with no diagnoses yet look empty.
    """
    last = counted.settings.last_year or counted.years[-1]
    cohorts = range(max(last + 1 - _COHORTS, int(rows["diagnosis"].min())), last + 1)
    rows = rows[rows["arrival"].notna() & (rows["imported"] > 0)]
    weights = (rows["imported"] * rows["weight"] / rows["completeness"]).to_numpy()
    arrival, diagnosis = rows["arrival"].to_numpy(int), rows["diagnosis"].to_numpy()
    triangle = make_triangle(cohorts, arrival, diagnosis, last + 1, weights)
    if triangle.sum() < _FEWEST_IMPORTED and not rng:
        return counted
    fit = fit_delays(triangle)
    shares = fit.draw(rng) if rng else fit.completeness()
    shares = shares.clip(_LEAST_DIAGNOSED)[:, None]

    series = counted.series["imported_infections"]
    counts = series.counts.copy()
    recent = np.isin(counted.years, cohorts)
    # Each row of `window` sums a cohort and those just before it.
    window = np.tri(len(cohorts)) - np.tri(len(cohorts), k=-_PRIOR_COHORTS)
    prior_mean = (window @ counts[recent]) / (window @ shares)
    shape = counts[recent] + _PRIOR_SHAPE
    scale = (1 - shares) * prior_mean / (_PRIOR_SHAPE + shares * prior_mean)
    undiagnosed = rng.poisson(rng.gamma(shape) * scale) if rng else shape * scale
    counts[recent] += undiagnosed
    return counted.with_series({"imported_infections": dataclasses.replace(series, counts=counts)})


def migrant_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """The migrants of one copy and their imported infections, by origin and by how they count."""
    keys = [rows["origin"], pd.Series(_classes(rows), rows.index, name="basis")]
    groups = rows["imported"].groupby(keys, observed=False)
    return pd.DataFrame({"cases": groups.size(), "infected_before_arrival": groups.sum()})


def describe_migration(totals: list[pd.DataFrame], data: DiagnosisCounts, account: Account) -> None:
    """Add the table of migrants, averaged over the copies, and what a reader must know."""
    table = pd.concat(totals).groupby(level=[0, 1], observed=True).mean().query("cases > 0")
    shares = table["infected_before_arrival"] / table["cases"]
    account.tables["migrants"] = (
        table.assign(share=shares).reset_index().astype({"origin": str, "basis": str})
    )
    migrants, imported = table.sum()
    account.methods.append(
        f"Of {migrants:,.0f} migrants diagnosed after arrival, about {imported:,.0f} "
        f"({imported / migrants:.0%}) were infected before it, by their CD4 counts, viral loads "
        "and dates. Each counts as local or imported in proportion to that probability. Imported "
        "infections that are not yet diagnosed are projected from the times between arrival and "
        "diagnosis in earlier years."
    )
    account.warnings.append(
        "The split between local and imported infections rests on a published model of CD4 counts "
        "and viral load, which takes every time since infection as equally likely beforehand. "
        "Where testing or the course of infection differs from that model, the split is off by "
        "more than the intervals show."
    )
    if data.total("imported_infections").sum() <= data.total("imported_diagnoses").sum() + 1e-6:
        account.warnings.append(
            "There are too few imported infections to project those not yet diagnosed, so the "
            "share diagnosed is somewhat too high."
        )
