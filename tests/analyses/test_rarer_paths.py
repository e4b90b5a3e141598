"""Paths that no example takes: three linked data sets, two-step errors, and labels with a plus."""

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from jaxhiv.models import ObservedEstimates


def test_an_observed_group_may_join_labels_that_end_in_a_plus():
    builder = jaxhiv.ModelBuilder(2000, 2001).stratify("sex", ["men", "women"])
    builder.stratify("age", ["15-49", "50+"])
    builder.parameter("size", [[1.0, 2.0], [4.0, 8.0]], by=["sex", "age"])
    model = builder.compartment("well", ["sex", "age"], initial="size").flow("well", rate=0).build()
    groups = ["men+50+", "50+", "women+15-49", "all"]
    series = ObservedEstimates("well", [2001] * 4, [1.0] * 4, se=[1.0] * 4, groups=groups)
    model, data = model.observe(series)
    np.testing.assert_allclose(model.predict(data), [2, 10, 4, 15])


@pytest.mark.slow
def test_each_file_of_ages_takes_the_columns_that_it_has():
    folder = jaxhiv.example("ages")
    infected, cases = (pd.read_csv(folder / f"{name}.csv") for name in ("infected", "cases"))
    options = {"age_family": "gamma", "uncertainty": "none"}
    usual = jaxhiv.ages(infected=infected, cases=cases, **options)
    renamed = {
        "infected": infected.rename(columns={"age": "alder"}),
        "cases": cases.rename(columns={"count": "antal"}),
    }
    mapped = jaxhiv.ages(**renamed, columns={"age": "alder", "count": "antal"}, **options)
    assert mapped.estimates["mean"].value == usual.estimates["mean"].value
    with pytest.raises(jaxhiv.InputError, match="age=absent names a header of none"):
        jaxhiv.ages(**renamed, columns={"age": "absent"}, **options)


@pytest.mark.slow
def test_two_step_errors_keep_the_poisson_estimate_and_widen_its_limits_by_the_scatter():
    table = pd.read_csv(jaxhiv.example("simulated-cd4") / "diagnoses.csv")
    table = table.drop(columns="group").groupby("year", as_index=False).sum()
    counts = table.columns.drop("year")
    # One factor a year keeps the parts within their totals.
    factors = np.random.default_rng(0).lognormal(0, 0.25, (len(table), 1))
    table[counts] = table[counts] * factors
    poisson, two_step = (
        jaxhiv.cd4(table, knots=4, errors=errors).tables["years"].iloc[10:-3]
        for errors in ("poisson", "two-step")
    )
    np.testing.assert_allclose(two_step["infections"], poisson["infections"], rtol=1e-5)
    widths = [
        years["infections_upper"] - years["infections_lower"] for years in (two_step, poisson)
    ]
    # Counts of 20 to 500 with an overdispersion of 0.06 have 1.5 to 5.6 times Poisson's SD.
    assert 1.5 < np.median(widths[0] / widths[1]) < 5.6


@pytest.mark.slow
def test_a_transmission_model_takes_its_incubation_and_infectivity_from_cohorts():
    from_cohort = {"from": "cohort"}
    visits = {"transitions": "2-3,3-4,4-5", "exact_entry": 5, "target": 4}
    data_sets = {
        "cohort": {"command": "stages", "file": jaxhiv.example("stages") / "visits.csv"} | visits,
        "couples": {
            "command": "partners",
            "file": jaxhiv.example("partners") / "couples.csv",
            "incubation": from_cohort,
        },
        "us": {
            "command": "calibrate",
            "file": jaxhiv.example("us-aids") / "as-published-1.toml",
            "incubation": from_cohort,
            "infectivity": {"from": "couples"},
        },
    }
    result = jaxhiv.joint({"data": data_sets}, uncertainty="none")
    assert result.converged, result.reason
    models = result.fit.model.linked()
    assert models["us"].incubation.mean() == pytest.approx(models["cohort"].duration().mean())
