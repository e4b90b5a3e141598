"""Compartment models, from a model file or from the builder."""
