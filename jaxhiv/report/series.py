"""A chart's layers as panels of series, each with its numbers and its look."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import cell, printable

# Okabe and Ito's palette, which survives colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
INK = "#222222"
_SHADES = ("#ECECEC", "#F7EFD9")
_DASHES = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5))
_MOST = {"panels": 24, "series": 24, "rows": 40}


class Key(NamedTuple):
    """How a series looks, and its entry in the legend. Dashes are in line widths."""

    label: str
    kind: str
    colour: str
    dashes: tuple[float, ...] = ()


class Trace(NamedTuple):
    """Values with their limits: NaN where there are none, infinite where they are unbounded."""

    key: Key
    x: Float[np.ndarray, " point"]
    y: Float[np.ndarray, " point"]
    lower: Float[np.ndarray, " point"]
    upper: Float[np.ndarray, " point"]


class ChartPanel(NamedTuple):
    """One pair of axes. Where x is text, `names` lists it and the series hold places in it."""

    title: str
    series: list[Trace]
    names: list[str]

    @property
    def sideways(self) -> bool:
        return bool(self.names) and all(
            trace.key.kind in ("bars", "points") for trace in self.series
        )


class Scene(NamedTuple):
    """All that a figure shows. `note` says what had to be left out."""

    panels: list[ChartPanel]
    legend: list[Key]
    note: str


def scene(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> Scene:
    """Resolve a chart against its tables. A series looks the same in every panel."""
    notes: dict[str, str] = {}

    def drawable(what: str, columns: Iterable[pd.Series]) -> list[Any]:
        """The distinct values of the columns, as many as can be drawn."""
        values = (value for column in columns for value in column if not pd.isna(value))
        distinct = list(dict.fromkeys(values))
        if len(distinct) > _MOST[what]:
            notes[what] = f"Only the first {_MOST[what]} of {len(distinct):,} {what} are drawn."
        return distinct[: _MOST[what]]

    layers = [layer for layer in chart.layers if len(tables[layer.table])]
    frames = [tables[layer.table] for layer in layers]
    # A member is one value of a column that a layer is drawn `by`.
    members = drawable("series", (tables[layer.table][layer.by] for layer in layers if layer.by))
    keys = _keys(layers, members, chart.colours)
    titles = drawable("panels", (frame[chart.panels] for frame in frames if chart.panels in frame))

    panels = []
    for title in titles or [None]:
        panel_frames = [_rows_where(frame, chart.panels, title) for frame in frames]
        x_columns = (frame[layer.x] for layer, frame in zip(layers, panel_frames, strict=True))
        names = drawable("rows", filter(_is_text, x_columns))
        traces = []
        for layer, frame, layer_keys in zip(layers, panel_frames, keys, strict=True):
            for member, key in layer_keys:
                rows = frame if layer.by is None else frame[frame[layer.by] == member]
                traces.append(_trace(key, layer, rows, names))
        heading = "" if title is None else cell(title)
        panels.append(
            ChartPanel(heading, list(filter(_is_visible, traces)), list(map(cell, names)))
        )

    drawn = {trace.key for panel in panels for trace in panel.series}
    all_keys = dict.fromkeys(key for layer_keys in keys for _, key in layer_keys)
    legend = [key for key in all_keys if key.label and key in drawn]
    return Scene(panels, legend, " ".join(notes.values()))


def _rows_where(frame: pd.DataFrame, column: str | None, value: Any) -> pd.DataFrame:
    """One panel's rows. A table without the panels' column appears whole in every panel."""
    if value is None or column not in frame:
        return frame
    return frame[frame[column] == value]


def _keys(
    layers: list[Layer], members: list[Any], colours: Mapping[str, int]
) -> list[list[tuple[Any, Key]]]:
    """For each layer, its members with their keys. A member's line and points share a colour."""
    places: dict[Any, int] = {}
    shades = itertools.cycle(_SHADES)
    kinds = [layer.kind for layer in layers]
    # A single layer of points beside a model's curves is the data, and is drawn in black.
    points_are_data = kinds.count("points") == 1 and bool(set(kinds) - {"points", "shade"})

    def key(index: int, layer: Layer, member: Any) -> Key:
        label = printable(
            layer.label if member is None else f"{layer.label} {cell(member)}".strip()
        )
        if layer.kind == "shade":
            return Key(label, "shade", next(shades))
        if layer.kind == "points" and member is None and points_are_data:
            return Key(label, "points", INK)
        # A member's first line has the colour of its first points, and its second line another.
        identity = index if member is None else (member, kinds[:index].count(layer.kind))
        name = layer.label if member is None else member
        number = colours.get(name, places.setdefault(identity, len(places)))
        # Once the colours are used up, they repeat with the next pattern of dashes.
        pattern, place = divmod(number, len(COLOURS))
        if layer.kind == "dashed":
            pattern += 1
        dashes = _DASHES[pattern % len(_DASHES)]
        return Key(label, layer.kind, COLOURS[place], dashes)

    return [
        [(member, key(index, layer, member)) for member in (members if layer.by else [None])]
        for index, layer in enumerate(layers)
    ]


def _is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column.infer_objects())


def _trace(key: Key, layer: Layer, frame: pd.DataFrame, names: list[Any]) -> Trace:
    def numbers(name: str | None) -> Float[np.ndarray, " point"]:
        if name is None or name not in frame:
            return np.full(len(frame), np.nan)
        return frame[name].to_numpy(float, na_value=np.nan)

    if _is_text(frame[layer.x]):
        places = {name: place for place, name in enumerate(names)}
        x = np.array([places.get(name, np.nan) for name in frame[layer.x]], float)
    else:
        x = numbers(layer.x)
    # Rows without a usable x sort last, and are dropped.
    order = np.argsort(x, kind="stable")[: np.sum(x < np.inf)]
    y = frame[layer.y].to_numpy(float, na_value=np.nan)
    return Trace(key, x[order], y[order], numbers(layer.lower)[order], numbers(layer.upper)[order])


def _is_visible(trace: Trace) -> bool:
    if trace.key.kind == "shade":
        return bool((trace.y > 0).any())
    return bool(np.isfinite(trace.y).any())
