"""Any PyMC model in, draws out. Nothing here knows of curves."""
