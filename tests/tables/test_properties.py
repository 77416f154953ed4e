"""Seeded property tests. The files are written by the standard library, not by our writer."""

import csv
import datetime
import io
import json
import struct
from unittest import mock

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_nas.core.errors import InputError
from ppl_nas.io.tables import Column, delimited, records, write_table

COLUMNS = (Column("name", "text"), Column("x"), Column("n", "integer"))
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
WHOLE = st.integers(-(2**63), 2**63 - 1)
TEXTS = st.text('ab01é€ ,;|\t"\r\n#.', max_size=6).map(lambda text: text.strip() or "NA")
ROWS = st.lists(st.tuples(TEXTS, FLOATS, WHOLE), min_size=1, max_size=8)


@settings(max_examples=150)
@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Title\n", "# a, b\n\n"]),
    block=st.sampled_from([1, 30, 10_000]),
)
def test_any_dialect_gives_the_rows_and_their_lines(
    read, rows, separator, mark, encoding, ending, title, block
):
    rows = [*rows, ("last", 0.5, 0)]
    text, lines = title + separator.join(["Name", "X", "N"]) + ending, []
    for name, x, n in rows:
        stream = io.StringIO()
        csv.writer(stream, delimiter=separator).writerow([name, repr(x).replace(".", mark), n])
        lines.append(len(text.splitlines()) + 1)
        text += stream.getvalue().removesuffix("\r\n") + ending
    with mock.patch.object(delimited, "BLOCK_CHARACTERS", block):
        frame = read(text.encode(encoding), *COLUMNS)
    assert list(frame.itertuples(index=False, name=None)) == rows
    assert frame.index.tolist() == lines


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(["a", "},", "{},{", "[", "2024-01-31", '":']), FLOATS, WHOLE),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([None, 1, "lines"]),
    st.sampled_from([1, 70, 10_000]),
    st.sampled_from([0, 10_000]),
)
def test_json_records_however_the_stream_is_cut(read, save, rows, layout, piece, kept):
    listed = [{"name": name, "x": x, "n": n} for name, x, n in rows]
    listed[-1]["late"] = 1
    lines = "\n".join(map(json.dumps, listed))
    text = lines if layout == "lines" else json.dumps(listed, indent=layout)
    with mock.patch.multiple(records, PIECE_CHARACTERS=piece, KEPT_BYTES=kept):
        frame = read(save(text, "t.json"), *COLUMNS, Column("late", allow_missing=True))
    assert frame.pop("late").count() == 1
    assert list(frame.itertuples(index=False, name=None)) == rows


@given(
    st.lists(st.tuples(st.text("=+-@\t\r\n'\", a1#", max_size=5), FLOATS), min_size=1, max_size=8),
    st.sampled_from(["t.csv", "t.parquet"]),
)
def test_what_we_write_comes_back_to_the_bit(read, save, rows, name):
    names = [text + "z" for text, _ in rows]
    path = save("", name)
    write_table(
        pd.DataFrame({"name": names, "x": [x for _, x in rows]}), path, notices=["Made up."]
    )
    frame = read(path, *COLUMNS[:2])
    assert [struct.pack("d", x) for x in frame.x] == [struct.pack("d", x) for _, x in rows]
    for got, written in zip(frame.name, names, strict=True):
        is_formula = name == "t.csv" and written[0] in "=+-@\t\r"
        assert got == written or (got == written.strip() and not is_formula)


@given(
    st.lists(
        st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(
        ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%Y-%m-%d", "%b %d, %Y", "%Y%m%d"]
    ),
    st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S.%f %p"]),
)
def test_a_date_is_read_rightly_or_called_ambiguous(read, instants, date, clock):
    spelling = date + ("T%H%M%S.%f" if date == "%Y%m%d" else clock)
    text = "t;n\n" + "".join(f"{instant.strftime(spelling)};1\n" for instant in instants)
    try:
        frame = read(text, Column("t", "time"))
    except InputError as error:
        assert "is ambiguous" in str(error)
        order = {"d": "dmy", "m": "mdy", "y": "ymd"}[date[1]]
        frame = read(text, Column("t", "time"), date_order=order)
    assert frame.t.dt.tz_localize(None).tolist() == instants


@given(
    st.lists(st.integers(-(10**8), 10**8), min_size=1, max_size=3),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "_.", "_,"]),
)
def test_a_grouped_number_is_read_rightly_or_called_ambiguous(read, units, places, marks):
    numbers = [f"{unit / 10**places:,.{places}f}" for unit in units]
    respell = str.maketrans({",": marks[0].strip("_"), ".": marks[1]})
    text = "x;n\n" + "".join(f"{number.translate(respell)};1\n" for number in numbers)
    try:
        frame = read(text, Column("x"))
    except InputError as error:
        assert "is ambiguous" in str(error)
        frame = read(text, Column("x"), decimal=marks[1])
    assert frame.x.tolist() == [float(number.replace(",", "")) for number in numbers]


@settings(max_examples=200)
@given(
    st.sampled_from(["", "a,b\n", "a;b\n1;", '[{"a":', "\ufeff", "sep="]),
    st.text('ab1.,;"\n\r #-e[]{}:\0é', max_size=16),
    st.sampled_from(["t.csv", "t.json"]),
)
def test_noise_is_read_or_refused(read, save, start, noise, name):
    try:
        frame = read(save(start + noise, name))
    except InputError as error:
        assert error.file.endswith(name)
    else:
        assert frame.index.is_monotonic_increasing
