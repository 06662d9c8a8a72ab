"""Traits: numbers that sum up a subject's latent curves, and their laws given the diary."""
