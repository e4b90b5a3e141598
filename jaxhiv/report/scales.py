"""The range and the ticks of an axis."""

from collections.abc import Sequence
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
_REACH = 1.5


class AxisScale(NamedTuple):
    """The ends of an axis, and how its ticks are placed and written."""

    low: float
    high: float
    log: bool = False
    whole: bool = False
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
        return MaxNLocator(ticks, integer=self.whole, steps=steps)

    def label(self, value: float, _place: object = None) -> str:
        if self.dated:
            return date_label(float(to_days(np.array(value))))
        extreme = value and not 1e-5 <= abs(value) < 1e9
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
    chosen = []
    for scale in _x_scale, _y_scale:
        whole, owns = scale(chart, panels), [scale(chart, [panel]) for panel in panels]
        alike = all(own.high - own.low > 0.45 * (whole.high - whole.low) for own in owns)
        chosen.append([whole] * len(owns) if alike else owns)
    return list(zip(*chosen, strict=True))


def cuts_intervals(chart: Chart, panels: Sequence[ChartPanel]) -> bool:
    """Whether any interval goes on beyond its axis."""
    return any(
        ((each.lower < y.low) | (each.upper > y.high)).any()
        for panel, (_, y) in zip(panels, scales(chart, panels), strict=True)
        for each in panel.series
    )


def _x_scale(chart: Chart, panels: Sequence[ChartPanel]) -> AxisScale:
    """An axis that holds every x of these panels, with no separator in calendar years."""
    series = [each for panel in panels for each in panel.series]
    x = _joined([each.x for each in series], chart.log_x)
    low, high = (x.min(), x.max()) if len(x) else (0.0, 1.0)
    half_bar = max((spacing(each.x) / 2 for each in series if each.key.kind == "bars"), default=0)
    ends = _padded(low - half_bar, high + half_bar, 0.025)
    if chart.log_x:
        return AxisScale(10 ** ends[0], 10 ** ends[1], log=True)
    style = "{:.10g}" if max(abs(low), abs(high)) < 10_000 else "{:,.10g}"
    return AxisScale(*ends, whole=bool((x % 1 == 0).all()), style=style, dated=_are_days(x))


def _are_days(x: Float[np.ndarray, " point"]) -> bool:
    """Whether these decimal years are days or weeks, over too short a time for years as ticks."""
    if len(x) < 2 or not (1800 < x.min() < x.max() < min(x.min() + 3, 2200)):
        return False
    is_monthly = np.allclose(24 * x, np.rint(24 * x), rtol=0, atol=1e-6)
    return not is_monthly and np.allclose(2 * to_days(x), np.rint(2 * to_days(x)), 0, 1e-2)


def _y_scale(chart: Chart, panels: Sequence[ChartPanel]) -> AxisScale:
    """An axis that holds every estimate, as much of the intervals as it can, and 0 if near."""
    series = [each for panel in panels for each in panel.series if each.key.kind != "shade"]
    rule = [] if chart.reference is None else [np.array([chart.reference])]
    y = _joined([each.y for each in series] + rule, chart.log_y)
    limits = _joined([end for each in series for end in (each.lower, each.upper)], chart.log_y)
    least, most = (y.min(), y.max()) if len(y) else (0.0, 1.0)
    height = max(most - least, 1.0) if chart.log_y else max(most, 0) - min(least, 0)
    reach = _REACH * height or np.inf
    low = max(limits.min(initial=least), least - reach)
    high = min(limits.max(initial=most), most + reach)
    style, factor = ("{:.10g}%", 100) if chart.percent else ("{:,.10g}", 1)
    if chart.log_y:
        low, high = _padded(low, high, 0.05)
        return AxisScale(10**low, 10**high, True, False, style, factor)
    if any(each.key.kind == "bars" for each in series) or 0 <= low <= 0.6 * high:
        low, high = min(low, 0), max(high, 0)
    bottom, top = _padded(low, high, 0.05)
    return AxisScale(0 if low == 0 else bottom, top, False, False, style, factor)


def spacing(x: Float[np.ndarray, " point"]) -> float:
    """The least gap between distinct values."""
    gaps = np.diff(np.unique(x))
    return float(gaps.min()) if len(gaps) else 1.0


def _joined(arrays: list[Float[np.ndarray, " _"]], log: bool) -> Float[np.ndarray, " value"]:
    """The values that an axis can show, as logarithms if it is logarithmic."""
    values = np.concatenate([np.empty(0), *arrays])
    values = values[np.abs(values) < 1e300]
    return np.log10(values[values > 1e-100]) if log else values


def _padded(low: float, high: float, share: float) -> tuple[float, float]:
    is_flat = high - low <= 1e-9 * abs(high)
    margin = (
        (1.0 if 1800 < high < 2300 else abs(high) / 10 or 1.0) if is_flat else share * (high - low)
    )
    return float(low - margin), float(high + margin)
