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
    stretches of x where the column `y` is true. Text in `x` lays bars and points sideways,
    one row for each name. A flow diagram has two layers: `boxes` named by `x` with the note `y`,
    and `arrows` from `x` to `y`, labelled `by` a column.
    """

    kind: Literal["line", "dashed", "steps", "points", "bars", "shade", "boxes", "arrows"]
    table: str
    x: str
    y: str
    label: str = ""
    lower: str | None = None
    upper: str | None = None
    by: str | None = None


@dataclasses.dataclass(frozen=True)
class Chart:
    """One figure, saved as `name`.png, with a panel for each value of the column `panels`.

    `reference` is a value of y to mark with a rule, such as 1 for ratios. `percent` labels shares
    as percentages. `colours` gives series, by their value of `by`, a fixed place in the palette, so
    that they look the same in several charts. In a `pyramid`, sideways bars lie over each other,
    and a value's sign only says on which side it stands.
    """

    name: str
    title: str
    x_label: str
    y_label: str
    layers: tuple[Layer, ...]
    panels: str | None = None
    log_y: bool = False
    caption: str = ""
    reference: float | None = None
    log_x: bool = False
    percent: bool = False
    colours: dict[str, int] = dataclasses.field(default_factory=dict, hash=False)
    pyramid: bool = False

    @classmethod
    def from_document(cls, entry: dict[str, Any]) -> "Chart":
        layers = tuple(Layer(**_known(Layer, layer)) for layer in entry["layers"])
        return cls(**_known(cls, entry | {"layers": layers}))


def _known(kind: Any, entry: dict[str, Any]) -> dict[str, Any]:
    """A later release may store more fields in the same format."""
    return {f.name: entry[f.name] for f in dataclasses.fields(kind) if f.name in entry}
