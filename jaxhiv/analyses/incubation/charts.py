"""The charts of an incubation fit."""

from collections.abc import Mapping

import pandas as pd

from jaxhiv.report.charts import Chart, Layer

_BANDS = {
    "wald": " The band holds Wald intervals, time by time.",
    "profile": " The band holds profile intervals, time by time.",
    "bootstrap": " The band holds bootstrap intervals, time by time.",
    "nuts": " The band holds credible intervals, time by time.",
    "svi": " The band holds approximate credible intervals, time by time.",
}
_SHARE = "Share who have had the onset"


def parametric(tables: Mapping[str, pd.DataFrame], unit: str, band: str, where: str) -> list[Chart]:
    """A chart for each table that has one."""
    since, counts = _since(unit), tables["counts"]
    binned_by = "Calendar time" if "onset_end" in counts else since
    curve = [
        Layer("shade", "fitted", "time", "beyond_data", "Beyond the data"),
        Layer("line", "fitted", "time", "cdf", "Fitted", "lower", "upper"),
    ]
    if "turnbull" in tables:
        curve.append(Layer("dashed", "turnbull", "time", "cdf", "Turnbull's estimate"))
    caption = f"The fitted distribution function.{where}{_BANDS.get(band, '')}"
    density = (curve[0], Layer("line", "fitted", "time", "density", "Fitted"))
    charts = [
        Chart(
            "fitted", "Time to onset", since, _SHARE, tuple(curve), caption=caption, percent=True
        ),
        Chart("density", "When onsets come", since, f"Density, per {unit[:-1]}", density),
        Chart(
            "counts",
            f"Observed and expected onsets, by {binned_by.lower()}",
            binned_by,
            "People",
            tuple(Layer("bars", "counts", "cell", y, y.title()) for y in ("observed", "expected")),
            panels="cohort" if "cohort" in counts else None,
            caption="Expected counts allow for each person's truncation window.",
        ),
    ]
    if "shift_profile" in tables:
        layer = Layer("line", "shift_profile", "shift", "log_likelihood")
        title = "Profile likelihood of the shift"
        charts.append(Chart("shift_profile", title, f"Shift, {unit}", "Log-likelihood", (layer,)))
    if "family_curves" in tables:
        layer = Layer("line", "family_curves", "time", "cdf", by="family")
        charts.append(
            Chart("families", "Each family's fit", since, _SHARE, (curve[0], layer), percent=True)
        )
    return charts


def nonparametric(unit: str, band: str) -> Chart:
    """Turnbull's estimate."""
    return Chart(
        "fitted",
        "Time to onset, with no family assumed",
        _since(unit),
        _SHARE,
        (Layer("line", "fitted", "time", "cdf", "", "lower", "upper"),),
        caption="Where the line slopes, the data do not say when within that stretch the onsets "
        f"came.{_BANDS.get(band, '')}",
        percent=True,
    )


def _since(unit: str) -> str:
    return f"{unit.capitalize()} since exposure"
