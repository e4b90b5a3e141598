"""The files that each command writes, so that a clash with a user's file is found before the fit.

A file that only some data or options bring is checked when the result is saved.
"""

_ALWAYS = "result.json report.html result.xlsx"
# The tables, and then the figures.
_BY_COMMAND = {
    "ages": ("fitted", "fitted"),
    "backcalc": ("infections cases people fits totals latest", "infections cases people residuals"),
    "calibrate": ("cases groups contact_rates projection totals outlook", "infections"),
    "cd4": (
        "years diagnoses undiagnosed diagnosis_rates parameters knots outlook",
        "infections undiagnosed living share_diagnosed diagnosis_rates diagnoses",
    ),
    "check": ("columns skipped", ""),
    "delays": ("cases delays recent", "cases delays"),
    "epp": ("years ages", "prevalence incidence infections living deaths art_coverage pyramid"),
    "incubation": ("fitted", "fitted"),
    "joint": ("data_sets", ""),
    "optimise": ("allocation budgets allocations courses", "budgets"),
    "partners": ("rates tests entry", "risks entry"),
    "sensitivity": ("indices leading overview", "indices correlations elasticities"),
    "simulate": ("projection totals", ""),
    "stages": ("rates next_states probabilities occupancy fitted moves", "fitted occupancy"),
    "sweep": ("outputs", ""),
    "treatment": ("fits", ""),
}
_MODEL_FILES = {"calibrate": "calibrated.toml"}


def output_names(command: str) -> list[str]:
    """The names of the files that `command` writes with --out."""
    tables, figures = _BY_COMMAND.get(command, ("", ""))
    names = [f"{name}.csv" for name in tables.split()] + [f"{name}.png" for name in figures.split()]
    return names + f"{_ALWAYS} {_MODEL_FILES.get(command, '')}".split()
