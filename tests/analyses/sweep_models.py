"""A small model file, for the tests of sweeps and of sensitivity."""

TWO_GROUPS = """
first_year = 2000
last_year = 2005
steps_per_year = 4
groups = ["men", "women"]
at_risk = [10_000, 20_000]
initial_infected = 10
mortality = 0.02
incubation = "exponential:rate=0.1"
aids_survival = "exponential:rate=1"
infectivity = 0.01
contact_rates = { men = [60, 50], women = [40, 30] }

[sweep.vary.contacts]
parameter = "contact_rates"
apply = "multiply"
per = "group"
distribution = "uniform"
low = 0.8
high = 1.2

[sweep.vary."incubation.rate"]
distribution = "lognormal"
median = 0.1
sigma = 0.2
"""
