"""Wrote the files of format 2, and their figures, from simulated data. Once released, they stay."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.pinned import EVERY_TERM, diary, fit_of, quietly, with_both_processes

TABLE = diary(people=14)


def models():
    gaps = TABLE.assign(stress=TABLE["stress"].mask(TABLE.index % 30 == 0))
    labels = pd.cut(TABLE["y"], [-np.inf, 30, 40, 50, 500, 600], labels=[*"abcde"])
    bounded = TABLE.assign(y=TABLE["y"].round().clip(25, 55))
    yield "every_term", with_both_processes(sb.ScoreModel(fit_of(gaps), **EVERY_TERM, missing="drop"))
    fit = fit_of(TABLE.assign(y=labels), time=None, serial=True)
    yield "ordinal", sb.ScoreModel(fit, subject_formula="arm", visit_formula="weekend", family="ordinal")
    fit = fit_of(bounded, time=None, visit=None)
    yield "bounded_student", sb.ScoreModel(fit, "arm + coffee", family="student", bounds=(25, 55))


def figures(model):
    """None of these depends on random numbers."""
    found = {
        "average_effects": model.average_effects()[["estimate", "sd", "slope_sd"]].fillna(0),
        "contrast": model.contrast({"arm": ("therapy", "control")}, positions=3, scale="latent")[0],
        "mean_curve": model.mean_curve(positions=3)[0],
        "log_likelihood": model.compute_log_likelihood("subject")["log_likelihood"]["value"].mean("draw"),
        "fit": model.fit.predict(TABLE.head(3)).to_dataarray(),
    }
    return {name: np.array(values, dtype=float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    folder, results = Path(__file__).parent, {}
    for name, model in quietly(dict, models()).items():
        short_run(model, draws=4, chains=1).save(folder / f"v2_{name}.nc")
        results[name] = figures(model)
    (folder / "v2_results.json").write_text(json.dumps(results) + "\n")
