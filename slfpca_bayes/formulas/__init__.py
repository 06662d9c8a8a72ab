"""Covariates, terms and their levels."""
