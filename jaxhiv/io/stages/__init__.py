"""The inputs of `stages`: visits, the model's moves, and covariates."""
