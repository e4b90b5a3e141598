"""Scoring a compartment model's forecast of the counts that it was not fitted to."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.numerics.compiler.sharding import map_sharded

# A series, and for each year the row that holds its count for one group, or -1.
Column = tuple[str, np.ndarray]


class Forecast:
    """The yearly counts that lie on both sides of the year `first`, by series and group."""

    def __init__(self, named: Mapping[str, ObservedSeries], years: range, first: int) -> None:
        columns, observed = dict[str, Column](), []
        for name, series in named.items():
            own, values = series.column("years"), series.column("values")
            last = own if series.last_years is None else series.column("last_years")
            usable = np.isin(own, years) & (own == last) & ~np.isnan(values)
            groups = np.array(series.group_names())
            for group in dict.fromkeys(groups.tolist()) if series.kind == "counts" else ():
                rows = np.flatnonzero(usable & (groups == group))
                if rows.size and own[rows].min() < first <= own[rows].max():
                    by_year = np.full(len(years), -1)
                    by_year[own[rows].astype(int) - years[0]] = rows
                    columns[f"{name}, {group}"] = name, by_year
                    observed.append(np.where(by_year < 0, np.nan, values[by_year]))
        if not columns:
            raise InputError(
                f"--holdout-from {first} needs yearly counts both before and from that year. No "
                "observations have them. Give another year."
            )
        self._columns = list(columns.values())
        self._holdout = Holdout(np.array(years), list(columns), np.transpose(observed), first)

    def check(self, estimation: Estimation) -> Presentation:
        """The table `forecast_check`, with limits if the fit has draws."""
        fitted, drawn = estimation.fit, estimation.intervals.draws
        values = {
            name: drawn[name] if drawn else estimation[name].value[None]
            for name in fitted.space.names
        }
        rows, predicted = fitted.model.rows(), np.asarray(map_sharded(_at, fitted, values, chunk=8))
        means = np.stack([predicted[:, rows[name]][:, own] for name, own in self._columns], axis=-1)
        none = np.zeros(len(means))
        excess = [
            values.get(f"observations.{n}.errors.overdispersion", none) for n, _ in self._columns
        ]
        return self._holdout.check(
            np.median(means, axis=0),
            means,
            estimation.options,
            overdispersion=np.transpose(excess)[:, None],
        )


def _at(fitted: Fit, values: dict[str, Array]) -> Array:
    return fitted.model.replace(values).predict(fitted.data)
