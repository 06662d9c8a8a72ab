"""The values of covariates, each at its own level."""
