"""What a row says about its latent value: the protocol in `family`, and one file a family."""
