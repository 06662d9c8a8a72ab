"""Read tables from files as people and programs save them."""

from slfpca_bayes.data.files.reader import read_table

__all__ = ["read_table"]
