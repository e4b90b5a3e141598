"""The eight-group US transmission model, as `Transmission` and as written in the builder."""

import dataclasses
from typing import Any

import jaxhiv

COMPARED = ("infections", "aids_cases", "aids_deaths", "susceptible", "infected", "aids")


def both(steps_per_year: int) -> tuple[Any, Any]:
    """The fixed model of the example us-aids, and the compartment model that has its values."""
    fixed = jaxhiv.load_model(jaxhiv.example("us-aids") / "sweep.toml")
    builder = jaxhiv.ModelBuilder(fixed.first_year, fixed.last_year, steps_per_year=steps_per_year)
    builder.stratify("group", fixed.groups)
    for name in ("at_risk", "initial_infected", "mortality", "recruitment"):
        builder.parameter(name, getattr(fixed, name), by="group")
    rates = dict(zip(fixed.years, fixed.contact_rates, strict=False))
    builder.parameter("contact_rates", table=rates, by="group")
    builder.parameter("infectivity", fixed.infectivity, by=["group", "group"])
    builder.duration("incubation", fixed.incubation).duration("survival", fixed.aids_survival)
    builder.compartment("susceptible", "group", initial="at_risk")
    builder.compartment("infected", "group", initial="initial_infected")
    builder.compartment("aids", "group")
    builder.force("risk", ["infected", "aids"], transmission="infectivity")
    builder.flow(to="susceptible", number="recruitment * at_risk")
    builder.flow(["susceptible", "infected"], rate="mortality")
    builder.flow("susceptible", "infected", rate="contact_rates * risk", name="infections")
    builder.flow("infected", "aids", after="incubation", name="aids_cases")
    builder.flow("aids", after="survival", name="aids_deaths")
    return dataclasses.replace(fixed, steps_per_year=steps_per_year), builder.build()
