"""The frequentist stage: mean, covariances, eigenfunctions and the `Decomposition`."""
