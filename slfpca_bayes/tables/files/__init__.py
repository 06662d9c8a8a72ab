"""Read tables from files as people and programs save them."""

from slfpca_bayes.tables.files.reader import read_table

__all__ = ["read_table"]
