"""The risk-group transmission model: simulated, or calibrated and projected."""
