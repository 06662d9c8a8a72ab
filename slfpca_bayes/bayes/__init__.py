"""The Bayesian stage: the PyMC score model, and all that follows from its draws."""
