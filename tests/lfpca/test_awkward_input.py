"""Input that breaks this field's tools."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import quiet_fit, short_run, small_study

STUDY = small_study("longitudinal")
TABLE = STUDY.table


def with_cell(name, value, row=5):
    table = TABLE.astype({name: object if isinstance(value, str) else float})
    table.loc[row, name] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"subject": "subjcet"}, "no column 'subjcet'.*did you mean 'subject'"),
        (with_cell("y", np.inf), {}, "'y' is inf in row 5"),
        (with_cell("s", "late"), {}, "'s'.*'late'"),
        (with_cell("T", 1.0, row=0), {}, r"'T' changes within visit 1 of subject 1 \(.* and 1\)"),
        (TABLE.assign(y=3), {}, "'y' is 3 in every row"),
        (TABLE.assign(s=1), {}, "'s' is 1 in every row"),
        (TABLE.assign(T=2), {}, "same time in 'T'.*multilevel"),
        (
            TABLE.query("visit <= 2").assign(T=TABLE["visit"]),
            {},
            "too few distinct pairs of times.*multilevel",
        ),
        (TABLE.query("visit == 1"), {}, "every subject has one visit.*single-level"),
        (TABLE.drop_duplicates(["subject", "visit"]), {}, "every visit has one point.*leave out `visit`"),
        (TABLE.query("subject <= 2"), {}, "2 subject"),
        (TABLE.assign(y=np.nan), {}, "no usable rows.*'y' is missing"),
        (TABLE.iloc[:0], {}, "no rows"),
        (TABLE.to_numpy(), {}, "from_wide"),
        (TABLE, {"position": "y"}, "both value and position"),
        (TABLE, {"n_basis": 41}, "4 to 40, not 41"),
        (TABLE, {"method": "reml"}, "`method` must be one of"),
        (TABLE, {"pve": 95}, "`pve` must be a share"),
        (TABLE, {"domain": (1, 0)}, "low < high"),
        (TABLE, {"smoothing": {"K2": 1}}, "no smoothing called 'K2'"),
        (TABLE, {"smoothing": -1}, "0 or more"),
        (TABLE, {"time": None, "mean": "surface"}, "name a `time` column"),
        (TABLE, {"n_components": (1, 2, 3)}, "`n_components` must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(table, options, message):
    with pytest.raises(sb.DataError, match=message):
        quiet_fit(STUDY, table, **options)


def test_unusable_rows_are_dropped_and_counted_in_one_warning():
    table = TABLE.astype({"subject": "str", "visit": float})
    for row, name in enumerate(["y", "y", "s", "subject", "visit", "T"]):
        table.loc[row, name] = np.nan
    table.loc[6, "s"], table.loc[7, "subject"] = 1.5, " "
    with pytest.warns(
        sb.DataWarning, match="dropped 8 of .*2 where 'y' is missing.*1 where 's' is outside"
    ) as caught:
        fit = quiet_fit(STUDY, table, method="ols", domain=(0, 1))
    assert len(caught) == 1 and caught[0].filename.endswith("conftest.py")
    clean = quiet_fit(STUDY, TABLE.iloc[8:], method="ols", domain=(0, 1))
    assert_allclose(fit.to_dataset()["K0"], clean.to_dataset()["K0"], atol=1e-9)


def test_leading_zeros_keep_people_apart_and_text_finds_a_numbered_person():
    labels = TABLE["subject"].astype(str).replace({"8": "007"})
    fit, numbered = (
        quiet_fit(STUDY, TABLE.assign(subject=labels), method="ols"),
        quiet_fit(STUDY, method="ols"),
    )
    scores = fit.to_dataset()["subject_score"]
    assert_allclose(
        scores.sel(subject=["7", "007"]),
        numbered.to_dataset()["subject_score"].sel(subject=[7, 8]),
        atol=1e-6,
    )
    rows = TABLE.head(3)
    assert_allclose(
        numbered.predict(rows.astype({"subject": str}))["estimate"], numbered.predict(rows)["estimate"]
    )


def test_ties_one_point_visits_and_one_visit_subjects_are_all_used():
    study = sb.simulate("sim1", n_subjects=150, n_visits=2.5, n_points=3, random_seed=1)
    table = study.table.assign(s=(study.table["s"] * 6).round() / 6)
    assert table.duplicated(["subject", "visit", "s"]).any() and table.groupby("subject").size().min() == 1
    fit = quiet_fit(study, table)
    assert fit.visits.count.sum() == len(table) and len(fit.curves) == len(study.truth.curves)
    assert (fit.predict(table)["sd"] > 0).all()


def resampled(positions, noise=0.3, subject=1.0, visit=1.0):
    """Rank one at each level, with the noise-free values in the column `truth`."""
    rng, table = np.random.default_rng(1), TABLE.copy()
    table["s"] = positions(rng, len(table))
    curve = table.groupby(["subject", "visit"]).ngroup().to_numpy()
    table["truth"] = subject * rng.normal(size=41)[table["subject"]] * (1 + table["s"])
    table["truth"] += visit * rng.normal(size=curve.max() + 1)[curve] * (1.5 - table["s"]) + 2 * table["s"]
    return table.assign(y=table["truth"] + noise * rng.normal(size=len(table)))


def anywhere(rng, n):
    return rng.uniform(size=n)


CASES = {
    "rank one": (resampled(anywhere), (1, 1), 0.2),
    "three positions": (resampled(lambda rng, n: rng.choice([0, 0.5, 1], n)), (1, 1), 0.2),
    "no visit variance": (resampled(anywhere, visit=0), (1, 0), 0.1),
    "no subject variance": (resampled(anywhere, subject=0), (0, 1), 0.2),
    "only noise": (resampled(anywhere, subject=0, visit=0), (0, 0), 0.1),
    "no noise": (resampled(anywhere, noise=0), (1, 1), 1e-3),
}


@pytest.mark.parametrize("case", CASES)
def test_degenerate_studies_fit_sample_plot_and_save(case, tmp_path):
    table, ranks, error = CASES[case]
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = quiet_fit(STUDY, table, domain=(0, 1), n_basis=7)
    assert ["no noise" in str(warning.message) for warning in caught] == [True] * (case == "no noise")
    assert fit.n_components == ranks and fit.converged
    assert np.sqrt(np.mean((fit.predict(table)["estimate"] - table["truth"]) ** 2)) < error
    model = short_run(sb.ScoreModel(fit), draws=60)
    assert (
        np.sqrt(np.mean((model.predict(table, random_seed=0).mean(("chain", "draw")) - table["truth"]) ** 2))
        < error
    )
    assert model.scores("visit").shape[-1] == ranks[1] and model.scores("subject").shape[-1] == ranks[0]
    assert np.isfinite(
        model.bands(table.head(1).assign(subject=0), given=table.head(1).assign(subject=0))["upper"]
    ).all()
    for plot in (sb.plots.eigenfunctions, sb.plots.components, sb.plots.covariances, sb.plots.scree):
        plt.close(plot(model))
    model.save(tmp_path / "model.nc")
    assert sb.load(tmp_path / "model.nc").fit.n_components == ranks


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["ols", "wls"])
def test_degenerate_studies_have_moment_fits(case, method):
    table = CASES[case][0]
    with warnings.catch_warnings(action="ignore", category=sb.FitWarning):
        fit = quiet_fit(STUDY, table, method=method, n_basis=6)
    assert np.sqrt(np.mean((fit.predict(table)["estimate"] - table["truth"]) ** 2)) < 0.3


def test_bands_widen_where_there_are_no_data():
    table = resampled(lambda rng, n: rng.uniform(0, 0.6, n), visit=0)
    bands = short_run(sb.ScoreModel(quiet_fit(STUDY, table, domain=(0, 1)))).bands(
        positions=[0.3, 1.0], level="subject"
    )
    width = (bands["upper"] - bands["lower"]).mean("curve")
    assert width[1] > 2 * (2 / 1.3) * width[0]  # twice what the component's own growth would give


def test_a_negative_moment_estimate_of_the_noise_is_not_floored_in_silence():
    """Without noise the estimate is centred on zero, so some replicates fall below it."""
    replaced = 0
    for seed in range(8):
        study = sb.simulate("single", n_subjects=60, noise_variance=0, random_seed=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = quiet_fit(study, method="ols", n_basis=6, smoothing=1e-3)
        assert fit.estimate.noise > 0 and [str(warning.message) for warning in caught] == list(fit.notes)
        replaced += "noise variance was not positive" in fit.summary()
    assert replaced


def test_more_components_than_the_data_support_are_kept_with_a_warning():
    with pytest.warns(sb.FitWarning) as caught:
        fit = quiet_fit(STUDY, n_components=(3, 30))
    messages = " ".join(str(warning.message) for warning in caught)
    assert (
        fit.n_components[0] == 3
        and "kept 3 subject components as asked, though the data support only 2" in messages
    )
    assert f"30 visit components were asked for, but only {fit.n_components[1]} have any variance" in messages
    model = short_run(sb.ScoreModel(fit), draws=50)
    assert model.idata["posterior"]["subject_shape"].shape[-1] == 2  # the third eigenfunction is held fixed


def test_requests_outside_what_was_fitted():
    fit, row = quiet_fit(STUDY, method="ols", domain=(0, 1)), TABLE.head(1)
    with pytest.raises(sb.DataError, match=r"'s' is 1\.2 in row 0, outside the fitted domain \[0, 1\]"):
        fit.predict(row.assign(s=1.2))
    with pytest.raises(sb.DataError, match="outside the fitted domain"):
        fit.predict(row, given=row.assign(s=-1))
    with pytest.raises(sb.DataError, match="'T' changes within visit '1' of subject '1'"):
        fit.predict(row.assign(T=0.77))
    with pytest.raises(sb.DataError, match="is new, so it needs a 'T'"):
        fit.predict(row.drop(columns="T").assign(visit=99))
    with pytest.warns(sb.DataWarning, match="1 of the 1 rows of `given` repeat fitted rows"):
        fit.predict(row, given=row)
    with pytest.warns(sb.DataWarning, match="'T' is 2, beyond the fitted range"):
        line = fit.predict(pd.DataFrame({"s": 0.5, "T": [2, 3, 4]}), level="population")["estimate"].values
    assert line[2] - line[1] == pytest.approx(line[1] - line[0])
    assert fit.predict(row.drop(columns="T")).identical(fit.predict(row))


def test_a_few_very_long_curves():
    study = sb.simulate("sim3", n_subjects=12, n_visits=4, n_points=5000, random_seed=1)
    fit = quiet_fit(study)
    assert fit.to_dataset()["noise_variance"].item() == pytest.approx(0.85, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"mean": "zero"},
        {"mean": "linear"},
        {"mean": "curve"},
        {"n_basis": 4},
        {"smoothing": 0},
        {"time_scale": "none"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_option_carries_through_to_bands_that_cover(options, tmp_path):
    fit = quiet_fit(STUDY, TABLE.assign(T=60 * TABLE["T"]), domain=(0, 1), **options)
    short_run(sb.ScoreModel(fit), draws=60).save(tmp_path / "model.nc")
    model, truth = sb.load(tmp_path / "model.nc"), STUDY.truth.values(np.linspace(0, 1, 11))
    bands = model.bands(positions=11, random_seed=0)
    assert ((bands["lower"] < truth) & (truth < bands["upper"])).mean() > 0.9
    assert model.eigenfunction_bands()["mu"].ndim == fit.to_dataset()["mu"].ndim + 1


def test_a_model_on_fewer_components_than_the_data_support_warns():
    with pytest.warns(sb.FitWarning, match="keeps 1 of the 2 visit components"):
        sb.ScoreModel(quiet_fit(STUDY, n_components=(2, 1)))
