"""`predict`: bands or alert probabilities from a saved model and new observations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.cli import intake
from slfpca_bayes.cli.flags import Reading
from slfpca_bayes.data.request import locate
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.report.tables import beside, write_csv
from slfpca_bayes.tables.frames import column


def forecast(
    saved: Path,
    file: Path,
    anchors: Path | None,
    target: Path,
    reading: Reading,
    alert: Mapping[str, Any] | None,
    options: Mapping[str, Any],
) -> None:
    """Forecast each visit in ``file`` from all its rows. A row without a value only asks for its curve."""
    model = intake.sampled_model(saved)
    schema, columns = model.fit.schema, model.fit.schema.columns
    table = intake.read_later(model, file, anchors, reading)
    given = table[
        column(table, columns.value, "value; leave it empty to ask for a curve without data").notna()
    ]
    # Every row takes part in the request, since any of them may carry its visit's covariates.
    asked = locate(model.fit.matcher, table, None, "visit").asked
    first = np.sort(np.unique(asked, return_index=True)[1])
    curves = table.groupby(asked, sort=False).first().reset_index(drop=True)
    curves.attrs = table.attrs
    keys = table.iloc[first][[name for name in columns.names[2:] if name in table]].reset_index(drop=True)
    if alert is None:
        bands = model.bands(curves, given=given, **options)
        result = beside(
            keys, {columns.position: bands["position"].values}, {name: bands[name].values for name in BOUNDS}
        )
    else:
        chance = model.probability(curves, given=given, **alert, **options)
        result = pd.concat([keys, pd.Series(chance.values, name="probability")], axis=1)
    write_csv(result, target, schema.simulated)
    print(f"Wrote {len(keys):,} curves' {target.stem} to {target}.")
