"""The care cascade's differential equations, written out by hand and solved by Diffrax."""

from collections.abc import Mapping
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.interpolate import BSpline

FIRST_YEAR, YEARS = 2005, 31
# What the sweeps vary, and what they keep: yearly flows, and the people on ART at each year's end.
VARIED = ("transmission", "testing", "art_uptake", "drop_out")
KEPT = ("infections", "deaths", "on_art")
_STAGED = ("undiagnosed", "diagnosed", "unsuppressed", "suppressed")


def trend_basis(times: np.ndarray) -> np.ndarray:
    """The weight of each of the trend's five knots: a cubic B-spline with straight ends."""
    unit = np.eye(5)
    weights = np.vstack([2 * unit[0] - unit[1], unit, 2 * unit[4] - unit[3]])
    return BSpline(np.arange(1990, 2041, 5), weights, 3)(np.clip(times, 2005, 2025))


def solve(
    p: Mapping[str, Any], solver: Any, steps_per_year: float | None, tolerance: float = 0
) -> Array:
    """Each of `KEPT` by year, in fixed steps or else in adaptive ones."""
    grid = np.linspace(2005, 2025, 2001 if tolerance and tolerance < 1e-6 else 41)
    log_trend = trend_basis(grid) @ jnp.log(p["trend"])

    def slopes(elapsed: Array, y: dict[str, Array], _: None) -> dict[str, Array]:
        time = FIRST_YEAR + elapsed
        susceptible, on_prep, acute = y["susceptible"], y["on_prep"], y["acute"]
        undiagnosed, diagnosed, unsuppressed, suppressed = (y[name] for name in _STAGED)
        people = susceptible + on_prep + acute + sum(y[name] for name in _STAGED).sum(1)
        infectious = 9 * acute + (undiagnosed + 0.7 * diagnosed + 0.5 * unsuppressed).sum(1)
        trend = jnp.exp(jnp.interp(time, grid, log_trend))
        force = p["transmission"] * trend * (p["mixing"] @ (infectious / people))
        scaled = jnp.clip((time - 2016) / 6, 0, 1)
        to_prep = p["prep_uptake"] * scaled**2 * (3 - 2 * scaled) * susceptible
        to_prep -= p["prep_stopping"] * on_prep
        unprotected, protected = force * susceptible, (1 - p["prep_protection"]) * force * on_prep
        testing = p["testing"] * p["testing_growth"] ** jnp.clip(elapsed / 20, 0, 1)
        diagnoses = (testing[:, None] + p["symptoms"]) * undiagnosed
        hats = jnp.clip(1 - abs(jnp.minimum(elapsed, 12) / 6 - np.arange(3)), 0, 1)
        starts = p["art_uptake"] * (hats @ p["eligible"]) * diagnosed
        suppressing = p["suppression"] * unsuppressed - p["failure"] * suppressed
        recovering = p["recovery"] * suppressed * np.array([0, 0, 1, 1])
        recovered = recovering.sum(1, keepdims=True) * np.array([0, 1, 0, 0]) - recovering
        deaths = {name: p["hiv_mortality"] * y[name] for name in _STAGED}
        deaths["suppressed"] *= 0.1

        def progressed(staged: Array) -> Array:
            leaving = p["progression"] * staged
            return jnp.pad(leaving[:, :-1], ((0, 0), (1, 0))) - leaving

        chronic = p["acute_exit"] * acute[:, None] * p["stage_after_acute"]
        lost = p["drop_out"] * unsuppressed, p["drop_out"] * suppressed
        change = {
            "susceptible": p["turnover"] * p["population"] - to_prep - unprotected,
            "on_prep": to_prep - protected,
            "acute": unprotected + protected - p["acute_exit"] * acute,
            "undiagnosed": chronic + progressed(undiagnosed) - diagnoses,
            "diagnosed": diagnoses + progressed(diagnosed) - starts + lost[0] + lost[1],
            "unsuppressed": starts - suppressing - lost[0],
            "suppressed": suppressing + recovered - lost[1],
        }
        return {n: own - p["turnover"] * y[n] - deaths.get(n, 0) for n, own in change.items()} | {
            "infections": (unprotected + protected).sum(),
            "deaths": sum(deaths.values()).sum(),
        }

    living = p["population"] * p["first_prevalence"]
    chronic = 0.97 * living[:, None] * p["first_stage"]
    start = {
        "susceptible": p["population"] - living,
        "on_prep": 0 * living,
        "acute": 0.03 * living,
        "undiagnosed": chronic * (1 - p["first_diagnosed"]),
        "diagnosed": chronic * p["first_diagnosed"],
        "unsuppressed": 0 * chronic,
        "suppressed": 0 * chronic,
        "infections": jnp.zeros(()),
        "deaths": jnp.zeros(()),
    }

    def kept(time: Array, y: dict[str, Array], _: None) -> Array:
        return jnp.stack(
            [y["infections"], y["deaths"], (y["unsuppressed"] + y["suppressed"]).sum()]
        )

    adaptive = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    saved = diffrax.diffeqsolve(
        diffrax.ODETerm(slopes),
        solver,
        0.0,
        float(YEARS),
        steps_per_year and 1 / steps_per_year,
        start,
        saveat=diffrax.SaveAt(ts=np.arange(YEARS + 1.0), fn=kept),
        stepsize_controller=diffrax.ConstantStepSize() if steps_per_year else adaptive,
        max_steps=20_000,
        throw=False,
    ).ys.T
    return jnp.vstack([jnp.diff(saved[:2]), saved[2, 1:]])
