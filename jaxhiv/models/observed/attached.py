"""A series attached to a model: the weights that turn an output into each row's expectation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.counts import CountErrors
from jaxhiv.models.observed.series import ObservedSeries
from jaxhiv.parameters import Parametrised

_EVERYONE = ("total", "all", "")


class OutputLayout(NamedTuple):
    """What a model's outputs look like. See the methods of `Dynamics` that have these names."""

    shapes: Mapping[str, tuple[int, ...]]
    years: range
    groups: tuple[str, ...]
    group_sets: Mapping[str, tuple[str, ...]]
    ratios: Mapping[str, tuple[str, str]]
    stocks: tuple[str, ...]
    shares: tuple[str, ...]


class OutputSum(eqx.Module):
    """For each row, a weighted sum of one output over the first years and over groups."""

    output: str = eqx.field(static=True)
    by_year: Float[Array, "row year"]
    by_group: Float[Array, "row group"]

    def of(self, outputs: Mapping[str, Array]) -> Float[Array, " row"]:
        years, groups = self.by_year.shape[1], self.by_group.shape[1]
        values = outputs[self.output][:years].reshape(years, groups)
        return (jnp.matmul(self.by_year, values, precision="highest") * self.by_group).sum(axis=1)


class AttachedSeries(Parametrised):
    """The design of one series, and its errors with any parameters of their own."""

    errors: CountErrors
    numerator: OutputSum
    denominator: OutputSum | None
    kind: str = eqx.field(static=True)
    years: tuple[float, ...] = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)

    def expected(self, outputs: Mapping[str, Array]) -> Float[Array, " row"]:
        """What the model expects in each row."""
        numerator = self.numerator.of(outputs)
        if self.denominator is None:
            return numerator
        denominator = self.denominator.of(outputs)
        return numerator / jnp.where(denominator > 0, denominator, 1)


def attach(series: ObservedSeries, layout: OutputLayout) -> AttachedSeries:
    """Resolve the series's output, years and groups, or say which of them the model lacks."""
    output_names = dict.fromkeys([*layout.shapes, *layout.ratios])
    for name in filter(None, (series.output, series.of)):
        if name not in output_names:
            hint = suggestion(name, output_names)
            raise InputError(f"{series.title}: the model has no output '{name}'. {hint}")
    if series.of and {series.output, series.of} & set(layout.ratios):
        raise InputError(f"{series.title}: an output is a ratio already. Leave `of` out.")
    numerator_name, denominator_name = layout.ratios.get(series.output, (series.output, series.of))
    if (
        series.kind == "proportions"
        and denominator_name is None
        and numerator_name not in layout.shares
    ):
        raise InputError(
            f"{series.title}: '{numerator_name}' is not a share. Name what it is a proportion of "
            "with `of`."
        )
    if series.kind == "counts" and (
        denominator_name is not None or numerator_name in layout.shares
    ):
        raise InputError(
            f"{series.title}: a ratio cannot be counted. Give it as proportions or as estimates."
        )

    def summed(name: str, multiplier: Any) -> OutputSum:
        by_year: Any = _by_year(series, name, layout)
        by_group: Any = _by_group(series, name, layout)
        return OutputSum(name, by_year * np.reshape(multiplier, (-1, 1)), by_group)

    years = series.column("years")
    if not (years % 1).any():
        years = years.astype(int)
    numerator = summed(numerator_name, series.multiplier())
    if series.kind == "counts":
        _refuse_overlap(series, numerator)
    return AttachedSeries(
        errors=series.count_errors(),
        numerator=numerator,
        denominator=None if denominator_name is None else summed(denominator_name, 1.0),
        kind=series.kind,
        years=tuple(years.tolist()),
        groups=tuple(series.group_names()),
    )


def _refuse_overlap(series: ObservedSeries, cover: OutputSum) -> None:
    """Two surveys of one year are both data, but two counts hold the same people."""
    is_yearly_count = ~np.isnan(series.column("values")) & (series.column("years") % 1 == 0)
    counted = np.zeros((cover.by_year.shape[1], cover.by_group.shape[1]), bool)
    overlaps = np.zeros_like(is_yearly_count)
    for row in np.flatnonzero(is_yearly_count):
        cells = np.outer(cover.by_year[row], cover.by_group[row]) > 0
        overlaps[row] = (counted & cells).any()
        counted |= cells
    series.reject(
        overlaps,
        "an earlier row counts some of the same year and group. Sum the rows, or drop one.",
    )


def _by_year(
    series: ObservedSeries, name: str, layout: OutputLayout
) -> Float[np.ndarray, "row year"]:
    """Over several years a flow is summed and a stock averaged."""
    first = series.column("years")
    last = first if series.last_years is None else series.column("last_years")
    instant = (first % 1 != 0) | (last % 1 != 0)
    is_stock = name in layout.stocks
    series.reject(last < first, "the last year comes before the first. Swap them.")
    series.reject(
        instant & ((last != first) | (not is_stock)),
        f"'{name}' is known by calendar year. Give whole years.",
    )
    # A year's stock is that at its end, so 1990.5 lies half way from the row 1989 to the row 1990.
    first, last = first - instant, last - instant
    series.reject(
        (first < layout.years[0]) | (last > layout.years[-1]),
        f"the model covers {layout.years[0]} to {layout.years[-1]}. Correct the year, or extend "
        "the model.",
    )
    years = np.arange(layout.years[0], np.ceil(last.max()) + 1)
    outside = np.maximum(first[:, None] - years, years - last[:, None]).clip(0)
    weights = (1 - outside).clip(0)
    if is_stock or name in layout.shares:
        return weights / weights.sum(axis=1, keepdims=True)
    return weights


def _by_group(
    series: ObservedSeries, name: str, layout: OutputLayout
) -> Float[np.ndarray, "row group"]:
    written = np.array(series.group_names())
    groups = layout.groups
    single_groups = {group: (group,) for group in groups}
    sets = dict.fromkeys(_EVERYONE, groups) | dict(layout.group_sets) | single_groups
    folded = {label.strip().casefold(): members for label, members in sets.items()}
    weights = np.zeros((len(written), len(groups)))
    for text in dict.fromkeys(written.tolist()):
        # A group's own name may hold a plus, as in "50+".
        labels = [text] if text.strip().casefold() in folded else _terms(text, folded)
        for label in labels:
            members = folded.get(label.strip().casefold())
            if members is None:
                hint = suggestion(label, filter(None, sets))
                series.reject(written == text, f"the model has no group '{label}'. {hint}")
            weights[np.ix_(written == text, np.isin(groups, members or ()))] = 1
    if len(layout.shapes[name]) == 1:
        series.reject(
            weights.min(axis=1) == 0, f"'{name}' is known only in total. Leave the group out."
        )
        return np.ones((len(written), 1))
    series.reject(
        (weights.sum(axis=1) > 1) & (name in layout.shares),
        f"'{name}' is a share, which does not add up over groups. Name one group, or observe its "
        "numerator with `of` for its denominator.",
    )
    return weights


def _terms(text: str, known: Mapping[str, Any]) -> list[str]:
    """The labels between the pluses, each with the plus that follows if that is part of it."""
    terms: list[str] = []
    for piece in text.split("+"):
        if terms and not piece.strip() and f"{terms[-1]}+".strip().casefold() in known:
            terms[-1] += "+"
        else:
            terms.append(piece)
    return [term.strip() or text for term in terms]
