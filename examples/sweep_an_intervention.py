"""What share of the US epidemic would fewer contacts have averted, by when they began?

The script adds an intervention to the calibrated model, sweeps its start and strength along with
the incubation, and keeps an output of its own. Stop it and run it again, and it resumes.
"""

import dataclasses

import jax
import pandas as pd

import jaxhiv
from jaxhiv.models import Intervention, Transmission

jaxhiv.configure()

FOLDER = "intervention-sweep"
VARY = {
    "start": {
        "parameter": "interventions.campaign.start",
        "distribution": "uniform",
        "low": 1979,
        "high": 1984,
    },
    "contacts_left": {"parameter": "interventions.campaign.contacts", "values": [0.5, 0.7, 0.9]},
    "hazard": {
        "parameter": "incubation.hazards",
        "apply": "multiply",
        "distribution": "lognormal",
        "median": 1,
        "sigma": 0.1,
    },
}


def share_averted(model: Transmission) -> dict[str, jax.Array]:
    baseline = model.without_interventions().simulate().infections.sum()
    return {"share_averted": 1 - model.simulate().infections.sum() / baseline}


def main(draws: int = 2**16) -> pd.DataFrame:
    model = jaxhiv.load_model(jaxhiv.example("us-aids") / "sweep.toml")
    model = dataclasses.replace(model, interventions={"campaign": Intervention(start=1981)})
    # With workers=N or scheduler=ADDRESS, the same call runs on a cluster.
    result = jaxhiv.sweep(
        model, vary=VARY, outputs=share_averted, design="sobol", draws=draws, out=FOLDER
    )
    print(result)

    rows = pd.read_parquet(f"{FOLDER}/draws")
    by_year = rows.assign(start=rows["start"].astype(int))
    print("\nMedian share averted")
    print(by_year.pivot_table("share_averted", "start", "contacts_left", "median").round(2))
    return rows


if __name__ == "__main__":
    main()
