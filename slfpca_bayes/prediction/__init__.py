"""Curves, forecasts and contrasts, from the draws."""
