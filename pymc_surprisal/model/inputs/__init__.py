"""What the user passes: the posterior, the model, new data and covariates."""
