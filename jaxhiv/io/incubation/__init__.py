"""The inputs of `incubation`: censored and truncated waiting times."""
