"""Charts as data: which columns of a result's tables to draw, and how.

They are stored in the result document, so a result that is loaded again can still be plotted.
"""

import dataclasses
from typing import Any, Literal


@dataclasses.dataclass(frozen=True)
class Layer:
    """One series from one table.

    `lower` and `upper` name the columns of an interval: a band about a line or steps, whiskers
    on points and bars. `by` draws a series for each value of a column. A `shade` greys the
    stretches of x where the column `y` is true. Text in `x` gives horizontal bars.
    """

    kind: Literal["line", "dashed", "steps", "points", "bars", "shade"]
    table: str
    x: str
    y: str
    label: str = ""
    lower: str | None = None
    upper: str | None = None
    by: str | None = None


@dataclasses.dataclass(frozen=True)
class Chart:
    """One figure, saved as `name`.png, with a panel for each value of the column `panels`."""

    name: str
    title: str
    x_label: str
    y_label: str
    layers: tuple[Layer, ...]
    panels: str | None = None
    log_y: bool = False
    caption: str = ""

    @classmethod
    def from_document(cls, entry: dict[str, Any]) -> "Chart":
        return cls(**entry | {"layers": tuple(Layer(**layer) for layer in entry["layers"])})
