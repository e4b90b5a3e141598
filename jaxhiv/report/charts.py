"""Charts as data: which columns of a result's tables to draw, and how.

They are stored in the result document, so a result that is loaded again can still be plotted.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pandas as pd

Kind = Literal["line", "dashed", "steps", "points", "bars", "shade", "boxes", "arrows"]

# In place of a layer's `lower`, until `Chart.completed` has looked in the table.
_FROM_TABLE = "<from the table>"


@dataclasses.dataclass(frozen=True)
class Layer:
    """One series from one table.

    `lower` and `upper` name the columns of an interval: a band about a line or steps, whiskers
    on points and bars. `by` draws a series for each value of a column. A `shade` greys the
    stretches of x where the column `y` is true. Text in `x` lays bars and points sideways,
    one row for each name. A flow diagram has two layers: `boxes` named by `x` with the note `y`,
    and `arrows` from `x` to `y`, labelled `by` a column.
    """

    kind: Kind
    table: str
    x: str
    y: str
    label: str = ""
    lower: str | None = None
    upper: str | None = None
    by: str | None = None

    def bare(self) -> "Layer":
        """The series without its interval."""
        return dataclasses.replace(self, lower=None, upper=None)


class Against(NamedTuple):
    """Makes the layers that draw a table's columns against its column `x`.

    Each layer has its column's limits, if the table has any: `y`_lower and `y`_upper, or else a
    `lower` and an `upper` that come next after it, apart from an `se`.
    """

    table: str
    x: str = "year"

    def line(self, y: str, label: str = "", by: str | None = None) -> Layer:
        return Layer("line", self.table, self.x, y, label, _FROM_TABLE, by=by)

    def steps(self, y: str, label: str = "", by: str | None = None) -> Layer:
        return Layer("steps", self.table, self.x, y, label, _FROM_TABLE, by=by)

    def points(self, y: str, label: str = "", by: str | None = None) -> Layer:
        return Layer("points", self.table, self.x, y, label, _FROM_TABLE, by=by)

    def bars(self, y: str, label: str = "", by: str | None = None) -> Layer:
        return Layer("bars", self.table, self.x, y, label, _FROM_TABLE, by=by)

    def dashed(self, y: str, label: str = "", by: str | None = None) -> Layer:
        """A line to compare with, which has no band."""
        return Layer("dashed", self.table, self.x, y, label, by=by)

    def shade(self, y: str, label: str = "") -> Layer:
        return Layer("shade", self.table, self.x, y, label)


@dataclasses.dataclass(frozen=True)
class Chart:
    """One figure, saved as `name`.png, with a panel for each value of the column `panels`.

    `reference` is a value of y to mark with a rule, such as 1 for ratios. `percent` labels shares
    as percentages. `colours` gives series, by their label or value of `by`, a fixed place in the
    palette, so that they look the same in several charts. In a `pyramid`, sideways bars lie over
    each other, and a value's sign only says on which side it stands.
    """

    name: str
    title: str
    x_label: str
    y_label: str
    layers: Sequence[Layer]
    panels: str | None = None
    log_y: bool = False
    caption: str = ""
    reference: float | None = None
    log_x: bool = False
    percent: bool = False
    colours: dict[str, int] = dataclasses.field(default_factory=dict, hash=False)
    pyramid: bool = False

    def completed(self, tables: Mapping[str, pd.DataFrame], level: float) -> "Chart | None":
        """The chart for these tables: what they lack is left out, and "{level}" reads "95%".

        So an analysis can declare every layer, panel and chart that it may have. A chart with
        nothing left but shades is None.
        """
        layers = tuple(
            _with_limits(layer, list(tables[layer.table]))
            for layer in self.layers
            if layer.y in tables.get(layer.table, ())
        )
        if all(layer.kind == "shade" for layer in layers):
            return None
        has_panel_column = any(self.panels in tables[layer.table] for layer in layers)
        panels = self.panels if has_panel_column else None
        caption = self.caption.replace("{level}", f"{100 * level:g}%")
        return dataclasses.replace(self, layers=layers, panels=panels, caption=caption)

    @classmethod
    def from_document(cls, entry: dict[str, Any]) -> "Chart":
        layers = tuple(Layer(**_known_fields(Layer, layer)) for layer in entry["layers"])
        return cls(**_known_fields(cls, entry | {"layers": layers}))


def _with_limits(layer: Layer, columns: list[Any]) -> Layer:
    """The layer with the names of its table's limit columns, or with none if there are none."""
    if layer.lower != _FROM_TABLE:
        return layer
    if f"{layer.y}_lower" in columns:
        return dataclasses.replace(layer, lower=f"{layer.y}_lower", upper=f"{layer.y}_upper")
    following = [name for name in columns[columns.index(layer.y) + 1 :] if name != "se"]
    if following[:2] == ["lower", "upper"]:
        return dataclasses.replace(layer, lower="lower", upper="upper")
    return layer.bare()


def _known_fields(dataclass: Any, entry: dict[str, Any]) -> dict[str, Any]:
    """The entries that the class has fields for. A later release may store more."""
    names = [field.name for field in dataclasses.fields(dataclass)]
    return {name: entry[name] for name in names if name in entry}
