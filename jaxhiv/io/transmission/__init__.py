"""Transmission model files: checked without JAX, then built into a model."""
