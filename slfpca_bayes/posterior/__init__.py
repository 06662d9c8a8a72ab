"""Summaries of the parameters' draws."""
