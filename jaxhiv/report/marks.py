"""Lines, bands, points and bars on one pair of axes."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxhiv.report.scales import AxisScale, spacing
from jaxhiv.report.series import INK, ChartPanel, Key, Trace


def draw_series(axes: Axes, panel: ChartPanel, scale: AxisScale, overlaid: bool = False) -> None:
    """Draw a panel's series. `scale` is the axis of values, whose edges cut long intervals."""
    # Bars stand side by side, and so do points in named rows.
    side_by_side = [trace for trace in panel.series if trace.key.kind == "bars" or panel.sideways]
    if panel.names:
        room = 0.75
    else:
        room = 0.92 * min((spacing(trace.x) for trace in side_by_side), default=1)
    width = room if overlaid else room / max(len(side_by_side), 1)
    slot = 0
    for series in panel.series:
        series = series._replace(y=np.where(np.isfinite(series.y), series.y, np.nan))
        if series.key.kind == "bars" or panel.sideways:
            series = series._replace(x=series.x + (slot + 0.5) * width - room / 2)
            if not overlaid:
                slot += 1
        if series.key.kind == "shade":
            _shade(axes, series)
        elif series.key.kind == "bars":
            _bars(axes, series, width, scale, panel.sideways)
            _whiskers(axes, series, INK, scale, panel.sideways)
        elif series.key.kind == "points":
            _points(axes, series, panel.sideways)
            _whiskers(axes, series, series.key.colour, scale, panel.sideways)
        else:
            _curve(axes, series, scale)


def legend_handle(key: Key) -> Artist:
    """A sample of a series."""
    if key.kind in ("bars", "shade"):
        return Patch(color=key.colour, linewidth=0)
    if key.kind == "points":
        return Line2D([], [], color=key.colour, marker="o", markersize=4, linestyle="")
    return Line2D([], [], **_line_style(key))


def _line_style(key: Key) -> dict[str, Any]:
    return {
        "color": key.colour,
        "linestyle": (0, key.dashes) if key.dashes else "-",
        "linewidth": 1.3 if key.kind == "dashed" else 1.8,
    }


def _curve(axes: Axes, series: Trace, scale: AxisScale) -> None:
    step: Any = "post" if series.key.kind == "steps" else None
    # A value with no neighbour makes no line, so it gets a dot.
    gaps = np.pad(np.isnan(series.y), 1, constant_values=True)
    lone = gaps[:-2] & gaps[2:] & ~gaps[1:-1]
    dots = {"marker": "o", "markersize": 4, "markevery": lone} if lone.any() else {}
    drawstyle = "steps-post" if step else "default"
    axes.plot(series.x, series.y, drawstyle=drawstyle, **_line_style(series.key), **dots)
    if lone.any():
        lone_points = series._replace(lower=np.where(lone, series.lower, np.nan))
        _whiskers(axes, lone_points, series.key.colour, scale, sideways=False)
    lower, upper = np.clip([series.lower, series.upper], *_far_outside(scale))
    if np.isfinite(lower + upper).any():
        colour = series.key.colour
        axes.fill_between(series.x, lower, upper, color=colour, alpha=0.2, linewidth=0, step=step)


def _far_outside(scale: AxisScale) -> tuple[float, float]:
    """Finite values well beyond both ends of the axis, to stand for unbounded limits."""
    if scale.log:
        return scale.low / 1e6, scale.high * 1e6
    margin = 100 * (scale.high - scale.low)
    return scale.low - margin, scale.high + margin


def _points(axes: Axes, series: Trace, sideways: bool) -> None:
    if sideways:
        size = 5.5
    elif len(series.x) <= 60:
        size = 4
    else:
        size = 2.5
    place = (series.y, series.x) if sideways else (series.x, series.y)
    style: dict[str, Any] = {"color": series.key.colour, "markeredgewidth": 0, "clip_on": False}
    axes.plot(*place, "o", markersize=size, zorder=3, **style)


def _bars(axes: Axes, series: Trace, width: float, scale: AxisScale, sideways: bool) -> None:
    # One outline around all the bars is far quicker to draw than a patch for each.
    base = scale.low if scale.log else 0.0
    edges = np.column_stack([series.x - width / 2, series.x + width / 2]).repeat(2, 1).ravel()
    # Each bar has four corners: bottom left, top left, top right and bottom right.
    heights = np.full((len(series.x), 4), base, float)
    heights[:, 1:3] = np.nan_to_num(series.y, nan=base)[:, None]
    outline = (heights.ravel(), edges) if sideways else (edges, heights.ravel())
    axes.fill(*outline, color=series.key.colour, alpha=0.8, linewidth=0)


def _whiskers(axes: Axes, series: Trace, colour: str, scale: AxisScale, sideways: bool) -> None:
    """Intervals as rules, with an arrowhead on one that goes on beyond the edge."""
    has_limits = ~np.isnan(series.lower) & ~np.isnan(series.upper)
    if not has_limits.any():
        return
    x, lower, upper = series.x[has_limits], series.lower[has_limits], series.upper[has_limits]
    rules = axes.hlines if sideways else axes.vlines
    rules(x, *np.clip([lower, upper], scale.low, scale.high), color=colour, linewidth=1.1)
    for cut, edge, arrowhead in (
        (lower < scale.low, scale.low, "<" if sideways else "v"),
        (upper > scale.high, scale.high, ">" if sideways else "^"),
    ):
        if cut.any():
            at_edge = np.full(cut.sum(), edge)
            place = (at_edge, x[cut]) if sideways else (x[cut], at_edge)
            axes.plot(*place, arrowhead, color=colour, markersize=4, clip_on=False)


def _shade(axes: Axes, series: Trace) -> None:
    """Shade each run of points where y is true, out to halfway to the neighbouring points."""
    x, half = series.x, spacing(series.x) / 2
    edges = np.concatenate([x[:1] - half, (x[1:] + x[:-1]) / 2, x[-1:] + half])
    changes = np.flatnonzero(np.diff(np.concatenate([[0], series.y > 0, [0]])))
    for first, last in changes.reshape(-1, 2):
        axes.axvspan(edges[first], edges[last], color=series.key.colour, linewidth=0, zorder=0)
