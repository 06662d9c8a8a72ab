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
from slfpca_bayes.report.material import Material, Question
from slfpca_bayes.report.opening import Opening
from tests.pinned import diary_fit
from tests.report import models

SAVED = Path(__file__).parents[1] / "saved"
BOUNDS = ["estimate", "lower", "upper"]
NUMBER = r"(−?[\d,]+\.?\d*)"


@cache
def opening(name):
    return Opening.of(Material(getattr(models, name)()))


def findings(name):
    return {own.title: own.text for own in opening(name).findings}


def page_of(source, tmp_path, **options):
    sb.write_report(source, tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text("utf-8")


def shown(page):
    """The text that a reader sees without opening the folded settings."""
    return html.unescape(re.sub(r"(?s)<(pre|style)\b.*?</\1>|<[^>]*>", " ", page))


def first_interval(text):
    """An estimate and the first brackets, which may stand apart. What is "lower" or "fell" is negative."""
    lower, upper = re.search(rf"\({NUMBER} to {NUMBER}\)", text).groups()
    estimate, word = re.search(rf"{NUMBER} (\(|higher|lower|times)", text).groups()
    found = [float(part.replace("−", "-").replace(",", "")) for part in (estimate, lower, upper)]
    is_negated = word == "lower" or f"fell by {estimate}" in text
    return [-found[0], -found[2], -found[1]] if is_negated else found


def assert_quotes(text, expected):
    expected = np.array(expected, dtype=float)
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
    model, found = models.trial(), findings("trial")
    text = found["pleasantness, within subjects"]
    assert "higher for each unit of pleasantness above the subject's own mean" in text
    assert_quotes(text, model.average_effects().set_index("term").loc["within(pleasantness)", BOUNDS])
    correlation = model.visit_correlation([1])
    assert "1 day apart" in found["From day to day"]
    assert_quotes(found["From day to day"], [correlation[name].item() for name in BOUNDS])
    assert "not reported as a finding" in found["post"] and "--mean curve" in found["post"]
    text = found["arm × post"]
    assert text.startswith("The change in mean latent cheerful from other days to post days was")
    assert "in the therapy arm than in the control arm" in text


def test_the_variance_opens_with_the_icc_and_the_trend_is_stated():
    model, found = models.trial(), findings("trial")
    assert found["How much subjects differ (ICC)"].startswith("The intraclass correlation (ICC) was")
    assert_quotes(found["How much subjects differ (ICC)"], model.variance_components().iloc[-1][BOUNDS])
    assert_quotes(found["Change over the study"], model.trend().loc[0, BOUNDS])
    assert_quotes(found["Each subject's own course"], model.trend().loc[1, BOUNDS])
    single = findings("binary")
    assert "Change over the study" not in single and "ICC" not in single["How much subjects differ"]


def test_the_findings_are_in_a_researchers_order_and_each_has_a_figure():
    main = [
        "Change over the study",
        "Each subject's own course",
        "How much subjects differ (ICC)",
        "The shape of the day",
    ]
    titles = list(findings("beeps"))
    assert "arm × stress" in titles[:2] and titles[-6:-2] == main
    assert [own.title for own in opening("beeps").findings if not own.sketches] in ([], ["From day to day"])
    asked = Opening.of(Material(models.beeps(), question=Question({"arm": ("therapy", "control")})))
    assert [own.title for own in asked.findings[:5]] == ["The contrast", *main]


def test_a_decline_is_said_to_be_one():
    text = findings("beeps")["Change over the study"]
    assert text.startswith("Mean mood fell over the study") and "from day 0 to 5" in text
    assert first_interval(text)[0] == pytest.approx(-0.2, abs=0.06)


def test_three_beeps_are_spoken_of_as_such():
    found = findings("beeps")
    assert "at beeps 1, 2 and 3" in opening("beeps").who.text
    assert "clearly above that at beep 3, and below that at beeps 1 and 2" in found["The shape of the day"]
    assert not re.search(r"beeps? \d\.\d", " ".join(found.values()))


def test_under_drop_every_part_is_of_those_analysed_or_says_that_it_is_not():
    """Those without an income are 5 higher, so the whole table's mean is 2.5 above that of the others."""
    table, found = models.beeps_table().dropna(), opening("beeps")
    assert "360 values of mood from 20 subjects" in found.who.text
    assert "from all 720 rows of 40 subjects" in found.who.text
    assert "240 (25%) had no value" in found.who.text and "'mood' is missing" not in str(found.cautions)
    assert first_interval(findings("beeps")["The shape of the day"])[0] == pytest.approx(
        table["mood"].mean(), abs=0.3
    )
    assert "all 720 rows of 40 subjects" in findings("beeps")["How curves differ"]
    rows = dict(displays.description(Material(models.beeps())).to_numpy())
    assert rows["Subjects"] == "20" and rows["arm = therapy, subjects (%)"] == "10 (50%)"
    assert rows["mood, mean (sd)"] == f"{table['mood'].mean():.2f} ({table['mood'].std():.2f})".replace(
        "-", "−"
    )


def test_an_interaction_has_its_simple_slopes_and_a_lag_its_caveat():
    found = findings("beeps")
    simple = found["arm × stress"].partition("\n")[2]
    control, _, therapy = simple.partition(" in the control arm")
    assert simple.startswith("The slope of mean mood on stress was") and "in the therapy arm" in therapy
    assert_allclose([first_interval(control)[0], first_interval(therapy)[0]], [0.2, 1.0], atol=0.12)
    assert found["stress"].startswith("Averaged over arm, mean mood was 0.")
    assert "As straight lines, mean mood changed each day by" in found["arm × day"]
    assert "net of the day's own curve" in next(
        text for title, text in found.items() if "previous stress" in title
    )
    assert "for each further 10,000 units of income" in " ".join(found.values())


def test_counts_on_a_clock_in_groups():
    found, methods = findings("counts"), opening("counts").methods
    assert "times as high on weekend days as on other days" in found["weekend"]
    assert first_interval(found["weekend"])[0] == pytest.approx(0.5, abs=0.08)
    shape = found["The shape of the day"]
    assert re.search(r"It peaked at (23|00):\d0 \((23:\d|00:0)0 to 00:\d0\)", shape) and "amplitude" in shape
    assert re.search(r"above that from (19|20):\d0 to 0[345]:\d0", shape) and "per unit of minutes" in shape
    shares = models.counts().variance_components().set_index(["quantity", "level"]).sort_index()
    assert (
        f"made {shares.loc[('variance_share', 'clinic'), 'estimate'].item():.0%}"
        in found["How much clinics differ"]
    )
    assert "subject level holds the differences between clinics too" in found["How curves differ"]
    assert "8 clinics, with 3 subjects each" in opening("counts").who.text
    for part in ("period 24", "log(minutes) as an offset", "Each of the 8 clinics", "Poisson"):
        assert part in methods


def test_tables_go_into_a_paper():
    model = models.beeps()
    found = sb.report_tables(model, contrast={"arm": ("therapy", "control")}, labels={"income": "a_b|c & $"})
    assert list(found) == [
        "description",
        "contrast",
        "effects",
        "simple_slopes",
        "term_tests",
        "trend",
        "variances",
    ]
    assert found["contrast"]["Where"].tolist() == ["Average", "At beep 1", "At beep 2", "At beep 3"]
    row = found["effects"].set_index("Effect").loc["a_b|c & $, per 10,000 units"]
    expected = 10_000 * model.average_effects().set_index("term").loc["income", BOUNDS]
    assert_quotes(f"{row['Estimate']} ({row['95% interval']})", expected)
    latex = found["effects"].iloc[:, :3].to_latex(caption="Effects")
    assert latex.isascii() and r"\caption{Effects}" in latex and r"\begin{tabular}{lrr}" in latex
    assert r"Effect & Estimate & 95\% interval \\" in latex and r"a\_b\textbar{}c \& \$" in latex
    lines = found["effects"].to_markdown().splitlines()[2:]
    cells = [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]
    assert [[cell.replace("\\", "") for cell in row] for row in cells] == found["effects"].to_numpy().tolist()


def test_the_data_are_described_without_a_model():
    table, fit = models.trial_table().dropna(), models.trial().fit
    rows = dict(displays.description(Material(fit)).to_numpy())
    assert rows["Rows"] == f"{len(table):,}"
    assert rows["cheerful, mean (sd)"] == f"{table['cheerful'].mean():.2f} ({table['cheerful'].std():.2f})"


def test_a_statistic_outside_its_range_is_marked():
    table = pd.DataFrame({"statistic": "mean", "where": ["a", "b", "c"], "observed": [0.5, 2.0, 3.5]})
    rows = (
        displays.agreement(Material(diary_fit()), table.assign(expected=2.1, lower=1.0, upper=3.0))
        .to_numpy()
        .tolist()
    )
    assert [row[1] for row in rows] == ["a *", "b", "c *"]
    assert rows[1] == ["mean", "b", "2.0", "2.1", "1.0 to 3.0"]


def test_noise_is_a_factor_and_a_spline_is_judged_whole():
    table, found = models.bounded().average_effects(), findings("bounded")
    row = table[table["level"] == "noise"].iloc[0]
    text = found["site, in the noise"]
    assert "times as high in the south group as in the north group" in text and first_interval(text)[1] > 1
    assert_quotes(text, np.exp(row[["estimate", "lower", "upper"]].to_numpy(float)))
    assert found["bs(stress, df=3)"].startswith("Taken as a whole") and "column 1" not in str(found)


def test_every_failed_check_and_warning_opens_the_report():
    checks, found = models.trial().checks(), opening("trial")
    failed = checks["name"][~checks["passed"]]
    assert found.verdict.startswith(f"{len(failed)} of the {len(checks)} checks failed")
    assert [re.split(r": | \(wanted", title)[0] for title, _ in found.failures] == failed.tolist()
    assert "--draws 500" in found.failures[0].text
    assert any("'pleasantness' is missing for 5 row(s)" in text for _, text in found.cautions)


def test_the_page_of_an_ordinal_trial(tmp_path):
    change = {"arm": ("therapy", "control"), "post": (1, 0)}
    page = page_of(models.trial(), tmp_path, contrast=change, window=(9, 12), labels={"cheerful": "cheer"})
    order = ["who", "trust", "found", "tables", "methods", "curves", "checks"]
    assert re.findall('<h2 id="(.*?)"', page) == [*order, "settings"]
    assert set(re.findall('href="#(.*?)"', page)) <= {*order, "settings"}
    assert page.count("<img") == len(re.findall("<figcaption>[^<]{30}", page)) >= 14
    text = shown(page)
    assert not re.search(
        r"\[T\.|\w_\w|\de-\d|\bnan\b|cheerful\b(?!'| ~)", text.partition("Results were computed")[0]
    )
    expected = sb.features(models.trial().contrast(change), window=(9, 12)).iloc[0]
    lead = text.partition("Averaged from hour 9 to 12")[2]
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
    table = table.assign(cheerful=table["cheerful"].where(table.index > 2))
    fit = sb.fit(table, value="cheerful", **models.ROLES, method="ols", n_basis=5, progressbar=False)
    text = shown(page_of(fit, tmp_path))
    assert "no check was run" in text and f"rows, 3 ({3 / len(table):.1%}) had no value" in text
    assert "unweighted penalised least squares" in text and not re.search(
        "Bayesian|posterior|Diagnostics", text
    )
    with pytest.raises(sb.DataError, match="needs a sampled ScoreModel"):
        page_of(fit, tmp_path, contrast={"arm": ("therapy", "control")})
    with pytest.raises(sb.DataError, match="no posterior yet"):
        page_of(sb.ScoreModel(fit), tmp_path)


def test_a_fit_on_the_log_scale_without_rows_speaks_of_typical_values(tmp_path):
    models.counts().fit.save(tmp_path / "fit.nc", rows=False)
    fit = sb.load(tmp_path / "fit.nc")
    text = str(Opening.of(Material(fit))) + sb.report_tables(fit)["description"].to_markdown()
    assert "fitted typical value of steps" in " ".join(text.split()) and "nan" not in text


def test_a_model_of_the_first_format_without_rows(tmp_path):
    with pytest.warns(SlfpcaWarning):
        model = sb.load(SAVED / "v1_fixed_shared_model.nc")
    text = shown(page_of(model, tmp_path))
    for part in ("saved by an earlier release", "kept no rows", "span of the kept", "integrated out exactly"):
        assert part in text
