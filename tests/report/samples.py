"""Results made by hand, so that reports can be tested without fitting anything."""

import math

import numpy as np
import pandas as pd

from jaxhiv.report.charts import Chart, Layer
from jaxhiv.result import Estimate, Result

AWKWARD = [
    "=1+1",
    "<script>document.title='ran'</script>",
    r"$\frac{$ [bold]{{7*7}}",
    "_hidden \x1b[2J",
    "../../Männer 男性",
]


def sample(groups=("North", "South"), **changes):
    years = np.arange(1990, 1998)
    curve = np.concatenate([(1 + place) * 1.5 ** (years - 1980) for place in range(len(groups))])
    cases = pd.DataFrame(
        {
            "year": np.tile(years, len(groups)),
            "group": np.repeat(groups, len(years)),
            "observed": np.where(np.tile(years, len(groups)) < 1996, curve.round(), np.nan),
            "expected": curve,
            "lower": 0.8 * curve,
            "upper": np.where(np.tile(years, len(groups)) < 1997, 1.3 * curve, np.inf),
            "forecast": np.tile(years >= 1996, len(groups)),
        }
    )
    layers = (
        Layer("shade", "cases", "year", "forecast", "Forecast"),
        Layer("line", "cases", "year", "expected", "Expected", "lower", "upper"),
        Layer("points", "cases", "year", "observed", "Observed"),
    )
    fields = {
        "model": "sample",
        "title": f"Cases in {groups[0]}",
        "log_likelihood": -42.4,
        "findings": [f"Cases rose in {name}." for name in groups],
        "warnings": [f"The last limit of {groups[-1]} is unbounded."],
        "estimates": {
            "rate": Estimate(0.97, 0.17, 0.68, 1.35),
            f"ratio[{groups[0]}]": Estimate(2.5, math.nan, -math.inf, math.inf),
        },
        "tables": {"cases": cases, "nothing": pd.DataFrame(columns=["reason", "count"])},
        "featured": {"cases": "Cases by year"},
        "charts": [
            Chart("cases", "Cases", "Year", "Cases a year", layers, "group", caption="Fit.")
        ],
        "settings": {"level": 0.95, "seed": 7, "groups": list(groups)},
        "details": {"deviance": 12.5},
        "files": {"model.toml": "rate = 0.97\n"},
        "input_hash": "0123456789abcdef" * 4,
    }
    return Result(**fields | changes)
