"""Files laid out as diary apps and survey tools export them. All their contents are made up."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import slfpca_bayes as sb
from tests.data.diary import TABLE, assert_same, fit_of

HEADER = "id;list;mood;tired;evening\n"
SHORT = "".join(f"{i};main;{40 + i};{i}\n{i};missed\n{i};night;;;{i + 1}\n" for i in range(20))
FULL = "".join(f"{i};main;1;2;3\n" for i in range(200))
STAMPS = pd.Timestamp("2024-05-06") + pd.to_timedelta((60 * (24 * TABLE["T"] + TABLE["hour"])).round(), "min")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "export.csv").write_text(text, encoding="utf-8")
        return sb.read_table(tmp_path / "export.csv", **options)

    return read


def place(stamps, **options):
    return sb.from_timestamps(pd.DataFrame({"id": 1, "at": stamps}), timestamp="at", subject="id", **options)


@pytest.mark.parametrize("last", ["", "9;main;7;8;\n", "9;main;7;8"])
def test_lines_may_leave_out_their_empty_last_cells(read, last):
    lines = [line + ";" * (4 - line.count(";")) for line in (SHORT + last).splitlines()]
    pd.testing.assert_frame_equal(read(HEADER + SHORT + last), read(HEADER + "\n".join(lines)))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (SHORT + "9;main;4", 62),
        (SHORT + "Exported on Monday\n", 62),
        (SHORT.replace("missed", "main;5;5") + "9;main\n" + SHORT[:12], None),
        ("1;main;1;2\n" + FULL, 2),
        (FULL + "Source;the app\nDate;Monday\n", 202),
        (FULL.replace(";", " ").replace("3\n", "\n", 150), 2),
    ],
    ids=["cut off", "a note", "like other lines", "alone", "notes", "spaces"],
)
def test_damage_is_told_from_that_habit(read, text, line):
    header = HEADER if ";" in text else HEADER.replace(";", " ")
    if line is None:
        assert read(header + text)["mood"].isna().sum() == 21
        return
    with pytest.raises(sb.DataError, match=f"line {line} has .* cut short"):
        read(header + text, delimiter=header[2])


def test_a_few_lines_that_lack_what_all_others_have_are_named(read):
    with pytest.warns(sb.DataWarning, match="2 line.*such as line 2"):
        assert read(HEADER + "1;main;1\n" * 2 + FULL)["tired"].count() == 200


@pytest.mark.parametrize("columns", [None, ["code", "Progress"]])
@pytest.mark.parametrize("has_ids", [True, False])
def test_a_surveys_further_header_rows_are_passed_over(read, tmp_path, columns, has_ids):
    rows = [
        ["StartDate", "Progress", "code", "Q1"],
        ["Start Date", "Progress", "Your code", "Glad,\n1 to 7?"],
    ]
    rows += [[f'{{"ImportId":"QID{k}"}}' for k in range(4)]] * has_ids
    rows += [[f"2024-05-06 {9 + i}:15:00", 100, 7 + i, i % 3] for i in range(6)]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "survey.xlsx")
    text = pd.DataFrame(rows).to_csv(index=False, header=False)
    for table in (read(text, columns=columns), sb.read_table(tmp_path / "survey.xlsx", columns=columns)):
        assert list(table) == rows[0] and table["Q1"].tolist() == [0, 1, 2] * 2
        assert table["StartDate"].dt.hour.tolist() == [9, 10, 11, 12, 13, 14]


def test_other_header_rows_are_not_read_as_data(read):
    with pytest.raises(sb.DataError, match=r"line 2 has 'Person'.*second header"):
        read("id,y\nPerson,Mood\nnumber,points\n1,2\n2,3\n")


def test_a_repeated_name_is_refused_only_where_it_is_used(read):
    text = "id,Q,y,Q\n1,2,3,4\n"
    assert read(text, columns=["id", "y"]).iloc[0].to_dict() == {"id": 1, "Q (1)": 2, "y": 3, "Q (2)": 4}
    with pytest.raises(sb.DataError, match=r"2 columns named 'Q'.*'Q \(1\)'"):
        read(text, columns=["id", "q"])


@pytest.mark.parametrize("form", ['"{}"', '="{}"', "'{}'", '" {} "'])
def test_numbers_stored_with_their_quotes_are_numbers(read, form):
    cells = [form.format(cell) for cell in (29, -4.5, "", "NA")]
    table = pd.DataFrame({"id": range(4), "age": cells, "sex": '"male"'})
    found = read(table.to_csv(sep=";", index=False))
    np.testing.assert_array_equal(found["age"], [29, -4.5, np.nan, np.nan])
    assert set(found["sex"]) == {'"male"'}


@pytest.mark.parametrize("zones", [("CET", "CEST"), ("EST", "EDT"), ("GMT", "BST")])
def test_a_zones_abbreviation_leaves_the_clock_time_as_written(read, zones):
    stamps = [f"2024-03-01 12:30:00 {zones[0]}", f"2024-04-01 6:15 PM {zones[1]}"]
    assert place(stamps)["position"].tolist() == [12.5, 18.25]
    assert read("at,y\n" + ",1\n".join(stamps) + ",1\n")["at"].dt.hour.tolist() == [12, 18]


def test_the_advice_on_unix_time_gives_both_readings():
    seconds = 1714982400 + 3600 * np.array([0, 0, 4, 13, 13])
    with pytest.warns(sb.DataWarning, match="from 08:00 to 21:00.*local clock.*timezone='UTC'.*true Unix"):
        place(seconds)
    assert place(seconds, timezone="UTC")["position"].tolist() == [8, 8, 12, 21, 21]
    assert place(seconds, timezone="Europe/Paris")["position"].tolist() == [10, 10, 14, 23, 23]


def test_a_clock_without_pm_warns_wherever_it_enters(read):
    clocks = TABLE.assign(hour=STAMPS.dt.strftime("%I:%M"))
    with pytest.warns(sb.DataWarning, match="12-hour"):
        place(STAMPS.dt.strftime("%Y-%m-%d %I:%M"))
    with pytest.warns(sb.DataWarning, match="12-hour"):
        read(clocks.to_csv(index=False))
    assert "12-hour" in fit_of(clocks, method="ols").notes[0]


def test_whole_clocks_mornings_and_months_do_not(read):
    place(STAMPS.dt.strftime("%Y-%m-%d %I:%M %p"))
    place(STAMPS[TABLE["hour"] < 12.9] - pd.Timedelta(hours=2))
    assert not fit_of(TABLE.assign(hour=np.arange(1200) % 12 + 1), method="ols").notes


def test_text_for_missing_is_offered_to_na_values():
    lost = TABLE.index % 9 == 0
    table = TABLE.assign(y=TABLE["y"].astype(str).mask(lost, "<no-response>"))
    with pytest.raises(sb.DataError, match=r"row 0.*na_values=\{'y': \['<no-response>'\]\}"):
        fit_of(table)
    found = fit_of(table, method="ols", na_values={"y": ["<no-response>"]})
    assert_same(found, fit_of(TABLE[~lost], method="ols"))
    with pytest.raises(sb.DataError, match=r"na_values=\{'at': \['<not-shown>'\]\}"):
        place(["2024-05-06 10:00", "<not-shown>"])
    with pytest.raises(sb.DataError, match=r"na_values=\{'at': \[0\]\}"):
        place([1714982400, 0])
    with pytest.raises(sb.DataError, match=r"like the rest of the column$"):
        fit_of(table.replace("<no-response>", "(2.5)"))


@pytest.mark.parametrize("form", ["{}", '"{}"', "{},5"])
def test_a_covariate_with_such_text_in_most_rows_is_no_factor(form):
    stress = [form.format(k % 7) if k % 3 == 0 else "<not-shown>" for k in range(1200)]
    with pytest.raises(sb.DataError, match=r"mostly numbers.*na_values=\{'stress': \['<not-shown>'\]\}"):
        sb.ScoreModel(fit_of(TABLE.assign(stress=stress), method="ols"), "stress")


def test_statas_labelled_columns_give_their_codes(tmp_path):
    table = TABLE.assign(
        y=25.0 * pd.qcut(TABLE["y"], 3, labels=False), hour=TABLE["hour"] // 6, T=2 * TABLE["T"]
    )
    labels = {
        "y": {0: "never", 25: "rarely", 50: "often", "a": "refused"},
        "hour": {1: "morning", 2: "afternoon", 3: "evening"},
        "T": {2 * k: f"wave {k}" for k in range(8)},
    }
    written = table.astype({"y": object})
    written.loc[7, "y"] = "a"
    path = tmp_path / "diary.dta"
    pyreadstat.write_dta(written, str(path), variable_value_labels=labels, missing_user_values={"y": ["a"]})
    assert_same(fit_of(path, method="ols"), fit_of(table.drop(7), method="ols"))
