"""What we write, as pandas, a spreadsheet and our own reader see it."""

import csv
import io

import pandas as pd
import pytest

from ppl_nas.core.errors import InputError
from ppl_nas.io.tables import Column, csv_text, read_table, table_writer, write_table

FRAME = pd.DataFrame(
    {"n": [1, -2], "x": [-0.5, 2.25], "name": ["a,b", 'say "é"'], "up": [True, False]}
)
NAMES = ["t.csv", "t.csv.gz", "t.parquet"]


@pytest.mark.parametrize("name", NAMES)
def test_notices_reach_our_reader_and_do_not_disturb_pandas(tmp_path, name):
    path = tmp_path / name
    with table_writer(
        path, notices=["Simulated, all.", "Assumed\ncosts.", "Simulated, all."]
    ) as write:
        write(pd.DataFrame(columns=FRAME.columns))
        write(FRAME[:1])
        write(FRAME[1:])
        assert not path.exists()
    plain = pd.read_parquet(path) if "parquet" in name else pd.read_csv(path)
    assert plain[list(FRAME)].dropna().to_dict("list") == FRAME.to_dict("list")
    table = read_table(path, others="keep")
    assert list(table.frame) == list(FRAME)
    assert table.source.notice == "Simulated, all. Assumed costs."


def test_formulas_are_neutralised_and_numbers_are_not(read):
    texts = ["=1+1", "+x", "-x", "@x", "\tx", "\rx", " =x", "'=x", "'x", "x"]
    frame = pd.DataFrame(
        {"=h": texts, "n": -1.5, "mixed": [-2, "-b"] * 5, "c": pd.Categorical(texts)}
    )
    text = csv_text(frame, notices=["=n"])
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["'=h", "n", "mixed", "c", "notice"]
    assert [row[0] for row in rows] == ["'" + text for text in texts[:8]] + texts[8:]
    assert rows[0][1:] == ["-1.5", "-2", "'=1+1", "'=n"]
    assert rows[1][2] == "'-b"
    assert read(text)["=h"].tolist() == texts


@pytest.mark.parametrize("name", NAMES)
def test_times_and_gaps(tmp_path, read, name):
    times = pd.to_datetime(["2024-01-31 14:05:00.25", None]).tz_localize("Europe/Paris")
    write_table(pd.DataFrame({"t": times, "n": pd.array([None, 2**60 + 1])}), tmp_path / name)
    columns = Column("t", "time", allow_missing=True), Column("n", "integer", allow_missing=True)
    got = read(tmp_path / name, *columns)
    assert got.t.tolist() == [times[0], pd.NaT]
    assert got.n.tolist() == [pd.NA, 2**60 + 1]


@pytest.mark.parametrize("name", NAMES)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, name):
    path = tmp_path / name
    path.write_text("old")
    with pytest.raises(InputError, match="columns changed"), table_writer(path) as write:
        write(FRAME)
        write(FRAME[["x", "n"]])
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize("later", [[1.5], ["007"]])
def test_parquet_does_not_bend_a_later_frame_to_the_first(tmp_path, later):
    with pytest.raises(InputError), table_writer(tmp_path / "t.parquet") as write:
        write(pd.DataFrame({"a": [1]}))
        write(pd.DataFrame({"a": later}))


@pytest.mark.parametrize(
    ("frame", "name", "fragment"),
    [
        (FRAME, "t.xlsx", "must end in"),
        (FRAME, "absent/t.csv", "no folder"),
        (FRAME[["n", "n"]], "t.csv", "more than once"),
        (FRAME.assign(notice=1), "t.csv", "'notice'"),
        ([1], "t.csv", "DataFrame"),
    ],
)
def test_refusals(tmp_path, frame, name, fragment):
    with pytest.raises(InputError, match=fragment):
        write_table(frame, tmp_path / name, notices=["Simulated."])
    assert not list(tmp_path.iterdir())
