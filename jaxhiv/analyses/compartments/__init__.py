"""Simulating and calibrating compartment models."""
