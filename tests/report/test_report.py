"""The report on models of every kind: what it says must be true of the one that was fitted."""

import html
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.report import displays, tables
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.opening import Opening
from tests.pinned import diary_fit
from tests.report import models

SAVED = Path(__file__).parents[1] / "saved"
NUMBER = r"(−?[\d,]+\.?\d*)"


@cache
def opening(name):
    return Opening.of(Material(getattr(models, name)()))


def page_of(source, tmp_path, **options):
    sb.write_report(source, tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text("utf-8")


def shown(page):
    """The text that a reader sees without opening the folded settings."""
    return html.unescape(re.sub(r"(?s)<(pre|style)>.*?</\1>|<[^>]*>", " ", page))


def first_interval(text):
    found = re.search(rf"{NUMBER} \({NUMBER} to {NUMBER}\)", text)
    return [float(part.replace("−", "-").replace(",", "")) for part in found.groups()]


def assert_quotes(text, expected):
    assert_allclose(first_interval(text), expected, atol=0.06 * (expected[2] - expected[1]))


@pytest.mark.parametrize(
    ("name", "true", "false"),
    [
        (
            "trial",
            [
                *("5 rows where 'pleasantness' is missing", "cumulative probit", "expectation propagation"),
                *("Ornstein–Uhlenbeck process in day", "own slopes for post and within(pleasantness)"),
                *("partially pooled noise sd", "arm * post + within(pleasantness) + age", "2 chains of 40"),
            ],
            ["exactly", "independent.", "as known", "censored"],
        ),
        (
            "binary",
            ["single-level", "probit likelihood for the answer <u>yes", "expectation propagation"],
            ["deviation", "noise sd", "slopes", "cumulative"],
        ),
        (
            "bounded",
            [
                *("Student t", "censored at 3", "expectation propagation", "a noise sd that subjects share"),
                *(
                    "log noise sd depended on site",
                    "days were taken as independent",
                    "eigenfunctions as known",
                ),
            ],
            ["own slopes", "Ornstein", "partially pooled", "leaving out"],
        ),
    ],
)
def test_the_methods_are_those_of_the_model(name, true, false):
    text = opening(name).methods
    assert [
        part for part in [*true, f"slfpca-bayes {sb.__version__}", "Pai et al."] if part not in text
    ] == []
    assert [part for part in false if part in text] == []


def test_findings_quote_the_results():
    model, found = models.trial(), dict(opening("trial").findings)
    bounds = ["estimate", "lower", "upper"]
    text = found["pleasantness, within subjects"]
    assert "each unit of pleasantness above the subject's own mean is associated with" in text
    assert_quotes(
        text, model.average_effects().set_index("term").loc["within(pleasantness)", bounds].tolist()
    )
    assert_quotes(found["Along hour"], sb.features(model.mean_curve()).loc[0, bounds].tolist())
    correlation = model.visit_correlation([1])
    assert "1 day apart" in found["From day to day"]
    assert_quotes(found["From day to day"], [correlation[name].item() for name in bounds])
    assert "not reported as a finding" in found["post"] and "(--mean curve)" in found["post"]
    assert "arm = therapy rather than control (where post = 0)" in " ".join(found.values())


def test_the_variance_opens_with_the_icc_and_the_trend_is_stated():
    model, found = models.trial(), dict(opening("trial").findings)
    bounds = ["estimate", "lower", "upper"]
    assert found["Variation"].startswith("The intraclass correlation (ICC) is")
    assert_quotes(found["Variation"], model.variance_components().iloc[-1][bounds].tolist())
    slope, _, spread = found["Over time"].partition("for each day")
    assert_quotes(slope, model.trend().loc[0, bounds].tolist())
    assert_quotes(spread, model.trend().loc[1, bounds].tolist())
    single = dict(opening("binary").findings)
    assert "Over time" not in single and "ICC" not in single["Variation"]


def test_the_data_are_described_without_a_model():
    table, fit = models.trial_table().dropna(), models.trial().fit
    lines = dict(displays.description(Material(fit)).rows)
    assert lines["rows"] == f"count {len(table):,}"
    assert lines["cheerful"].startswith(f"mean {table['cheerful'].mean():.2f}; sd")


def test_a_statistic_outside_its_range_is_marked():
    table = pd.DataFrame({"statistic": "mean", "where": ["a", "b", "c"], "observed": [0.5, 2.0, 3.5]})
    rows = displays.agreement(Material(diary_fit()), table.assign(expected=2.1, lower=1.0, upper=3.0)).rows
    assert [row[1] for row in rows] == ["a *", "b", "c *"]
    assert rows[1] == ["mean", "b", "2.0", "2.1", "1.0 to 3.0"]


def test_noise_is_a_factor_and_a_spline_is_judged_whole():
    table, found = models.bounded().average_effects(), dict(opening("bounded").findings)
    row = table[table["level"] == "noise"].iloc[0]
    text = found["site = south, in the noise"]
    assert "is associated with a factor of" in text and first_interval(text)[1] > 1
    assert_quotes(text, np.exp(row[["estimate", "lower", "upper"]].to_numpy(float)))
    assert found["bs(stress, df=3)"].startswith("Taken as a whole") and "column 1" not in str(found)


def test_every_failed_check_and_warning_opens_the_report():
    checks, found = models.trial().checks(), opening("trial")
    failed = checks["name"][~checks["passed"]]
    assert found.verdict.startswith(f"{len(failed)} of the {len(checks)} checks failed")
    assert [re.split(r": | \(wanted", title)[0] for title, _ in found.failures] == failed.tolist()
    assert "draws=500 (--draws 500)" in found.failures[0].text
    assert any("'pleasantness' is missing for 5 row(s)" in text for _, text in found.cautions)


def test_the_page_of_an_ordinal_trial(tmp_path):
    change = {"arm": ("therapy", "control"), "post": (1, 0)}
    page = page_of(models.trial(), tmp_path, contrast=change, window=(9, 12), labels={"cheerful": "cheer"})
    order = ["trust", "found", "methods", "contrast", "effects", "mean", "components", "curves", "checks"]
    assert re.findall('<h2 id="(.*?)"', page) == [*order, "settings"]
    assert set(re.findall('href="#(.*?)"', page)) <= {*order, "settings"}
    assert page.count("<img") == len(re.findall("<figcaption>[^<]{60}", page)) >= 14
    text = shown(page)
    assert not re.search(
        r"\[T\.|\w_\w|\de-\d|\bnan\b|cheerful\b(?!')", text.partition("Data and settings\n")[0]
    )
    expected = sb.features(models.trial().contrast(change), window=(9, 12)).iloc[0]
    lead = text.partition("over hour from 9 to 12")[2]
    assert_quotes(lead, expected[["estimate", "lower", "upper"]].tolist())
    assert "Priors\n" not in text and "Priors\n" in page


def test_users_text_stays_text_and_the_page_loads_nothing(tmp_path):
    page = page_of(models.binary(), tmp_path, warnings=["<script>alert(1)</script>"])
    assert not re.search("<(b|i|u|script)>", page)
    assert "the chance of <b>y</b> = <u>yes" in shown(page) and "<i>a{0}" in shown(page)
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="([^"]*)', page))
    for name, table in tables.all_tables(Material(models.binary())).items():
        tables.write_csv(table, tmp_path / f"{name}.csv")
    assert {"'=A1", "<script>", "'@4"} <= set(pd.read_csv(tmp_path / "subject_scores.csv")["id"])
    assert pd.read_csv(tmp_path / "term_tests.csv")["term"][0] == "'=group"


