"""The model as a PyMC graph. Nothing else in `model` imports PyMC."""
