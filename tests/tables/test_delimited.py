"""Text files: every everyday form gives the same table, and no fault passes silently."""

import gzip
import subprocess
import sys

import pandas as pd
import pytest

from ppl_nas.core.errors import InputError
from ppl_nas.io.tables import Column, TableOptions, iter_table, read_header, read_table

COLUMNS = (Column("cycle", "integer"), Column("open_time"), Column("site", "text"))
PLAIN = "cycle,open_time,site\n1,1.076,Orléans\n2,0.5,0123\n3,-12.25,NA\n"
EXPECTED = {
    "cycle": [1, 2, 3],
    "open_time": [1.076, 0.5, -12.25],
    "site": ["Orléans", "0123", "NA"],
}
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": PLAIN,
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32")
    },
    "gzip": gzip.compress(EUROPEAN.encode("utf-16"), mtime=0),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final newline": PLAIN.strip(),
    "semicolons": EUROPEAN,
    "tabs": PLAIN.replace(",", "\t"),
    "tabs, decimal commas": EUROPEAN.replace(";", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",", " "),
    "aligned": PLAIN.replace(",", "   ").replace("\n", "\n "),
    "declared": "sep=:\n" + PLAIN.replace(",", ":"),
    "headers": PLAIN.replace("cycle,open_time,site", " CYCLE ,Open-Time,Site"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": PLAIN.replace("\n", ",,\n"),
    "empty columns in rows only": PLAIN.replace("\n", ",\n").replace("site,", "site"),
    "empty first column": "," + PLAIN.strip().replace("\n", "\n,"),
    "title": "Valve test\n" + PLAIN,
    "wide title": "Valve test, rig 2, March, final\n" + PLAIN,
    "title as wide as the table": "Valve test, rig two, March\n\n" + PLAIN,
    "padded title": "Valve test;;\nExported:;2024-01-31;\n;;\n" + EUROPEAN,
    "comments": '# a 5" pipe, "open\n#\n# x,y,z\n' + PLAIN,
    "hash in header": "#" + PLAIN,
    "padding": PLAIN.replace(",", " , ").replace("\n", " \n"),
    "padded quotes": PLAIN.replace(",0123", ', "0123" '),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_forms_give_the_same_table(read, form):
    assert read(FORMS[form], *COLUMNS).to_dict("list") == EXPECTED
    assert read(FORMS[form]).T.to_numpy().tolist() == list(EXPECTED.values())


@pytest.mark.parametrize(
    ("rows", "fragments"),
    [
        ("1,2,a\n2,3\n", ["line 3", "has 2", "'site'"]),
        ("1,2,a\n2,3,5,b\n", ["line 3", "has 4", "'b'"]),
        ("1,2,5,a\n2,3,5,b\n", ["line 2", "has 4"]),
        ("1,2,a\n\n2,abc,b\n", ["line 4, column 'open_time'", "'abc' is not a number"]),
        ('1,2,"a\nb"\n2,inf,b\n', ["line 4, column 'open_time'", "'inf' is not a finite"]),
        ("1,1e999,a\n", ["line 2", "'1e999' is not a finite"]),
        ("1,1_000,a\n", ["'1_000' is not a number"]),
        ("0x10,1,a\n", ["'0x10' is not a number"]),
        ("1.5,2,a\n", ["line 2, column 'cycle'", "'1.5' is not a whole number"]),
        ("9223372036854775808,2,a\n", ["64 bits"]),
        ("1,,a\n", ["line 2, column 'open_time'", "missing"]),
        ("1,NaN,a\n", ["missing ('NaN')"]),
        ('1,2,a\n2,3,"b\n', ["line 3", "never closed"]),
        ('1,2,a\n2,3,"b', ["line 3", "never closed"]),
        ('1,2,"a\n2,3,b\n3,4,"c\n', ["line 2", "never closed"]),
        ("1,2,a\n2,3,\0\n", ["line 3", "--encoding"]),
        ("1,2," + "x" * 100_001 + "\n", ["line 2", "100,000 characters"]),
        ("1,2," + "x" * 5_000_000 + "\n", ["line 2", "limit"]),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_faults_name_file_line_column_and_value(refusal, rows, fragments):
    message = refusal("cycle,open_time,site\n" + rows, *COLUMNS)
    assert all(fragment in message for fragment in ["table.csv", *fragments]), message


@pytest.mark.parametrize(
    ("text", "fragment"),
    [
        ("", "is empty"),
        ("# only this\n", "no header"),
        ("a,b,a\n1,2,3\n", "'a' more than once"),
        ("1,2\n3,4\n", "looks like data"),
        ("x,1.5\ny,2.5\n", "looks like data"),
        ("low,yes\nhigh,yes\nlow,no\n", "looks like data"),
        ("a,b\nx,y,z\nu,v,w\n", "line 2"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3: repeats the header"),
        ("a,b\n[s],[ft]\n" + "1,2\n" * 6, "both look like headers"),
        ("a,,c\n1,2,3\n", "no header"),
        ("a,b\n1,2\n3,#DIV/0!\n", "not a number"),
        ("a,b\n1,2\n3,inf\n", "not a finite number"),
        (",".join(f"c{at}" for at in range(20_001)), "20,000 columns"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"a,b\n\xc3\xa9,1\n\xe9,2\n", "line 3: is not utf-8"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 5000, mtime=0)[:-9], "truncated"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_tables_of_unknown_columns_are_not_misread(refusal, text, fragment):
    assert fragment in refusal(text)


def test_columns_are_found_by_name_then_alias(read, refusal):
    latitude = Column("lat", aliases=("latitude",))
    assert read("Latitude\n1\n", latitude).to_dict("list") == {"lat": [1]}
    assert read("latitude,LAT\n1,2\n", latitude).lat.tolist() == [2]
    assert read("A,a\n1,2\n", Column("a"), Column("A")).iloc[0].tolist() == [2, 1]
    assert list(read("Alt (ft)\n1\n", Column("alt_ft"), Column("b", required=False))) == ["alt_ft"]
    assert "both mean 'lat'" in refusal("Lat,LAT\n1,2\n", latitude)
    assert "'open_time' (is it 'open_tme'?)" in refusal("cycle,open_tme,site\n1,2,a\n", *COLUMNS)


def test_a_name_in_the_data_is_not_taken_for_the_header(refusal):
    assert "has no column" in refusal("x,y\n1,2\ncycle,3\n4,5\n", *COLUMNS)


def test_commas_in_the_data_do_not_turn_the_header_into_a_title(read):
    assert read("a;b\nx,y,z;1\nu,v,w;2\n").to_dict("list") == {"a": ["x,y,z", "u,v,w"], "b": [1, 2]}


def test_header_written_by_numpy(read):
    assert read("# x y\n1.5 2\n3 4\n").to_dict("list") == {"x": [1.5, 3], "y": [2, 4]}


def test_a_row_is_blank_only_if_the_ignored_cells_are_too(refusal):
    assert "line 3, column 'a'" in refusal("a,b\n1,x\n,y\n", Column("a"))


def test_other_columns(save):
    path = save(",id, My Count ,x,y\n0,007,1,NA,1\n1,1e5,2,2.5,b\n")
    frame = read_table(path, [Column("id", "text")], others="keep").frame
    assert list(frame) == ["id", "My Count", "x", "y"] == read_header(path)
    assert frame["id"].tolist() == ["007", "1e5"]
    assert [frame[name].dtype.kind for name in ("My Count", "x")] == ["i", "f"]
    assert frame["y"].tolist() == ["1", "b"]
    with pytest.raises(InputError, match=r"line 1: unknown column 'My Count'"):
        read_table(path, [Column("id", "text")], others="refuse")


def test_code_pages(read, refusal, small_blocks):
    text = "n,site\n" + "1,x\n" * 300 + "2,Köln €\n"
    assert read(text.encode("cp1252")).site.iloc[-1] == "Köln €"
    cyrillic = "n,site\n1,Тверь\n".encode("cp1251")
    assert read(cyrillic, encoding="cp1251").site.iloc[0] == "Тверь"
    assert read(cyrillic, Column("n")).n.tolist() == [1]
    assert "line 2, column 'site'" in refusal(cyrillic)
    assert "--encoding" in refusal(cyrillic)


@pytest.mark.parametrize(
    "head",
    [
        "# notice: Simulated, all.\n",
        '"# notice: Simulated, all.",\n',
        "#Notice: Simulated, all.,,\n",
    ],
)
def test_notice_lines(save, head):
    table = read_table(save(head + "a,b\n1,2\n"), others="keep")
    assert (table.source.notice, list(table.frame)) == ("Simulated, all.", ["a", "b"])
    assert str(table.error(3, "a", "is odd")).endswith("table.csv, line 3, column 'a': is odd")


def test_chunks_agree_with_the_whole_though_the_last_row_decides(save, small_blocks):
    rows = "1,250;01/02/2024;7;7\n" * 30 + "0,5;13/02/2024;x;\n"
    path, columns = save("a;t;b;c\n" + rows), [Column("a"), Column("t", "time")]
    chunks = [table.frame for table in iter_table(path, columns, others="keep", chunk_rows=7)]
    assert [len(chunk) for chunk in chunks] == [7, 7, 7, 7, 3]
    assert chunks[0].iloc[0].tolist() == [1.25, pd.Timestamp("2024-02-01", tz="UTC"), "7", 7.0]
    pd.testing.assert_frame_equal(pd.concat(chunks), read_table(path, columns, others="keep").frame)


def test_chunks_come_before_the_file_has_been_parsed(save, small_blocks):
    chunks = iter_table(save("a\n" + "1\n" * 500 + "x\n"), [Column("a")], chunk_rows=10)
    assert len(next(chunks).frame) == 10
    with pytest.raises(InputError, match=r"table\.csv, line 502"):
        list(chunks)


def test_a_header_alone_gives_typed_empty_columns(save):
    (table,) = iter_table(save("cycle,open_time,site\n"), COLUMNS)
    assert table.frame.empty
    assert [dtype.kind for dtype in table.frame.dtypes] == ["i", "f", "O"]


@pytest.mark.parametrize(
    "call",
    [
        lambda path: read_table(path.parent),
        lambda path: read_table(path.with_name("absent.csv")),
        lambda path: read_table([1, 2]),
        lambda path: read_table(path, others="all"),
        lambda path: read_table(path, [Column("cycle"), Column("cycle", "text")]),
        lambda path: read_table(path, options=TableOptions(sheet="one")),
        lambda path: next(iter_table(path, chunk_rows=0)),
        lambda path: TableOptions(encoding="rot13"),
        lambda path: TableOptions(decimal=";"),
        lambda path: TableOptions(date_order="day"),
        lambda path: Column("a", "float"),
    ],
)
def test_bad_arguments(save, call):
    with pytest.raises(InputError):
        call(save(PLAIN))


def test_imports_stay_light():
    code = (
        "import sys, ppl_nas.cli.table_options; assert 'pandas' not in sys.modules;"
        "import ppl_nas.io.tables; assert not {'torch', 'openpyxl', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
