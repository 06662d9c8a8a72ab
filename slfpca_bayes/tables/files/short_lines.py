"""Lines with fewer cells than the header: the habit of the program that wrote them, or damage."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from slfpca_bayes.tables.files.notes import note

_RARE = 0.02  # of the lines; a column that no more of them lack was probably meant to be in all


def first_damaged(rows: Mapping[int, Sequence[str]], width: int, is_ended: bool) -> int | None:
    """The first short line that is not explained by a habit of leaving out empty last cells, if any.

    ``rows`` has each line's cells by its number. ``is_ended`` is whether the file ends with a line break.
    """
    lines = np.array(list(rows))
    lengths = np.array([min(len(row), width) for row in rows.values()])
    if not (short := lengths < width).any():
        return None
    # Notes below a table are short too, but no longer line follows them.
    followed = lengths < np.maximum.accumulate(lengths[::-1])[::-1]
    if not (followed.sum() > 1 or short.mean() > 0.5):
        return int(lines[short][0])

    filled = Counter(place for row in rows.values() for place, cell in enumerate(row) if cell.strip())
    lacking = np.array([len(rows) - filled[place] for place in range(width)])
    fewest_lacking = np.minimum.accumulate(lacking[::-1])[::-1]  # of the columns from each one on
    company = np.append(fewest_lacking, len(rows))[lengths]
    damaged = (company == 1) | (lengths == 1)
    damaged[-1] |= not is_ended and np.sum(lengths == lengths[-1]) == 1
    if (damaged := damaged & short).any():
        return int(lines[damaged][0])
    if (doubtful := short & (company <= _RARE * len(rows))).any():
        note(
            f"{doubtful.sum():,} line(s), such as line {lines[doubtful][0]}, end before a column that nearly "
            "all others fill, and are read as empty from there on; if they were cut short, mend them"
        )
    return None
