"""From a table to a fit, and what can be asked of it."""
