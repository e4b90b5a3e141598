"""A chart's layers as panels of series, each with its numbers and its look."""

import itertools
from collections.abc import Mapping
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
        return bool(self.names) and all(each.key.kind in ("bars", "points") for each in self.series)


class Scene(NamedTuple):
    """All that a figure shows. `note` says what had to be left out."""

    panels: list[ChartPanel]
    legend: list[Key]
    note: str


def scene(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> Scene:
    """Resolve a chart against its tables. A series looks the same in every panel."""
    notes: dict[str, str] = {}

    def first(what: str, values: Any) -> list[Any]:
        distinct = list(dict.fromkeys(value for value in values if not pd.isna(value)))
        if len(distinct) > _MOST[what]:
            notes[what] = f"Only the first {_MOST[what]} of {len(distinct):,} {what} are drawn."
        return distinct[: _MOST[what]]

    layers = [(layer, tables[layer.table]) for layer in chart.layers if len(tables[layer.table])]
    members = first("series", (v for layer, f in layers if layer.by for v in f[layer.by]))
    keys = _keys(layers, members, chart.colours)
    titles = first("panels", (v for _, f in layers if chart.panels in f for v in f[chart.panels]))
    panels = []
    for title in titles or [None]:
        parts = [
            (
                layer,
                frame[frame[chart.panels] == title] if titles and chart.panels in frame else frame,
            )
            for layer, frame in layers
        ]
        names = first("rows", (n for layer, f in parts if _is_text(f[layer.x]) for n in f[layer.x]))
        series = [
            _series(
                key, layer, frame if layer.by is None else frame[frame[layer.by] == member], names
            )
            for (layer, frame), looks in zip(parts, keys, strict=True)
            for member, key in looks
        ]
        heading = "" if title is None else cell(title)
        panels.append(ChartPanel(heading, list(filter(_shows, series)), list(map(cell, names))))
    shown = {each.key for panel in panels for each in panel.series}
    legend = list(dict.fromkeys(k for looks in keys for _, k in looks if k.label and k in shown))
    return Scene(panels, legend, " ".join(notes.values()))


def _keys(
    layers: list[tuple[Layer, pd.DataFrame]], members: list[Any], colours: Mapping[str, int]
) -> list[list[tuple[Any, Key]]]:
    """Each layer's looks. A fitted line and its points share the colour of their member."""
    places: dict[Any, int] = {}
    shades = itertools.cycle(_SHADES)
    kinds = [layer.kind for layer, _ in layers]
    is_data = kinds.count("points") == 1 and bool(set(kinds) - {"points", "shade"})

    def key(index: int, layer: Layer, member: Any) -> Key:
        label = printable(
            layer.label if member is None else f"{layer.label} {cell(member)}".strip()
        )
        if layer.kind == "shade":
            return Key(label, "shade", next(shades))
        if layer.kind == "points" and member is None and is_data:
            return Key(label, "points", INK)
        identity = index if member is None else (member, kinds[:index].count(layer.kind))
        name = layer.label if member is None else member
        number = colours.get(name, places.setdefault(identity, len(places)))
        lap, place = divmod(number, len(COLOURS))
        dashes = _DASHES[(lap + (layer.kind == "dashed")) % len(_DASHES)]
        return Key(label, layer.kind, COLOURS[place], dashes)

    return [
        [(member, key(index, layer, member)) for member in (members if layer.by else [None])]
        for index, (layer, _) in enumerate(layers)
    ]


def _is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column.infer_objects())


def _series(key: Key, layer: Layer, frame: pd.DataFrame, names: list[Any]) -> Trace:
    def numbers(name: str | None) -> Float[np.ndarray, " point"]:
        if name is None or name not in frame:
            return np.full(len(frame), np.nan)
        return frame[name].to_numpy(float, na_value=np.nan)

    if _is_text(frame[layer.x]):
        places = {name: place for place, name in enumerate(names)}
        x = np.array([places.get(name, np.nan) for name in frame[layer.x]], float)
    else:
        x = numbers(layer.x)
    order = np.argsort(x, kind="stable")[: np.sum(x < np.inf)]
    y = frame[layer.y].to_numpy(float, na_value=np.nan)
    return Trace(key, x[order], y[order], numbers(layer.lower)[order], numbers(layer.upper)[order])


def _shows(series: Trace) -> bool:
    return bool((series.y > 0 if series.key.kind == "shade" else np.isfinite(series.y)).any())
