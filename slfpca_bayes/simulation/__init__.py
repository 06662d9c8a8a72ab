"""Simulated studies, with their truth."""
