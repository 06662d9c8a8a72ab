import datetime as dt
import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from slfpca_bayes.errors import DataError, DataWarning
from slfpca_bayes.tables.files import read_table
from tests.data.diary import TABLE, fit_of

CLEAN = "id,hour,y,town\n007,0.5,1234.5,Zürich\n7,13.5,-2.0,Málaga\n7,14.0,,Málaga\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7", "7"],
        "hour": [0.5, 13.5, 14],
        "y": [1234.5, -2, np.nan],
        "town": ["Zürich", "Málaga", "Málaga"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "decimal comma": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Study 4, wave 2, final\n\n" + EUROPEAN,
    "details": "Exported,2024-01-31,,\nBy,Ann,,\n,,,\n" + CLEAN,
    "comments": "# one, two, three, four, five\n# 2024\n" + CLEAN,
    "groups": "Who,What,,\n" + CLEAN,
    "blanks": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "blank columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "trailing delimiter": CLEAN.replace("h\n", "h,\n").replace("a\n", "a,\n"),
    "padding": CLEAN.replace(",", "\xa0, ").replace("-", "−").replace("Zürich", '"Zu\u0308rich"'),
    "clock": CLEAN.replace("0.5", "0:30").replace("13.5", "1:30 PM").replace("14.0", "14:00"),
    "missing": CLEAN.replace(",,", ",#N/A,").rstrip(),
}


