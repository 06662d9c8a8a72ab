"""From a diary's draws and the user's choices to an outcome model's structure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import serial_blas
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.priors import checked_priors
from slfpca_bayes.outcomes.regression.families import FAMILIES
from slfpca_bayes.outcomes.regression.formula import OutcomeFormula, read_formula, refuse_misplaced
from slfpca_bayes.outcomes.regression.groups import groupings_of
from slfpca_bayes.outcomes.regression.parameters import parameters
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure, subjects_of
from slfpca_bayes.outcomes.regression.table import Records, outcome_records
from slfpca_bayes.outcomes.traits.evidence import curve_shapes, gather
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.tables.frames import Table


def _of_groupings(fit: Fitted, formula: OutcomeFormula, records: Records) -> list[str]:
    subject = fit.schema.columns.subject
    kept = {own.name for own in groupings_of(records, list(formula.groupings), subjects_of(records))}
    return [
        f"the groups of {name!r} are those of the subjects, the records or an earlier grouping under another "
        f"name, which differ already; leave out (1 | {name}), or name the column that several subjects share"
        for name, columns in formula.groupings.items()
        if name not in kept and subject not in columns
    ]


@serial_blas()
def build_structure(
    diary: Draws, text: str, data: Table | None, family: str, missing: str, priors: Mapping[str, Any] | None
) -> OutcomeStructure:
    check_choice("family", family, tuple(FAMILIES))
    check_choice("missing", missing, ("raise", "drop"))
    fit, formula = diary.structure.fit, read_formula(diary.structure, text)
    if (family == "survival") != (len(formula.outcome) == 2):
        raise DataError(
            "family='survival' and a formula like 'Surv(years, died) ~ level()' go together; give both"
        )
    records, left_out, notes = outcome_records(fit, formula, data, missing, family == "ordinal")
    refuse_misplaced(formula, records.level)
    notes += FAMILIES[family](records, formula.outcome).notes()  # refuses bad values before the long work
    notes += _of_groupings(fit, formula, records)

    shapes = np.zeros((0, fit.visits.size))
    if "curve()" in formula.traits:
        shapes = curve_shapes(diary, records.level == "visit")
    evidence = gather(diary, formula.distinct_traits, records.level, shapes, None)
    structure = OutcomeStructure(
        diary, formula, family, records, shapes, evidence, {}, left_out, tuple(notes)
    )
    own = checked_priors({name: own.prior for name, own in parameters(structure).items()}, priors)
    for note in notes:
        warn(note)
    return replace(structure, own_priors=own)
