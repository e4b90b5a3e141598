"""Posterior draws for any fit. NumPyro takes a second to import, so nothing here loads early."""
