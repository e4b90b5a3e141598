"""Fitting and uncertainty, written once against the model interface."""
