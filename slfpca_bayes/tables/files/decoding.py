"""Turn the bytes of a text file into text."""

import codecs
import re

import charset_normalizer

from slfpca_bayes.errors import DataError

_MARKS = {  # UTF-32 comes first: its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Other code pages, read as Windows-1252, give long runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4}|[a-z][¹³£¥¾¼±¶¿ŸŠŽ‡ˆ‰ƒ†][a-z]")


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text with ``\\n`` line ends, from Unicode, Windows-1252 or the given encoding."""
    encoding = encoding or _marked(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding (--encoding) {encoding!r} is unknown; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise DataError(
                f"line {line} is not valid {encoding}; the file is truncated or needs another "
                "encoding=... (--encoding)"
            ) from None
        text = _western(content, error.start)
    _refuse_binary(text)
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _marked(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even = content[:2000:2]
    odd = content[1:2000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _refuse_binary(text: str) -> None:
    head = text[:4000]
    if len(_CONTROL.findall(head)) > 2 + 0.03 * len(head):
        raise DataError(
            "the file is not text, or is damaged; save the table as CSV, Excel or Parquet "
            "(SPSS, Stata and SAS files need their usual extension)"
        )


def _western(content: bytes, start: int) -> str:
    """Read a file that is not UTF-8 as Windows-1252, if the result looks like a Western language."""
    text = content.decode("cp1252", "replace")
    _refuse_binary(text)
    line = text.count("\n", 0, start) + 1
    as_utf8 = content.decode("utf-8", "ignore")
    if "\ufffd" in text or _NOT_WESTERN.search(text) or not as_utf8.isascii():
        if re.search(r"[\xa0-\xff]", as_utf8):
            raise DataError(
                f"line {line} is not UTF-8, but other lines are; retype its accents and save the file "
                "as UTF-8, or pass encoding=... (--encoding)"
            )
        guess = charset_normalizer.from_bytes(content).best()
        raise DataError(
            f"line {line} is neither UTF-8 nor Windows-1252; save the file as UTF-8, or name its encoding, "
            f'perhaps encoding="{guess.encoding if guess else "cp1250"}" (--encoding)'
        )
    return text
