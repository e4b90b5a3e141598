"""Back-calculation beside Heisterkamp and others' Table II, and the sum of Gumbel times."""

import numpy as np
import pandas as pd
from scipy.special import expit, k1

import jaxhiv
from benchmarks.harness import Section
from jaxhiv.io.backcalc.treatment_file import merged
from jaxhiv.io.files.toml import load_toml
from jaxhiv.models.backcalc.pathways import gumbel_sum_cdf, matched_gumbel

_FOLDER = jaxhiv.example("dutch-aids")
_VARIANTS = {
    "Moment matching": {"sums": "moments"},
    "Down-weighting, kappa = 0.1": {"kappa": 0.1},
    "Uptake as a chance each year": {"uptake": {"per": "year"}},
}


def sections() -> list[Section]:
    printed = pd.read_csv(_FOLDER / "published.csv").set_index(["group", "year"])
    example = _dutch({}, None)
    return [_table_two(example, printed), _variants(example, printed), _gumbel_sums()]


def _dutch(changes: dict, uncertainty: str | None) -> "jaxhiv.Result":
    treatment = merged(load_toml(_FOLDER / "treatment.toml"), changes)
    return jaxhiv.backcalc(
        _FOLDER / "cases.csv", treatment=treatment, order=1, forecast=7, uncertainty=uncertainty
    )


def _table_two(result: "jaxhiv.Result", printed: pd.DataFrame) -> Section:
    rows = []
    for _, found in result.tables["people"].query("year in (1990, 1995, 2004)").iterrows():
        row = {"Group": found["group"], "End of": found["year"]}
        for name in ("cumulative", "living"):
            value, lower, upper = (found[name + part] for part in ("", "_lower", "_upper"))
            row[name.capitalize()] = f"{value:,.0f} ({lower:,.0f} to {upper:,.0f})"
            row[f"Table II, {name}"] = f"{printed[name][found['group'], found['year']]:,.0f}"
        rows.append(row)
    return Section(
        "The Dutch epidemic: Heisterkamp and others",
        "The example `dutch-aids` with first differences and 95% intervals. The paper prints no "
        "incubation parameters, so Table II cannot be reproduced: these figures rest on stand-ins "
        "that were not tuned to it, and the intervals take the stand-ins as known. The cases are "
        "Table I's groups, whose printed totals for 1986 and 1987 are off by one. The paper's text "
        "has 485 drug users living in 2004 where its table has 458.",
        rows,
    )


def _variants(example: "jaxhiv.Result", printed: pd.DataFrame) -> Section:
    def cells(people: pd.DataFrame) -> dict[str, str]:
        return {
            row.group.capitalize(): f"{row.cumulative:,.0f} / {row.living:,.0f}"
            for row in people.query("year == 2004").itertuples()
        }

    results = {"The example": example} | {k: _dutch(v, "none") for k, v in _VARIANTS.items()}
    rows = [
        {"Treatment": name}
        | cells(result.tables["people"])
        | {"Classes chosen": ", ".join(map(str, result.tables["fits"]["classes"]))}
        | {"AIC": f"{result.details['aic']:.1f}"}
        for name, result in results.items()
    ]
    paper = (
        {"Treatment": "The paper"} | cells(printed.reset_index()) | {"Classes chosen": "2, 3, 2"}
    )
    return Section(
        "How much the treatment model matters",
        "Ever infected / living at the end of 2004, with one setting of the example changed.",
        [*rows, paper],
    )


def _gumbel_sums() -> Section:
    times = np.array([-2.0, 0.0, 2.0, 4.0])
    root = 2 * np.exp(-times / 2)
    cdfs = {
        "Convolution": gumbel_sum_cdf(times, 0.0, 1.0, 2),
        "2 sqrt(u) K1(2 sqrt(u))": root * k1(root),
        "Moment matching": matched_gumbel(0.0, 1.0, 2).cdf(times),
        "The paper's logistic distribution": expit(times),
    }
    return Section(
        "The sum of two Gumbel times",
        "The distribution function at z for two standard Gumbel times, with u = exp(-z). The "
        "logistic distribution in the paper's appendix is that of their difference, so it is not "
        "used. The paper's moment matching is right as printed.",
        [{"z": z} | {k: f"{v[n]:.5f}" for k, v in cdfs.items()} for n, z in enumerate(times)],
    )
