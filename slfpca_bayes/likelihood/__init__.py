"""Rows under a family, with the scores integrated out."""
