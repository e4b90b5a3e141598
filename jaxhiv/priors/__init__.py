"""Distributions that users state: the table of families, and priors with their densities."""
