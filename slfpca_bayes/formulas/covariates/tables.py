"""A model's covariates as keyed tables, from which another model can be built on a fit that has no table."""

import pandas as pd

from slfpca_bayes.formulas.covariates.variables import Variables, user_positions


def _of_units(variables: Variables, name: str, by_visit: bool) -> pd.DataFrame:
    """The values of ``name`` that were given by visit, or those that were given by subject."""
    columns = variables.data.matcher.schema.columns
    own = {key: x for key, x in variables.units.values[name].items() if (key[1] is not None) == by_visit}
    table = pd.DataFrame(list(own), columns=[columns.subject, columns.visit_key]).iloc[:, : 1 + by_visit]
    if name not in table:
        table[name] = list(own.values())
        if name in variables.categories:
            declared = [*variables.categories[name], *sorted(map(str, own.values()))]
            table[name] = pd.Categorical(table[name], list(dict.fromkeys(declared)))
    return table


def covariate_tables(variables: Variables) -> list[pd.DataFrame]:
    """One table for each covariate of subjects or visits, and one for all those of the rows."""
    data = variables.data
    schema = data.matcher.schema
    tables = [
        _of_units(variables, name, by_visit) for name in variables.units.values for by_visit in (False, True)
    ]
    names = [name for name in (*variables.rows, *variables.of_position) if name != schema.columns.position]
    if names and data.rows is not None:
        cases = variables.fitted("row")
        table = data.matcher.curves.table(schema).iloc[data.rows.curve].reset_index(drop=True)
        table[schema.columns.position] = user_positions(schema, data.rows.position)
        for name in names:
            table[name] = cases[name]
            if labels := variables.categories.get(name):
                table[name] = pd.Categorical.from_codes(cases[name].astype(int), labels)
        tables.append(table)
    return [table for table in tables if len(table)]
