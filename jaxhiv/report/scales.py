"""The range and the ticks of an axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axis import Axis
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    Locator,
    LogLocator,
    MaxNLocator,
    NullLocator,
)

from jaxhiv.io.tables.days import date_label, month_days, month_of, to_days, to_years
from jaxhiv.report.charts import Chart
from jaxhiv.report.series import ChartPanel

# How far an interval may stretch the axis, in heights of the estimates themselves. Beyond it the
# interval runs off the edge, where it would otherwise flatten the curve.
_MOST_STRETCH = 1.5
# Panels share an axis if each would fill at least this much of it.
_LEAST_FILL = 0.45


class AxisScale(NamedTuple):
    """The ends of an axis, and how its ticks are placed and written.

    A label is the value times `factor`, in the format `style`. On a `dated` axis, values are
    decimal years and labels are dates.
    """

    low: float
    high: float
    log: bool = False
    integer_ticks: bool = False
    style: str = "{:,.10g}"
    factor: float = 1.0
    dated: bool = False

    def locator(self, ticks: int) -> Locator:
        if self.dated:
            first, last = to_days(np.array([self.low, self.high]))
            days = np.arange(np.ceil(first), last)
            if last - first > 100:
                days = np.unique(month_days(month_of(days)))[1:]
            return FixedLocator(list(to_years(days[:: len(days) // ticks + 1])))
        if self.log and self.high / self.low > 5:
            few_decades = self.high / self.low < 10 ** (ticks / 3)
            # Over many decades, older releases of Matplotlib place as many ticks as they may.
            is_vast = self.high / self.low > 1e20
            most = ticks if is_vast else ticks + 2
            return LogLocator(subs=(1, 2, 5) if few_decades else (1,), numticks=most)
        steps = [1, 2, 2.5, 5, 10] if self.high > 10_000 else [1, 2, 5, 10]
        return MaxNLocator(ticks, integer=self.integer_ticks, steps=steps)

    def label(self, value: float, _place: object = None) -> str:
        if self.dated:
            return date_label(float(to_days(np.array(value))))
        extreme = value != 0 and not 1e-5 <= abs(value) < 1e9
        text = f"{value:.4g}" if extreme else self.style.format(value * self.factor + 0.0)
        return text.replace("-", "\N{MINUS SIGN}")

    def longest_label(self, ticks: int) -> int:
        values = self.locator(ticks).tick_values(self.low, self.high)
        return max((len(self.label(v)) for v in values if self.low <= v <= self.high), default=1)

    def apply(self, axis: Axis, ticks: int) -> None:
        name = axis.axis_name  # type: ignore[attr-defined]
        if self.log:
            axis.axes.set(**{f"{name}scale": "log"})
            axis.set_minor_locator(NullLocator())
        getattr(axis.axes, f"set_{name}lim")(self.low, self.high)
        axis.set_major_locator(self.locator(ticks))
        axis.set_major_formatter(FuncFormatter(self.label))


def scales(chart: Chart, panels: Sequence[ChartPanel]) -> list[tuple[AxisScale, AxisScale]]:
    """Each panel's x and y. Panels share an axis if each of them would fill enough of it."""

    def for_each_panel(scale_of: Callable[..., AxisScale]) -> list[AxisScale]:
        shared = scale_of(chart, panels)
        separate = [scale_of(chart, [panel]) for panel in panels]
        least_span = _LEAST_FILL * (shared.high - shared.low)
        if all(scale.high - scale.low > least_span for scale in separate):
            return [shared] * len(panels)
        return separate

    return list(zip(for_each_panel(_x_scale), for_each_panel(_y_scale), strict=True))


def cuts_intervals(chart: Chart, panels: Sequence[ChartPanel]) -> bool:
    """Whether any interval goes on beyond its axis."""
    return any(
        ((trace.lower < y.low) | (trace.upper > y.high)).any()
        for panel, (_, y) in zip(panels, scales(chart, panels), strict=True)
        for trace in panel.series
    )


