"""A log density in, draws out. It knows nothing of curves or of PyMC."""
