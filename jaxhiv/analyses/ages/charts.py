"""The charts of an incubation time from ages."""

from jaxhiv.report.charts import Chart, Layer

FITTED = Chart(
    "fitted",
    "Time from infection to AIDS",
    "Years since infection",
    "Share with AIDS",
    (Layer("line", "fitted", "time", "cdf", lower="lower", upper="upper"),),
    caption="The duration that other models read from this result.",
    percent=True,
)
DENSITY = Chart(
    "density",
    "The density of the incubation time",
    "Years since infection",
    "Density",
    (Layer("line", "density", "time", "density"),),
    caption="Shown with its sign. A true density is never negative, and is 0 before time 0.",
)
SENSITIVITY = Chart(
    "sensitivity",
    "Sensitivity to the delay in detection",
    "Assumed median delay, years",
    "Incubation time, years",
    tuple(
        Layer("line", "sensitivity", "median_delay", n, n.title(), f"{n}_lower", f"{n}_upper")
        for n in ("mean", "median")
    ),
    caption="The data say nothing of the median delay, and the intervals take it as known.",
)
SAMPLES = Chart(
    "samples",
    "The samples and their distributions",
    "Value",
    "Share at or below",
    (
        Layer("line", "samples", "value", "fitted", "Fitted"),
        Layer("points", "samples", "value", "observed", "Observed"),
    ),
    panels="sample",
    percent=True,
    caption="The incubation time rests on these fitted curves, not on the points.",
)
