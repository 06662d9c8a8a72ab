"""The spellings that one label takes on its way through programs and files."""

import re
import unicodedata

from slfpca_bayes.tables.parsing import trim

_SPACES = dict.fromkeys(map(ord, "\xa0\u2002\u2003\u2007\u2009\u202f\u3000"), " ")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\xad"))
_LOOKALIKES = _SPACES | _INVISIBLE | {ord("−"): "-"}
# A whole number written as a float, unless it may be thousands (1.000); or a date written with midnight.
_PADDED = re.compile(r"(-?\d+)[.,](?:00?|0000+)|(\d{4}-\d\d-\d\d)[T ]00:00(?::00(?:\.0+)?)?")
_BYTES = re.compile(r"b'([^'\\]*)'")  # pandas reads the text of a SAS file as bytes
_POWER = re.compile(r"[1-9]e\+(?:0[5-9]|1[0-5])")  # R writes 100000 as 1e+05


def plain_spelling(label: str) -> str:
    """The form shared by the spellings that can only be one label.

    >>> [plain_spelling(label) for label in ("1.0", " p\\xa01 ", "007", "1.10")]
    ['1', 'p 1', '007', '1.10']
    """
    if encoded := _BYTES.fullmatch(label):
        label = encoded[1]
    label = label.strip() if label.isascii() else trim(label.translate(_LOOKALIKES))
    if padded := _PADDED.fullmatch(label):
        return padded[1] or padded[2]
    return str(int(float(label))) if _POWER.fullmatch(label) else label


def loose_spelling(label: str, *, keep_zeros: bool = False) -> str:
    """The form shared by labels that may be one: it ignores case, spaces, quotes, and padding with zeros.

    With ``keep_zeros``, the zeros of a label that is only a number count, so that 007 is not 7.

    >>> {loose_spelling(label) for label in ("P 01.50", "p1.5")}
    {'p1.5'}
    """
    label = plain_spelling(unicodedata.normalize("NFKC", label).strip().strip("'\"‘’“”")).casefold()
    label = re.sub(r"[\s_]+", " ", re.sub("[‐–—]", "-", label))
    label = re.sub(r"(?<![0-9]) | (?![0-9])", "", label)  # "1 11" is not "11 1"
    if keep_zeros and not any(map(str.isalpha, label)):
        return label
    label = re.sub(r"(?<![0-9.])0+(?=[0-9])", "", label)
    return re.sub(r"\.0+$|(\.[0-9]*[1-9])0+$", r"\1", label)
