"""Workbooks, JSON, Parquet and DataFrames."""

import datetime
import decimal
import gzip
import io
import json
import zipfile

import openpyxl
import pandas as pd
import pytest

from ppl_nas.io.tables import Column, read_header, read_table, records, workbook

COLUMNS = (
    Column("id", "text"),
    Column("time", "time"),
    Column("x", allow_missing=True),
    Column("n", "integer"),
    Column("up", "boolean"),
)
TEXT = "id,time,x,n,up\n0123,2024-02-01 10:00:01,1.234,1,true\n456,2024-02-01 10:00:02,,2,false\n"
NAMES = ["ID", "Time", "x", "n", "up"]
ROWS = [
    ["0123", datetime.datetime(2024, 2, 1, 10, 0, 1), 1.234, 1, True],
    [456, datetime.datetime(2024, 2, 1, 10, 0, 2), None, 2.0, False],
]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def edited(content, change):
    """A workbook with the XML of its data sheet changed."""
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet2" in name else old.read(name))
    return stream.getvalue()


def test_every_format_gives_the_same_frame(read, save):
    frame = pd.DataFrame(ROWS, columns=NAMES)
    listed = [
        {"ID": "0123", "Time": 1706781601000, "n": 1, "up": True, "x": 1.234, "more": {"a": [1]}},
        {"ID": 456, "Time": 1706781602000, "n": 2.0, "up": False},
    ]
    typed = frame.astype({"ID": str}).astype({"ID": "category"}).set_axis([7, 3])
    typed["Time"] = typed["Time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    typed["x"] = [decimal.Decimal("1.234"), None]
    tables = [
        frame,
        typed,
        save(typed.to_parquet(), "t.parquet"),
        save(
            xlsx(notes=[["Read me"]], data=[["Title"], [], NAMES, ROWS[0], [], ROWS[1]]), "t.xlsx"
        ),
        save(json.dumps(listed, indent=1).encode("utf-16"), "t.json"),
        save(gzip.compress(json.dumps(listed).encode()), "t.json.gz"),
        save("\n".join(map(json.dumps, listed)), "t.jsonl"),
    ]
    expected = read(TEXT, *COLUMNS).reset_index(drop=True)
    for table in tables:
        pd.testing.assert_frame_equal(read(table, *COLUMNS).reset_index(drop=True), expected)
        assert set(NAMES) <= set(read_header(table))


def test_kept_columns_of_a_frame(read, refusal):
    frame = pd.DataFrame(
        {"a": pd.array([1, None]), "b": [1.0, 2.0], 3: ["x", 1.5], "c": [True, False]}
    )
    got = read(frame)
    assert [dtype.kind for dtype in got.dtypes] == ["f", "i", "O", "O"]
    assert got["3"].tolist() == ["x", "1.5"]
    assert refusal(frame, Column("c")) == "row 1, column 'c': 'True' is not a number"
    assert (
        read(pd.DataFrame({"id": [123456789012.0]}), Column("id", "text")).id[1] == "123456789012"
    )


def test_stored_numbers_are_not_subject_to_the_decimal_mark(read):
    assert read(xlsx(data=[["x", "n"], [1.234, 1], ["2,5", 2]])).x.tolist() == [1.234, 2.5]


def test_choosing_a_sheet(read, refusal):
    content = xlsx(one=[["a", "b"], [1, 2]], two=[["a", "c"], [3, 4]])
    assert "('one', 'two'); name one with --sheet" in refusal(content, Column("a"))
    assert read(content, Column("a"), Column("c")).a.tolist() == [3]
    assert read(content, sheet="TWO").a.tolist() == read(content, sheet=3).a.tolist() == [3]
    assert "did you mean 'two'" in refusal(content, sheet="tow")


def test_notice_in_a_sheet(save):
    path = save(xlsx(data=[["# notice: Simulated"], ["a", "b"], [1, 2]]))
    assert read_table(path).source.notice == "Simulated"


@pytest.mark.parametrize(
    ("row", "fragment"),
    [
        ([3, "#DIV/0!"], "sheet 'data', row 3, column 'b': '#DIV/0!' is not a number"),
        ([3, "=A3*2"], "sheet 'data', cell B3: is a formula with no stored result"),
        ([3, datetime.date(2024, 1, 2)], "is not a number"),
        ([3, 4, 5], "row 3: '5' comes after the last column"),
    ],
)
def test_faults_in_a_sheet(refusal, row, fragment):
    content = xlsx(data=[["a", "b"], [1, 2], row])
    assert fragment in refusal(content, Column("a"), Column("b", allow_missing=True))


def test_odd_and_damaged_workbooks(read, refusal, monkeypatch):
    content = xlsx(data=[["a", "b"], [1, 2], [3, 4]])
    assert len(read(edited(content, lambda xml: xml.replace(b"A1:B3", b"A1:A1")))) == 2
    entity = b'<!DOCTYPE worksheet [<!ENTITY four "4">]>'
    with_entity = edited(content, lambda xml: entity + xml.replace(b">4<", b">&four;<"))
    assert "XML entities" in refusal(with_entity)
    assert "times its size" in refusal(edited(content, lambda xml: xml + b" " * 2**25))
    assert "damaged" in refusal(content[:-100])
    monkeypatch.setattr(workbook, "MAX_SHEET_CELLS", 5)
    assert "limit" in refusal(content)


@pytest.mark.parametrize(
    ("text", "fragment"),
    [
        ('[{"a": 1}, {"a": "x"}]', "record 2, column 'a': 'x' is not a number"),
        ('[{"a": 1}, {"a": true}]', "record 2, column 'a'"),
        ('[{"a": 1}, {"a": Infinity}]', "not a finite number"),
        ('[{"a": 1}, {"a": 1, "a": 2}]', "record 2: has the key 'a' more than once"),
        ('[{"a": 1},\n{"a": 2}', "ends too soon"),
        ('[{"a": 1} {"a": 2}]', "record 2: is not valid JSON"),
        ('[{"a": 1}, {"a": 2,}]', "record 2: is not valid JSON"),
        ('[{"a": 1}] [{"a": 2}]', "after the end"),
        ('null\n{"a": 1}', "record 1: is not an object"),
        ('{"a": 1}\nnull\n{"a": 1}', "record 2: is not an object"),
        ('{"a":' * 50_000 + "1" + "}" * 50_000, "32 levels"),
        ("[[1, 2]]", "list of records"),
        ('{"a": {"0": 1}}', "list of records"),
        ('[{"a": ' + "[" * 40 + "]" * 40 + "}]", "32 levels"),
        ("[" * 100_000, "32 levels"),
        ('[{"a": ' + "9" * 5000 + "}]", "too long"),
        (json.dumps([{f"k{at}": 1} for at in range(2000)]), "in common"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_in_json(save, refusal, text, fragment):
    assert fragment in refusal(save(text, "t.json"), Column("a"))


def test_the_json_limit_is_on_the_unpacked_size(save, refusal, monkeypatch):
    monkeypatch.setattr(records, "MAX_JSON_BYTES", 1000)
    assert "limit" in refusal(save(gzip.compress(b"[" + b" " * 2000 + b"]"), "t.json.gz"))


def test_truncated_parquet(save, refusal):
    content = pd.DataFrame({"a": [1]}).to_parquet()
    assert "t.parquet: is a Parquet file that is truncated" in refusal(
        save(content[:-5], "t.parquet")
    )


def test_intervals_and_periods_read_as_pandas_shows_them(tmp_path):
    frame = pd.DataFrame({"cut": pd.cut([1, 3, float("nan")], [0, 2.5, float("inf")])})
    frame["span"] = pd.interval_range(0, 3, closed="left")
    frame["month"] = pd.PeriodIndex(["2024-01", "2024-02", None], freq="M")
    frame.astype({"cut": "interval"}).to_parquet(tmp_path / "t.parquet")
    for table in (frame, tmp_path / "t.parquet"):
        assert read_table(table, others="keep").frame.fillna("").to_dict("list") == {
            "cut": ["(0, 2.5]", "(2.5, inf]", ""],
            "span": ["[0, 1)", "[1, 2)", "[2, 3)"],
            "month": ["2024-01", "2024-02", ""],
        }


@pytest.mark.filterwarnings("error")
def test_no_file_is_left_open(save):
    path = save("x,y\n1,2\n")
    assert read_header(path) == list(read_table(path, others="keep").frame) == ["x", "y"]
