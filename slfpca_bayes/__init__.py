"""Sparse longitudinal functional PCA with posterior intervals."""
