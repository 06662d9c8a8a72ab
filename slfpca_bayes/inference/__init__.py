"""How the score model is sampled: the initial fit, the coordinates and the run."""
