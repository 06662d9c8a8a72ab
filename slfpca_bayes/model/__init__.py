"""What the score model is: its terms, its priors and its graph."""
