"""A differentiable engine for estimating HIV epidemics."""
