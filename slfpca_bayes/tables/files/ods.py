"""What the workbook reader leaves undone in an OpenDocument file: merged cells and long durations."""

import datetime as dt
import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

type Range = tuple[tuple[int, int], tuple[int, int]]  # the (row, column) of its first and last cell, from 0

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_DURATION = re.compile(r"(-?)P(?=.*\d)(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")


def read_content(workbook: bytes) -> bytes | None:
    """The XML of an OpenDocument file's sheets, or None for any other workbook."""
    if not workbook.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        return archive.read("content.xml") if "content.xml" in archive.namelist() else None


def merged_ranges(content: bytes, sheet: str) -> list[Range]:
    """The cells of a sheet that are merged down several rows."""
    if b"number-rows-spanned" not in content:
        return []
    ranges = list[Range]()
    top = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag == _TABLE + "table-row":
            left = 0
            for cell in element:
                if (height := _count(cell, "rows-spanned")) > 1:
                    ranges.append(((top, left), (top + height - 1, left)))
                left += _count(cell, "columns-repeated")
            top += _count(element, "rows-repeated")
            element.clear()
        elif element.tag == _TABLE + "table":
            if element.get(_TABLE + "name") == sheet:
                break
            ranges = []
            top = 0
    return ranges


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def as_duration(cell: Any) -> Any:
    """A duration that is no time of day arrives as text, such as PT25H30M00S. Other cells are returned."""
    if not isinstance(cell, str) or not (match := _DURATION.fullmatch(cell)):
        return cell
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    return dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds) * (-1 if match[1] else 1)
