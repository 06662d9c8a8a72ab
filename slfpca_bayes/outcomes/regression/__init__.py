"""An outcome regressed on traits, which are integrated out."""