def _x_scale(chart: Chart, panels: Sequence[ChartPanel]) -> AxisScale:
    """An axis that holds every x of these panels, with no separator in calendar years."""
    series = [trace for panel in panels for trace in panel.series]
    x = _drawable([trace.x for trace in series], chart.log_x)
    low, high = (x.min(), x.max()) if len(x) else (0.0, 1.0)
    half_bar = max(
        (spacing(trace.x) / 2 for trace in series if trace.key.kind == "bars"), default=0
    )
    ends = _padded(low - half_bar, high + half_bar, 0.025)
    if chart.log_x:
        return AxisScale(10 ** ends[0], 10 ** ends[1], log=True)
    style = "{:.10g}" if max(abs(low), abs(high)) < 10_000 else "{:,.10g}"
    return AxisScale(*ends, integer_ticks=bool((x % 1 == 0).all()), style=style, dated=_are_days(x))


def _are_days(x: Float[np.ndarray, " point"]) -> bool:
    """Whether these decimal years are days or weeks, over too short a time for years as ticks."""
    if len(x) < 2 or not (1800 < x.min() < x.max() < min(x.min() + 3, 2200)):
        return False
    # A period may be placed at its middle, so half months and half days count too.
    half_months, half_days = 24 * x, 2 * to_days(x)
    is_monthly = np.allclose(half_months, np.rint(half_months), rtol=0, atol=1e-6)
    return not is_monthly and np.allclose(half_days, np.rint(half_days), rtol=0, atol=1e-2)


def _y_scale(chart: Chart, panels: Sequence[ChartPanel]) -> AxisScale:
    """An axis that holds every estimate, as much of the intervals as it can, and 0 if near."""
    series = [trace for panel in panels for trace in panel.series if trace.key.kind != "shade"]
    rule = [] if chart.reference is None else [np.array([chart.reference])]
    y = _drawable([trace.y for trace in series] + rule, chart.log_y)
    limits = _drawable([end for trace in series for end in (trace.lower, trace.upper)], chart.log_y)
    smallest, largest = (y.min(), y.max()) if len(y) else (0.0, 1.0)
    height = max(largest - smallest, 1.0) if chart.log_y else max(largest, 0) - min(smallest, 0)
    stretch = _MOST_STRETCH * height if height else np.inf
    low = max(limits.min(initial=smallest), smallest - stretch)
    high = min(limits.max(initial=largest), largest + stretch)
    style, factor = ("{:.10g}%", 100) if chart.percent else ("{:,.10g}", 1)
    if chart.log_y:
        low, high = _padded(low, high, 0.05)
        return AxisScale(10**low, 10**high, log=True, style=style, factor=factor)
    if any(trace.key.kind == "bars" for trace in series) or 0 <= low <= 0.6 * high:
        low, high = min(low, 0), max(high, 0)
    bottom, top = _padded(low, high, 0.05)
    return AxisScale(0 if low == 0 else bottom, top, style=style, factor=factor)


def spacing(x: Float[np.ndarray, " point"]) -> float:
    """The least gap between distinct values."""
    gaps = np.diff(np.unique(x))
    return float(gaps.min()) if len(gaps) else 1.0


def _drawable(arrays: list[Float[np.ndarray, " _"]], log: bool) -> Float[np.ndarray, " value"]:
    """The values that an axis can show, as logarithms if it is logarithmic."""
    values = np.concatenate([np.empty(0), *arrays])
    values = values[np.abs(values) < 1e300]
    return np.log10(values[values > 1e-100]) if log else values


def _padded(low: float, high: float, share: float) -> tuple[float, float]:
    """The range widened by a share of itself on each side. A single value gets some room too."""
    is_single_value = high - low <= 1e-9 * abs(high)
    is_calendar_year = 1800 < high < 2300
    if not is_single_value:
        margin = share * (high - low)
    elif is_calendar_year:
        margin = 1.0
    else:
        margin = abs(high) / 10 or 1.0
    return float(low - margin), float(high + margin)
