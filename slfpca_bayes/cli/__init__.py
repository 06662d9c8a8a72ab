"""The command line. `commands` holds only the flags, so that it starts quickly."""

from slfpca_bayes.cli.commands import app, main

__all__ = ["app", "main"]
