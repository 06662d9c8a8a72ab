"""Simulated studies with their truth, and the simulation experiments."""
