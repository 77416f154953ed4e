"""Numbers, times and booleans."""

import pandas as pd
import pytest

from ppl_nas.io.tables import Column

X = Column("x")
TIME = Column("t", "time")


def column(name, values, separator=";"):
    return f"{name}{separator}n\n" + "".join(f'"{value}"{separator}1\n' for value in values)


@pytest.mark.parametrize(
    ("separator", "values", "expected"),
    [
        (",", ["1.234"], [1.234]),
        (";", ["1,234", "0,368"], [1.234, 0.368]),
        (";", ["1.234", "1.5"], [1.234, 1.5]),
        (";", ["1.234,5", "12,0"], [1234.5, 12]),
        (",", ["35,000", "1,250.5"], [35000, 1250.5]),
        (",", ["1,234", "1,234,567"], [1234, 1234567]),
        (";", ["1\u202f234,5", "\u22122,5e3", "+,5"], [1234.5, -2500, 0.5]),
        (";", ["1'234.5"], [1234.5]),
    ],
)
def test_numbers(read, separator, values, expected):
    assert read(column("x", values, separator), X).x.tolist() == expected


@pytest.mark.parametrize(
    ("separator", "value", "point", "comma"),
    [
        (";", "1,234", 1234, 1.234),
        (";", "1.234", 1.234, 1234),
        ("\t", "35.000", 35, 35000),
        (",", "1,234", 1234, 1.234),
    ],
)
def test_an_ambiguous_number_names_the_option(read, refusal, separator, value, point, comma):
    text = column("x", ["7", value], separator)
    for message in (refusal(text, X), refusal(text)):
        assert f"line 3, column 'x': '{value}' is ambiguous" in message
        assert "--decimal" in message
    assert read(text, X, decimal="point").x.tolist() == [7, point]
    assert read(text, X, decimal=",").x.tolist() == [7, comma]


def test_another_column_settles_the_mark(read):
    assert read('x,y\n"35,000",0.5\n').x.tolist() == [35000]
    assert read("x;y\n35.000;0,5\n").x.tolist() == [35000]


@pytest.mark.parametrize("values", [["0,5", "1.089"], ["0.5", "1,089"], ["0,5", "2.5"]])
def test_a_mark_typed_the_other_way_is_not_a_thousand(refusal, values):
    assert "line 3" in refusal(column("x", values), X)
    assert "--decimal" in refusal(column("x", values))


def test_lists_in_a_comma_file_do_not_change_its_numbers(read, refusal):
    assert read('runways,x\n"9,27",1.250\n"4,22",2.5\n').iloc[0].tolist() == ["9,27", 1.25]
    assert "ambiguous" in refusal('runways,x\n"9,27",1.250\n')


def test_integers_are_exact(read):
    values = ["9007199254740993", "3.0", "1e3", "+4", ""]
    got = read(column("x", values, ","), Column("x", "integer", allow_missing=True)).x
    assert got.tolist() == [2**53 + 1, 3, 1000, 4, pd.NA]
    identifiers = ["12345678901234567890", "12345678901234567891"]
    assert read(column("x", identifiers)).x.tolist() == identifiers


def test_bounds_are_inclusive(read, refusal):
    bounded = Column("x", minimum=-90, maximum=90, allow_missing=True)
    assert read(column("x", [-90, 90, "NA"]), bounded).x.count() == 2
    assert "'90.5' is above the maximum, 90" in refusal(column("x", [1, 90.5]), bounded)
    assert "'-91' is below the minimum, -90" in refusal(column("x", [-91]), bounded)


def test_booleans(read, refusal):
    flag = Column("x", "boolean", allow_missing=True)
    got = read(column("x", ["TRUE", " no", "1", "0", ""]), flag).x.tolist()
    assert got == [True, False, True, False, pd.NA]
    assert "line 3, column 'x': '2' is not true or false" in refusal(column("x", [1, 2]), flag)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31T14:05:00Z",
        "2024-01-31 14:05",
        "2024-01-31 14:05:00.000000000",
        "2024-01-31 15:05:00+01:00",
        "2024-01-31 08:35:00 -0530",
        "2024/1/31 14:05:00 UTC",
        "31.01.2024 14:05:00,0",
        "1/31/2024 2:05 PM",
        "1/31/24 14:05",
        "31-Jan-24 14:05",
        "Wed, 31 Jan 2024 14:05:00 GMT",
        "January 31st, 2024 at 2:05 pm",
        "20240131T140500Z",
        "20240131140500",
        "1706709900",
        "1706709900000",
        "1706709900000000000",
    ],
)
def test_spellings_of_one_instant(read, text):
    assert read(column("t", [text]), TIME).t.tolist() == [
        pd.Timestamp("2024-01-31 14:05", tz="UTC")
    ]


def test_an_ambiguous_date_names_the_option(read, refusal):
    text = column("t", ["01/01/2024", "01/02/2024"])
    message = refusal(text, TIME)
    assert "line 3, column 't': '01/02/2024' is ambiguous" in message
    assert "--date-order dmy or --date-order mdy" in message
    assert read(text, TIME, date_order="dmy").t.dt.month.tolist() == [1, 2]
    assert read(text, TIME, date_order="mdy").t.dt.day.tolist() == [1, 2]
    assert read(column("t", ["24-01-31"]), TIME, date_order="ymd").t.dt.day.tolist() == [31]


@pytest.mark.parametrize(
    ("values", "fragment"),
    [
        (["24-01-31"], "--date-order ymd"),
        (["13/01/2024", "01/13/2024"], "line 3"),
        (["2023-02-29"], "calendar"),
        (["2024-01-31 25:00"], "time of day"),
        (["2024-01-31 10:00 EST"], "zone"),
        (["14:05:00"], "not a date"),
        (["1706709900", "1706709900000"], "seconds"),
        (["45322.586806", "45355.5"], "day number"),
    ],
)
def test_bad_times(refusal, values, fragment):
    assert fragment in refusal(column("t", values), TIME)