def test_a_fit_alone_claims_no_check_and_gives_its_notes(tmp_path):
    table = models.trial_table()
    with pytest.warns(SlfpcaWarning):
        fit = sb.fit(
            table.assign(cheerful=table["cheerful"].where(table.index > 2)),
            value="cheerful",
            **models.ROLES,
            method="ols",
            n_basis=5,
            progressbar=False,
        )
    text = shown(page_of(fit, tmp_path))
    assert "no check was run" in text and "3 where 'cheerful' is missing" in text
    assert "unweighted penalised least squares" in text and not re.search(
        "Bayesian|posterior|Diagnostics", text
    )
    with pytest.raises(sb.DataError, match="needs a sampled ScoreModel"):
        page_of(fit, tmp_path, contrast={"arm": ("therapy", "control")})
    with pytest.raises(sb.DataError, match="no posterior yet"):
        page_of(sb.ScoreModel(fit), tmp_path)


def test_a_model_of_the_first_format_without_rows(tmp_path):
    with pytest.warns(SlfpcaWarning):
        model = sb.load(SAVED / "v1_fixed_shared_model.nc")
    text = shown(page_of(model, tmp_path))
    for part in ("saved by an earlier release", "kept no rows", "span of the kept", "integrated out exactly"):
        assert part in text
