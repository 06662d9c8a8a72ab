"""Refusals of study designs from which the model cannot be learnt."""

import numpy as np

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.schema import Columns
from slfpca_bayes.errors import DataError

_FEW_SUBJECTS = 10


def one_answer_a_visit(time: str | None) -> str:
    """The remedy for a diary that has no place within the day."""
    position = f"position={time!r}" if time else "the day as `position`"
    return (
        f"with one answer a day, pass {position} and leave out `visit` and `time`: each subject then has one "
        "curve over the days"
    )


def check_design(columns: Columns, curves: Curves, spread: Floats) -> str | None:
    """Refuse the design, or return a warning if it is thin. ``spread`` is each curve's range of positions."""
    if len(curves.subjects) < 3:
        raise DataError(
            f"column {columns.subject!r} has {len(curves.subjects)} subject(s), too few for a covariance "
            "between subjects; to study one person's days, pass the day as `subject`"
        )
    if not spread.any():
        unit = "visit"
        remedy = f"use longer visits, or {one_answer_a_visit(columns.time or columns.visit)}"
        if columns.kind == "single-level":
            unit = "subject"
            remedy = f"check that {columns.subject!r} names subjects and not rows"
        raise DataError(
            f"every {unit} has one point in {columns.position!r}, so a {unit}'s own curve cannot be told "
            f"apart from noise; {remedy}"
        )
    if columns.visit_key and len(curves) == len(curves.subjects):
        raise DataError(
            f"every subject has one visit in {columns.visit_key!r}, so variation between subjects cannot be "
            "told apart from variation between visits; leave out `visit` and `time` for single-level FPCA"
        )
    if columns.time:
        _check_times(columns, curves)
    if len(curves.subjects) < _FEW_SUBJECTS:
        return (
            f"column {columns.subject!r} has only {len(curves.subjects)} subjects; subject-level components "
            "and their intervals are rough, so report them as such, and rest conclusions on effects within "
            "subjects"
        )
    return None


def _check_times(columns: Columns, curves: Curves) -> None:
    remedy = f"leave out `time` and pass visit={columns.visit_key!r} for the multilevel model"
    if np.ptp(curves.time) == 0:
        raise DataError(
            f"every visit has the same time in {columns.time!r}, so a subject's slope cannot be told apart "
            f"from its intercept; {remedy}"
        )
    # Two visits show K0, K01 and K1 through (1, T₁ + T₂, T₁T₂), which must vary freely over the pairs.
    time = (curves.time - curves.time.mean()) / curves.time.std()
    powers = time[:, None] ** np.arange(3)
    totals = sum_by_subject(powers, curves.starts)
    m = totals.T @ totals - powers.T @ powers  # Σ T₁ᵃT₂ᵇ over ordered pairs of distinct visits
    gram = [
        [m[0, 0], 2 * m[0, 1], m[1, 1]],
        [2 * m[0, 1], 2 * (m[0, 2] + m[1, 1]), 2 * m[1, 2]],
        [m[1, 1], 2 * m[1, 2], m[2, 2]],
    ]
    if np.linalg.matrix_rank(gram, rtol=1e-10) < 3:
        raise DataError(
            f"column {columns.time!r} has too few distinct pairs of times within subjects (two visits at the "
            f"same two times for all, say), so slopes cannot be told apart from visit variation; {remedy}"
        )
