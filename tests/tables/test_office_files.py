"""ODS, .xls and SPSS files, written here by other libraries and read back."""

import datetime as dt

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import slfpca_bayes as sb
from tests.data.diary import TABLE, assert_same, fit_of

HOURS = [8.5, 25.5, 49.25, -1.5, 0.0, 24.0]


def write_ods(path, sheets, merges=()):
    """``merges`` has (row, column, height), on the last sheet."""
    opendocument, table, text = (
        pytest.importorskip(f"odf.{name}") for name in ("opendocument", "table", "text")
    )

    def cell(value, **attributes):
        if isinstance(value, dt.timedelta):
            minutes = round(value.total_seconds() / 60)
            written = "{}PT{:02}H{:02}M00S".format("-" * (minutes < 0), *divmod(abs(minutes), 60))
            return table.TableCell(valuetype="time", timevalue=written, **attributes)
        if isinstance(value, dt.date):
            return table.TableCell(valuetype="date", datevalue=value.isoformat(), **attributes)
        if not isinstance(value, str):
            return table.TableCell(valuetype="float", value=value, **attributes)
        made = table.TableCell(valuetype="string", **attributes)
        made.addElement(text.P(text=value))
        return made

    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        heights = {(r, c): height for r, c, height in merges} if name == list(sheets)[-1] else {}
        covered = {(r + k, c) for (r, c), height in heights.items() for k in range(1, height)}
        sheet = table.Table(name=name)
        # Two blank rows and columns come first, written once with a count as LibreOffice writes them.
        sheet.addElement(blank := table.TableRow(numberrowsrepeated=2))
        blank.addElement(table.TableCell())
        for r, values in enumerate(rows):
            sheet.addElement(row := table.TableRow())
            row.addElement(table.TableCell(numbercolumnsrepeated=2))
            for c, value in enumerate(values):
                spans = {"numberrowsspanned": heights[r, c]} if (r, c) in heights else {}
                row.addElement(table.CoveredTableCell() if (r, c) in covered else cell(value, **spans))
        book.spreadsheet.addElement(sheet)
    book.save(str(path))


def write_xls(path, sheets, merges=()):
    xlwt = pytest.importorskip("xlwt")
    book, duration, date = xlwt.Workbook(), *(xlwt.easyxf(num_format_str=f) for f in ("[h]:mm", "yyyy-mm-dd"))
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        for r, values in enumerate(rows):
            for c, value in enumerate(values):
                if isinstance(value, dt.timedelta):
                    sheet.write(r, c, value / dt.timedelta(days=1), duration)
                else:
                    sheet.write(r, c, value, *[date] * isinstance(value, dt.date))
    for r, c, height in merges:
        sheet.write_merge(r, r + height - 1, c, c, rows[r][c])
    book.save(str(path))


WRITERS = {"ods": write_ods, "xls": write_xls}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_workbook_with_merged_ids_and_days_gives_the_frames_fit(suffix, tmp_path):
    rows = [list(TABLE), *TABLE.astype(object).to_numpy().tolist()]
    merges = [(r, 0, 40) for r in range(1, 1200, 40)] + [(r, 1, 5) for r in range(1, 1200, 5)]
    WRITERS[suffix](path := tmp_path / f"diary.{suffix}", {"Notes": [["Read me"]], "Data": rows}, merges)
    pd.testing.assert_frame_equal(sb.read_table(path), TABLE, check_dtype=False)
    assert_same(fit_of(path), fit_of(TABLE))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_workbooks_durations_dates_and_text(suffix, tmp_path):
    rows = [["007", dt.timedelta(hours=h), dt.date(2024, 3, 1 + k), "Málaga"] for k, h in enumerate(HOURS)]
    WRITERS[suffix](path := tmp_path / f"awake.{suffix}", {"Data": [["id", "awake", "date", "town"], *rows]})
    found = sb.read_table(path)
    assert found["awake"].tolist() == HOURS
    assert found["date"].tolist() == list(pd.date_range("2024-03-01", periods=len(HOURS)))
    assert found[["id", "town"]].drop_duplicates().to_numpy().tolist() == [["007", "Málaga"]]


@pytest.mark.parametrize(
    ("suffix", "writer", "form"),
    [
        ("sav", "sav", "TIME8"),
        ("sav", "sav", "TIME11.2"),
        ("sav", "sav", "DTIME12"),
        ("xpt", "xport", "TIME8."),
    ],
)
def test_durations_keep_their_days_and_their_sign(suffix, writer, form, tmp_path):
    seconds = pd.DataFrame({"id": range(8), "awake": [np.nan, *(3600 * np.array(HOURS)), -99]})
    path = tmp_path / f"awake.{suffix}"
    getattr(pyreadstat, f"write_{writer}")(seconds, str(path), variable_format={"awake": form})
    np.testing.assert_array_equal(sb.read_table(path, na_values=-99)["awake"], [np.nan, *HOURS, np.nan])


def test_an_spss_diary_with_clock_times_and_a_declared_code_gives_the_frames_fit(tmp_path):
    lost, seconds = TABLE.index % 50 == 0, (3600 * (TABLE["hour"] + 6)).round()
    pyreadstat.write_sav(
        TABLE.assign(hour=seconds, y=TABLE["y"].mask(lost, 999)),
        str(path := tmp_path / "diary.sav"),
        variable_format={"hour": "TIME8"},
        missing_ranges={"y": [999]},
    )
    assert_same(fit_of(path), fit_of(TABLE.assign(hour=seconds / 3600)[~lost]))


def test_a_labelled_code_for_missing_is_no_step_of_the_scale(tmp_path):
    meanings = {"y": {1: "never", 2: "sometimes", 3: "always", 99: "refused"}}
    table = TABLE.assign(y=pd.qcut(TABLE["y"], 3, labels=False).mask(TABLE.index == 7, 98) + 1)
    pyreadstat.write_sav(table, str(path := tmp_path / "diary.sav"), variable_value_labels=meanings)
    assert "na_values={'y': [99]}" in fit_of(path).notes[0]
    for data in (path, sb.read_table(path)):
        fit = fit_of(data, na_values={"y": [99]})
        assert fit.schema.categories == ("never", "sometimes", "always")
        assert_same(fit, fit_of(table.drop(7)))