@pytest.mark.parametrize("columns", [None, ["ID", "y "]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form, columns):
    pd.testing.assert_frame_equal(read(FORMS[form], columns=columns), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("a,b\n", "no rows"),
        (bytes(range(256)) * 4, "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "line 4.*truncated"),
        (b"PK\x03\x04 cut", "truncated"),
        (b"PAR1\x15 cut", "truncated"),
        (CLEAN + "8,1", "line 5 has 2 cell"),
        (CLEAN + "8,1,5,2,Rome\n", "line 5 has 5 cell"),
        (CLEAN + "8,1,5,2,\n", "line 5 has 5 cell"),
        (CLEAN + "Total,28,1232.5,\n", "line 5 starts with 'Total'"),
        (CLEAN + "#8,1,2,Rome\n", "line 5 starts with '#'"),
        (CLEAN + '8,1,2,"Rome\n', "line 5 opens a quote"),
        (CLEAN + '8,1,2,"\n9,1,2,"\n', "line 5 opens a quote"),
        (CLEAN.replace("hour", "y"), "2 columns named 'y'"),
        (CLEAN.replace("town\n", "town\n,h,mg,\n"), "line 2.*units"),
        (CLEAN.partition("\n")[2], "line 1 holds data"),
        ("a,b\n1,Москва\n".encode("cp1251"), "line 2.*--encoding"),
        (CLEAN.encode() + "8,1,2,Liège\n".encode("cp1252"), "line 5 is not UTF-8"),
        ('a,b\n\n1,"1,234"\n', "'b' has '1,234' in line 3.*--decimal"),
        ("a;b\n1;1.234\n", "--decimal"),
        ("a,b\n1,03/04/2023\n", "line 2.*dayfirst=True.*--no-dayfirst"),
    ],
)
def test_refusals_name_the_place_and_the_remedy(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_missing_file(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(DataError, match="cannot open"):
            read_table(path)


def test_options(read):
    assert read("a,b\n1,Москва\n".encode("cp1251"), encoding="cp1251")["b"][0] == "Москва"
    assert read("a~b\n1~1,234\n", delimiter="~", decimal=",")["b"][0] == 1.234
    assert read("a,b\n1,03/04/2023\n", dayfirst=True)["b"][0].month == 4


def test_one_column_settles_another(read):
    assert read("a;b\n0,5;1,234\n")["b"][0] == 1.234
    assert read('a,b\n0.5,"1,234"\n')["b"][0] == 1234
    assert read("a,b\n13/04/2023,03/04/2023\n")["b"][0].month == 4


def test_ambiguity_in_an_unused_column_is_only_noted(read):
    frame = read("a,b\n1,03/04/2023\n", columns=["A", "unknown"])
    assert frame["b"][0] == "03/04/2023"
    assert "--dayfirst" in frame.attrs["ambiguous"]["b"]


def test_labels(read):
    frame = read("Id,t,T\n1.1,1.0,1.0\n1.10,2.0,2.0\n", labels=["id ", "t"])
    assert frame.to_dict("list") == {"Id": ["1.1", "1.10"], "t": ["1.0", "2.0"], "T": [1, 2]}


def test_headers_of_other_programs(read):
    assert list(read("Title\nid,0.5,1,1.5\np1,3,2,4\n")) == ["id", "0.5", "1", "1.5"]
    assert list(read('"","a","b"\n"1",5,6\n')) == ["column_1", "a", "b"]
    assert read('"a" "b"\n"1" 5 6\n"2" 7 8\n')["b"].tolist() == [6, 8]
    assert list(read("# a,b\n1,2\n", columns=["a", "b"])) == ["a", "b"]


def test_a_quoted_line_break_stays_in_its_cell(read):
    assert read('a,b,c\n1,"x\ny",2\n3,z,4\n')["b"].tolist() == ["x\ny", "z"]


def test_oddities_warn(read):
    with pytest.warns(DataWarning, match="comment line.*line 3"):
        assert read("a,b\n1,2\n# moved\n3,4\n")["a"].tolist() == [1, 3]
    with pytest.warns(DataWarning, match="column 3 has no name"):
        read("a,b,\n1,2,\n3,4,5\n")
    with pytest.warns(DataWarning, match="read as the header"):
        read("1,2,3\n5,4,6\n")
    with pytest.warns(DataWarning, match="serial"):
        read("date,b\n44989,2\n")


def test_workbook(tmp_path):
    rows = [
        ["Title"],
        [],
        [None, "id", "hour", "y", "town"],
        [None, "007", dt.time(0, 30), "1234,5", "Zürich"],
        [None, 7, "13:30", -2, " Málaga"],
        [None, None, dt.time(14), "#N/A", "Málaga"],
    ]
    path = tmp_path / "data.xlsx"
    book = workbook(path, Notes=[["Read me"]], Data=rows)
    book["Data"].merge_cells("B5:B6")
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path, labels=["id"]), EXPECTED)


def test_several_sheets_of_data_need_a_choice(tmp_path):
    path = tmp_path / "data.xlsx"
    workbook(
        path, One=[["a", "b"], [1, 2]], Two=[["a", "b"], [3, dt.date(2020, 1, 2)]], Other=[["c", "d"], [5, 6]]
    )
    with pytest.raises(DataError, match=r"\['One', 'Two'\].*--sheet"):
        read_table(path, columns=["a", "b"])
    with pytest.raises(DataError, match="no sheet 'Three'"):
        read_table(path, sheet="Three")
    assert (
        read_table(path, sheet="two")["b"][0]
        == read_table(path, sheet=1)["b"][0]
        == pd.Timestamp("2020-01-02")
    )
    assert read_table(path, columns=["c", "d"])["c"][0] == 5


def test_parquet(tmp_path):
    EXPECTED.set_index("id").to_parquet(tmp_path / "data.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "data.parquet"), EXPECTED)


@pytest.mark.parametrize(("suffix", "writer"), [("sav", "sav"), ("dta", "dta"), ("xpt", "xport")])
def test_stats_files(tmp_path, read, suffix, writer):
    path = tmp_path / f"whole.{suffix}"
    getattr(pyreadstat, f"write_{writer}")(EXPECTED, str(path))
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)
    with pytest.raises(DataError, match="truncated"):
        read(path.read_bytes()[:-30], f"cut.{suffix}")


def test_value_labels(tmp_path):
    path = tmp_path / "data.sav"
    frame = pd.DataFrame({"id": [1.0, 2.0], "arm": [2.0, 1.0], "y": [5.0, 99.0]})
    pyreadstat.write_sav(
        frame, str(path), variable_value_labels={"arm": {1: "placebo", 2: "drug"}, "y": {99: "refused"}}
    )
    with pytest.warns(DataWarning, match="99 is labelled 'refused'"):
        frame = read_table(path, labels=["id"])
    assert frame["id"].dtype == "int64"
    assert frame["arm"].tolist() == ["drug", "placebo"]
    assert frame["arm"].cat.categories.tolist() == ["placebo", "drug"]


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"slfpca-bayes\[stats-files\]"):
        read("x", "data.dta")


def test_what_reading_finds_stays_in_the_fits_notes(tmp_path):
    lines = TABLE.to_csv(index=False).splitlines()
    (tmp_path / "diary.csv").write_text("\n".join([*lines[:5], "# moved house", *lines[5:]]))
    assert fit_of(tmp_path / "diary.csv").notes == (
        "skipped 1 comment line(s) among the data, the first at line 6",
    )
