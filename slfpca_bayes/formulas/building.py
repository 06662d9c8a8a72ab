"""From formulas and tables to design columns: the way into this package."""

from collections.abc import Sequence
from dataclasses import replace

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas import warnings
from slfpca_bayes.formulas.covariates.missing import drop_missing, refuse_missing
from slfpca_bayes.formulas.groups.groupings import with_groupings
from slfpca_bayes.formulas.groups.reading import read_random
from slfpca_bayes.formulas.independence import independent
from slfpca_bayes.formulas.lagging import read_lags
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.placing import place_terms
from slfpca_bayes.formulas.reading import read_variables
from slfpca_bayes.formulas.records import FittedData, Kept
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.formulas.slopes import with_slopes
from slfpca_bayes.tables.frames import Table


def build_regressors(
    data: FittedData, formulas: Formulas, tables: Table | Sequence[Table] | None = None
) -> tuple[Regressors, Kept | None]:
    """The columns of ``data``, or of `Kept.restrict` of it where something was dropped."""
    formulas.check_left(data.matcher.schema.columns.value)
    variables, notes = read_variables(data, formulas.checked, tables)
    variables, of_lags = read_lags(variables, data, formulas, tables)
    random = read_random(data, formulas, tables, variables)
    kept = None
    if formulas.missing == "drop":
        variables, kept = drop_missing(variables, random.unlabelled)
    else:
        refuse_missing(variables)
        random.refuse_missing()
    try:
        regressors, of_columns = independent(place_terms(variables, formulas))
    except DataError as error:
        if kept is None:
            raise
        raise DataError(f"{error}. That is of what remains: {kept.message}") from None
    regressors, personal, of_groups = with_groupings(regressors, random)
    notes += [
        *of_lags,
        *of_columns,
        *of_groups,
        *warnings.of_terms(regressors),
        *warnings.of_trend(regressors),
    ]
    return replace(with_slopes(regressors, formulas.slopes, personal), notes=tuple(notes)), kept
