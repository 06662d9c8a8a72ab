"""What the families share whose latent value is the logarithm of the expected answer."""
