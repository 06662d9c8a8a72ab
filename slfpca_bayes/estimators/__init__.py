"""Arrays in, an estimate out: the paper's two estimators, and the likelihood."""
