"""The files that each command writes, so that a clash with a user's file is found before the fit.

A file that only some data or options bring is checked when the result is saved.
"""

_ALWAYS = "result.json report.html result.xlsx"
_BY_COMMAND = {
    "ages": "fitted.csv fitted.png",
    "backcalc": "infections.csv cases.csv totals.csv fits.csv infections.png cases.png people.png",
    "calibrate": "cases.csv contact_rates.csv projection.csv totals.csv calibrated.toml",
    "cd4": "years.csv outlook.csv diagnoses.csv diagnosis_rates.csv ecdc.csv diagnoses.png",
    "check": "columns.csv",
    "delays": "cases.csv delays.csv cases.png delays.png",
    "epp": "years.csv ages.csv prevalence.png incidence.png deaths.png pyramid.png",
    "incubation": "fitted.csv fitted.png",
    "joint": "data_sets.csv",
    "optimise": "allocation.csv budgets.csv allocations.csv courses.csv budgets.png",
    "partners": "rates.csv risks.csv entry.csv risks.png entry.png",
    "sensitivity": "indices.csv",
    "simulate": "projection.csv totals.csv",
    "stages": "rates.csv fitted.csv occupancy.csv probabilities.csv fitted.png occupancy.png",
    "sweep": "outputs.csv",
    "treatment": "fits.csv",
}


def output_names(command: str) -> list[str]:
    """The names of the files that `command` writes with --out."""
    return f"{_ALWAYS} {_BY_COMMAND.get(command, '')}".split()
