"""The models: pure, differentiable Equinox modules."""
