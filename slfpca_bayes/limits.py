"""The refusal of requests that would exhaust memory."""

import math

from slfpca_bayes.errors import DataError

MOST_BYTES = 2e9  # for one result


def check_memory(shape: tuple[int, ...], remedy: str, item_bytes: int = 8) -> None:
    if (needed := item_bytes * math.prod(shape)) > MOST_BYTES:
        sizes = " × ".join(f"{size:,}" for size in shape)
        raise DataError(
            f"{sizes} numbers would take {needed / 1e9:,.1f} GB, over the limit of {MOST_BYTES / 1e9:g} "
            f"GB; {remedy}"
        )
