"""`predict`: bands or alert probabilities from a saved model and new observations."""

from pathlib import Path

import numpy as np
import pandas as pd

from slfpca_bayes.cli import intake
from slfpca_bayes.cli.flags import Forecast, Reading
from slfpca_bayes.data.request import locate
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.report.tables import beside, write_csv
from slfpca_bayes.tables.frames import column


def write_forecast(
    saved: Path, file: Path, anchors: Path | None, reading: Reading, forecast: Forecast, target: Path
) -> None:
    """Forecast each visit in ``file`` from all its rows. A row without a value only asks for its curve."""
    options = forecast.options()
    model = intake.sampled_model(saved)
    schema, columns = model.fit.schema, model.fit.schema.columns
    table = intake.read_later(model, file, anchors, reading)
    values = column(table, columns.value, "value; leave it empty to ask for a curve without data")
    given = table if values.notna().any() else table.head(0)  # a lag is missing after a row with no value
    # Every row takes part in the request, since any of them may carry its visit's covariates.
    asked = locate(model.fit.matcher, table, None, "visit").asked
    first = np.sort(np.unique(asked, return_index=True)[1])
    curves = table.groupby(asked, sort=False).first().reset_index(drop=True)
    curves.attrs = table.attrs
    names = [name for name in dict.fromkeys([*columns.labels, columns.time]) if name in table]
    keys = table.iloc[first][names].reset_index(drop=True)
    if not forecast.is_alert:
        bands = model.bands(curves, given=given, **options)
        result = beside(
            keys, {columns.position: bands["position"].values}, {name: bands[name].values for name in BOUNDS}
        )
    else:
        chance = model.probability(curves, given=given, **options)
        result = pd.concat([keys, pd.Series(chance.values, name="probability")], axis=1)
    write_csv(result, target, schema.simulated)
    print(f"Forecast {len(keys):,} curves.")
