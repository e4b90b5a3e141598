"""Published durations that can be asked for by name."""

from typing import Any, NamedTuple


class BuiltIn(NamedTuple):
    """A duration in mapping form, with its own unit, and what it is."""

    spec: dict[str, Any]
    credit: str


_LONGINI = 'Longini, Clark, Haber and Horsburgh, "The stages of HIV infection"'
_LONGINI_RATES = [0.625, 0.019, 0.016, 0.042]

BUILT_IN = {
    "bacchetti-moss": BuiltIn(
        {
            "family": "piecewise",
            "hazards": [
                0.002,
                0.007,
                0.0224,
                0.0454,
                0.0681,
                0.0882,
                0.1079,
                0.1225,
                0.1252,
                0.1287,
            ],
            "unit": "years",
        },
        "Infection to AIDS: an approximation to the curve of Bacchetti and Moss, which gives their "
        "median but is unchecked against their table.",
    ),
    "longini": BuiltIn(
        {"family": "staged", "rates": _LONGINI_RATES[:3], "shift": 1, "unit": "months"},
        f"Infection to AIDS: a delay of one month and three stages, from {_LONGINI}.",
    ),
    "longini-death": BuiltIn(
        {"family": "staged", "rates": _LONGINI_RATES, "shift": 1, "unit": "months"},
        f"Infection to death: a delay of one month and four stages, from {_LONGINI}.",
    ),
}
