"""Whether binary or ordinal answers can show the effects that a model asks for.

An *event* is any answer but the commonest.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.model.structure import Structure

EVENTS_PER_COEFFICIENT = 10  # the usual rule for a binary regression (Peduzzi et al. 1996)
_INFEASIBLE = 2  # a status of `linprog`


def count_events(answers: Floats) -> int:
    return len(answers) - int(np.unique_counts(answers).counts.max())


def separates(columns: Floats, category: Ints) -> bool:
    """Whether some sum of the ``columns`` orders the categories, ties allowed, so no effect is too large.

    Each row asks that the sum be above the threshold below it, and below the one above. By Stiemke's lemma no
    sum does so exactly when positive weights make these demands cancel.
    """
    standard = (columns - columns.mean(0)) / columns.std(0)
    thresholds = np.eye(category.max())
    above, below = category > 0, category < category.max()
    demands = np.block(
        [
            [standard[above], -thresholds[category[above] - 1]],
            [-standard[below], thresholds[category[below]]],
        ]
    )
    demands = np.unique(demands, axis=0)
    found = optimize.linprog(
        np.zeros(len(demands)),
        A_eq=demands.T,
        b_eq=np.zeros(demands.shape[1]),
        bounds=(1, None),
        options={"presolve": False},  # which takes far longer than solving
    )
    return found.status == _INFEASIBLE


def _separating_terms(columns: Floats, terms: list[str], category: Ints) -> Iterator[str]:
    """Each term that separates the categories, with the help of the harmless terms before it."""
    if not terms or not separates(columns, category):
        return
    harmless: list[str] = []
    for term in dict.fromkeys(terms):
        if separates(columns[:, np.isin(terms, [*harmless, term])], category):
            yield term
        else:
            harmless.append(term)


def event_warnings(structure: Structure) -> Iterator[str]:
    design, rows = structure.design, structure.observed.rows
    name = structure.fit.schema.columns.value
    written = [*map(design.column, design.curves), *design.regressors.columns["row"]]
    events = count_events(rows.value)
    if events < EVENTS_PER_COEFFICIENT * max(len(written), 1):
        purpose = f"{len(written):,} effect(s)" if written else "a mean curve"
        yield (
            f"only {events:,} of {len(rows):,} answers in {name!r} differ from the commonest, which is too "
            f"few events for {purpose} (each needs about {EVENTS_PER_COEFFICIENT}); the results lean on the "
            f"priors, so {'use fewer terms, or ' * (len(written) > 1)}see how they change with other `priors`"
        )
    columns = np.hstack([structure.visits.design[rows.curve, design.first_curve :], rows.covariates])
    category = np.unique_inverse(rows.value).inverse_indices
    for term in _separating_terms(columns, [column.term for column in written], category):
        yield (
            f"term {term!r} separates the answers in {name!r}, as when one of its groups always gives the "
            "same answer; the data then bound its effect on one side only, and its size comes from the "
            "prior, so merge such groups, leave the term out, or report a `contrast` of the answers instead"
        )
