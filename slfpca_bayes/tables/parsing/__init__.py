"""The one place where text becomes numbers, clock times and dates.

A column is read as a whole: one form must fit every cell, and two forms that fit with
different results are refused. Messages name a row by its index label.
"""

from slfpca_bayes.tables.parsing.cells import MISSING, missing_advice, trim
from slfpca_bayes.tables.parsing.columns import parse_column, parse_labels
from slfpca_bayes.tables.parsing.dates import parse_local_times, split_times
from slfpca_bayes.tables.parsing.numbers import is_mostly_numbers, parse_numbers, stored_codes

__all__ = [
    "MISSING",
    "is_mostly_numbers",
    "missing_advice",
    "parse_column",
    "parse_labels",
    "parse_local_times",
    "parse_numbers",
    "split_times",
    "stored_codes",
    "trim",
]
