"""What a back-calculation found, in words and charts, and what the user should beware of."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.analyses.backcalc.tables import INFORMED_SHARE
from jaxhiv.errors import shortlist
from jaxhiv.inference.infections import Curves
from jaxhiv.io.backcalc.series import Series
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import with_limits

Tables = dict[str, pd.DataFrame]


def informed_periods(tables: Tables) -> int:
    """How many periods from the start the data inform in every group."""
    return int((~tables["totals"]["barely_informed"].to_numpy()).sum())


def latest(series: Series, tables: Tables) -> pd.DataFrame:
    """Each group's people ever infected and living, at the end of the last counted period."""
    names = [
        f"{name}{part}" for name in ("cumulative", "living") for part in ("", "_lower", "_upper")
    ]
    rows = slice(series.past - 1, None, len(series.edges) - 1)
    people = tables["people"]
    places = [list(people.columns).index(name) for name in ["group", *names]]
    return people.iloc[rows].take(places, axis=1).reset_index(drop=True)


def findings(series: Series, total: Curves, tables: Tables, level: float, future: str) -> list[str]:
    def told(name: str, period: int) -> str:
        value, _, lower, upper = (float(part[period]) for part in total[name])
        return with_limits(value, lower, upper, level)

    informed, last, sentences = informed_periods(tables), series.past - 1, []
    if informed:
        peak = int(np.argmax((total["infections"].value / np.diff(series.edges))[:informed]))
        sentences.append(
            f"Up to the end of {series.label(informed - 1)}, {told('cumulative', informed - 1)} "
            f"people had been infected. Until then infections peaked in {series.label(peak)}, "
            f"at {told('infections', peak)}."
        )
    sentences.append(
        f"By the end of {series.label(last)}, {told('cumulative', last)} had been infected and "
        f"{told('living', last)} were living with HIV."
        + (
            f" The counts barely inform infections from {series.label(informed)} on, which "
            "rest on the smoothing and on the first part of the incubation curve."
        )
        * (informed <= last)
        + (
            " Wald limits on totals that include those can be far too low on the upper side; "
            "--uncertainty bootstrap allows for that."
        )
        * (informed <= last and "wald" in set(tables["fits"]["intervals"]))
    )
    if (end := len(series.edges) - 2) > last:
        cases = (tables["totals"][f"cases{part}"].iloc[-1] for part in ("", "_lower", "_upper"))
        sentences.append(
            f"If {future}, {series.label(end)} will see {with_limits(*cases, level)} AIDS cases."  # type: ignore[call-arg, arg-type]
        )
    return sentences


def fit_warnings(series: Series, tables: Tables, limits: tuple[float, float] | None) -> list[str]:
    """Signs that the model does not suit the counts. `limits` is the smoothing searched."""
    fits = {name: column.to_numpy() for name, column in tables["fits"].items()}
    warnings = []

    def warn(marked: np.ndarray, text: str) -> None:
        if marked.any():
            groups = f"{shortlist(fits['group'][marked])}: " * (len(marked) > 1)
            warnings.append(groups + text if groups else text[0].upper() + text[1:])

    remedy = "" if "overdispersion" in fits else ", or use --errors negative-binomial"
    warn(
        chdtrc(np.maximum(fits["residual_degrees"], 1), fits["pearson"]) < 0.01,
        "the counts stray from the fit by more than chance, so the intervals are too narrow. "
        f"Check the incubation, --start and the latest counts{remedy}.",
    )
    if limits:
        warn(
            fits["smoothing"] > 0.999 * limits[1],
            "the counts show no bend in log incidence beyond what --order leaves free, and the "
            "intervals assume that there is none. Try a lower --smoothing to see what is possible.",
        )
        warn(
            fits["smoothing"] < 1.001 * limits[0],
            "the least smoothing fitted best, which suggests that the incubation cannot produce "
            "these counts. Do not trust single periods.",
        )
    first = series.counts[0] / np.diff(series.edges)[0]
    highest = np.nanmax(series.counts / np.diff(series.edges)[: series.past, None], axis=0)
    warn(
        (series.counts[0] > 5) & (first > 0.05 * highest),
        "the first period already has many cases, yet infections are taken to begin with it. If "
        "they began earlier, give --start.",
    )
    if not informed_periods(tables):
        warnings.append(
            f"In no period are {INFORMED_SHARE:.0%} of those infected expected to have been "
            "reported yet, so every estimate rests on the first part of the incubation curve."
        )
    return warnings


def charts(tables: Tables, level: float) -> list[Chart]:
    band = f"The band is the {100 * level:g}% interval."
    grey = (
        f" In grey periods, under {INFORMED_SHARE:.0%} of those infected are expected among the "
        "reported cases, so the curve there is an extrapolation or a forecast."
    )
    panels = "group" if len(tables["fits"]) > 1 else None

    def curve(table: str, name: str, label: str) -> Layer:
        prefix = "" if name in ("infections", "expected") and table != "totals" else f"{name}_"
        return Layer("line", table, "year", name, label, f"{prefix}lower", f"{prefix}upper")

    def shade(table: str) -> Layer:
        return Layer("shade", table, "year", "barely_informed", "Barely informed")

    uneven = "yearly" in tables["infections"]
    found = [
        Chart(
            "infections",
            "New infections",
            "Year",
            "Infections a year" if uneven else "Infections in the period",
            (
                curve("infections", "yearly" if uneven else "infections", "Estimate"),
                shade("infections"),
            ),
            panels,
            caption=band + grey,
        ),
        Chart(
            "cases",
            "AIDS cases",
            "Year",
            "Cases reported in the period",
            (
                curve("cases", "expected", "Expected"),
                *[Layer("dashed", "cases", "year", "eventual", "Once all are reported")]
                * ("eventual" in tables["cases"]),
                Layer("points", "cases", "year", "observed", "Observed"),
                Layer("shade", "cases", "year", "forecast", "Forecast"),
            ),
            panels,
            caption=f"About {100 * level:g}% of counts should fall within the band.",
        ),
        Chart(
            "people",
            "People ever infected, and living with HIV",
            "Year",
            "People at the end of the period",
            (
                curve("totals", "cumulative", "Ever infected"),
                curve("totals", "living", "Living"),
                shade("totals"),
            ),
            caption=band + grey,
        ),
        Chart(
            "residuals",
            "Residuals",
            "Year",
            "Pearson residual",
            (Layer("points", "cases", "year", "residual"),),
            panels,
            reference=0.0,
            caption="Under a good fit these scatter about 0 without runs, mostly between -2 and 2.",
        ),
    ]
    if "cohorts" in tables:
        lines = Layer("line", "cohorts", "years_since_infection", "progressed", by="cohort")
        found.append(
            Chart(
                "cohorts",
                "Incubation by time of infection",
                "Years since infection",
                "Share with AIDS",
                (lines,),
                panels,
                percent=True,
                caption="These curves are assumptions that went into the fit, not findings.",
            )
        )
    return found
