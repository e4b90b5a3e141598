"""How much wider are the intervals for infections once the incubation is not taken as known?

The script back-calculates simulated AIDS counts twice by NUTS: with the incubation fixed at a small
study's estimate, and jointly with that study. The data are simulated, so the truth is known.
"""

import pandas as pd

import jaxhiv

jaxhiv.configure()

FOLDER = jaxhiv.example("joint")
SHOWN = ["infections", "lower", "upper"]


def main(uncertainty: str = "nuts") -> pd.DataFrame:
    study = jaxhiv.incubation(FOLDER / "transfusions.csv", observed_to=1993, uncertainty="none")
    # A bare duration carries no uncertainty.
    known = study.fit.model.duration
    results = {
        "known": jaxhiv.backcalc(FOLDER / "cases.csv", incubation=known, uncertainty=uncertainty),
        "joint": jaxhiv.joint(FOLDER / "study.toml", uncertainty=uncertainty),
    }
    for result in results.values():
        if not result.converged:
            raise SystemExit(result.reason)
    print(results["joint"])

    tables = {name: one.tables["infections"].set_index("year") for name, one in results.items()}
    table = pd.concat({name: each[SHOWN] for name, each in tables.items()}, axis=1)
    widths = {name: each["upper"] - each["lower"] for name, each in tables.items()}
    table["truth"] = pd.read_csv(FOLDER / "truth.csv", index_col="year")["infections"]
    table["times as wide"] = widths["joint"] / widths["known"]
    print(table.round(1))
    return table


if __name__ == "__main__":
    main()
