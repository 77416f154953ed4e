import numpy as np
import pandas as pd
import pytest

from ppl_nas import InputError, ResultWarning
from ppl_nas.fixtures import fixture_path
from ppl_nas.inference.structure import SubBinMoves
from ppl_nas.io.counts import cutting, read_constraints, read_counts, read_sequences, write_counts
from ppl_nas.io.counts import rows as row_reading

CLIMBS = {"sequence_column": "track", "dynamic": ["hdot", "turning"]}
CLIMB_CUTS = {"hdot": [-1500, -400, 400, 1500]}


@pytest.fixture
def csv(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def climbs():
    return pd.read_csv(fixture_path("climb_sequences.csv"), comment="#")


def assert_same(first, second):
    assert (first.states, first.boundaries) == (second.states, second.boundaries)
    assert first.to_pandas().equals(second.to_pandas())


def test_rows_counts_files_and_chunks_give_one_table(traffic, tmp_path, monkeypatch):
    counted = pd.read_csv(fixture_path("traffic_counts.csv"), comment="#")
    rows = counted.loc[counted.index.repeat(counted.pop("count"))]
    rows[:20_000].to_csv(tmp_path / "first.csv", index=False)
    rows[20_000:].iloc[:, ::-1].rename(columns=str.upper).to_parquet(tmp_path / "second.parquet")
    assert_same(read_counts(rows.sample(frac=1, random_state=1)), traffic)
    monkeypatch.setattr(row_reading, "MAX_HELD_CELLS", 50_000)
    files = [tmp_path / "first.csv", tmp_path / "second.parquet"]
    assert_same(read_counts(files, chunk_rows=7000), traffic)
    assert_same(read_counts(rows[:20_000]) + read_counts(rows[20_000:]), traffic)


def test_a_huge_count_is_one_cell_and_a_zero_declares_a_state(csv):
    counts = read_counts(csv("a,n\nx,4000000000000\ny,0.5\nz,0\n"), count_column="n")
    assert counts.states == {"a": ("x", "y", "z")}
    assert counts.counts.tolist() == [4e12, 0.5]


def test_numbers_in_one_file_match_text_in_another(csv):
    counts = read_counts([csv("a\n1\n2\n"), csv("a\n2\nother\n", "more.csv")])
    assert counts.family("a").table.tolist() == [1, 2, 1]


def test_a_cut_point_belongs_to_the_bin_above():
    counts = read_counts(
        pd.DataFrame({"v": [50, 99.9, 100, 200, 640]}), cuts={"v": [100, 200, 300]}
    )
    assert counts.family("v").table.tolist() == [2, 1, 1, 1]
    assert counts.boundaries == {"v": (50, 100, 200, 300, 640)}


def test_automatic_cuts_share_the_weight_whatever_the_chunks(monkeypatch):
    monkeypatch.setattr(cutting, "MAX_DISTINCT", 3000)
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"v": generator.normal(size=20_000)})
    frame["n"] = np.where(frame["v"] > 0, 9, 1)
    counts = read_counts(frame, count_column="n")
    assert counts.family("v").table / counts.total == pytest.approx([0.2] * 5, abs=0.01)
    assert_same(read_counts(frame[::-1], count_column="n", chunk_rows=1500), counts)


def test_a_tied_value_does_not_use_up_the_bins():
    counts = read_counts(pd.DataFrame({"v": [0] * 900 + list(range(1, 91))}), cuts={"v": 4})
    assert counts.family("v").table.tolist() == [900, 30, 30, 30]


@pytest.mark.parametrize("name", ["counts.csv", "counts.parquet"])
def test_written_counts_keep_their_bins_and_take_new_rows(tmp_path, name):
    frame = pd.DataFrame({"v": [-1e-7, 5, 250.25], "kind": ["=a", "b", "b"]})
    frame.attrs["notice"] = "Simulated."
    counts = read_counts(frame, cuts={"v": [0, 100, 200]})
    write_counts(counts, tmp_path / name)
    again = read_counts(tmp_path / name, count_column="count")
    assert_same(again, counts)
    assert again.sources[0].notice == "Simulated."
    new = read_counts(pd.DataFrame({"v": [150.0], "kind": ["c"]}), like=again)
    assert (again + new).family("v").table.tolist() == [1, 1, 1, 1]


def test_tables_cut_at_different_points_do_not_add(tmp_path):
    frame, files = pd.DataFrame({"v": [1, 5, 9]}), [tmp_path / "a.csv", tmp_path / "b.csv"]
    tables = [read_counts(frame, cuts={"v": [cut]}) for cut in (4, 6)]
    with pytest.raises(InputError, match="cut v at different points"):
        tables[0] + tables[1]
    for table, file in zip(tables, files, strict=True):
        write_counts(table, file)
    with pytest.raises(InputError, match="does not fit the others"):
        read_counts(files, count_column="count")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,n\nx,1\ny,-2\n", {"count_column": "n"}, "line 3, column 'n'.*below the minimum"),
        ("a,n\nx,1\ny,\n", {"count_column": "n"}, "line 3, column 'n'.*missing"),
        ("a,n\nx,inf\n", {"count_column": "n"}, "line 2, column 'n'"),
        ("a,n\nx,0\n", {"count_column": "n"}, "no observations"),
        ("a,n\nx,1\n", {"count_column": "m"}, "unknown column 'm'"),
        ("a,b\nx,1\ny,\n", {}, "line 3, column 'b'.*--missing drop"),
        ("a,b\n", {}, "no observations"),
        ("a,b\nx,\n", {"missing": "state"}, "column 'b': every cell is empty"),
        ("a,b\nx,1\ny,\n", {"missing": "state", "cuts": {"b": [2]}}, "no state for missing"),
        ("a,b\nx,1\n", {"cuts": {"a": 3}}, "line 2, column 'a'"),
        ("a,b\nx,1\n", {"cuts": {"b": [2, 1]}}, "must increase"),
        ("a,b\nx,1\n", {"cuts": {"b": 1}}, "at least 2"),
        ("a,b\nx,1\n", {"ignore": ["a", "b"]}, "no column is left"),
    ],
)
def test_bad_tables_are_refused_with_file_and_place(csv, text, options, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_counts(csv(text), **options)


def test_files_must_have_the_same_columns_and_come_once(csv):
    first = csv("a\n1\n")
    with pytest.raises(InputError, match=r"more\.csv: has the column 'b'"):
        read_counts([first, csv("a,b\n1,2\n", "more.csv")])
    with pytest.raises(InputError, match="given twice"):
        read_counts([first, first])


@pytest.mark.parametrize("spelling", ["{}", "N{}X"])
def test_an_identifier_is_refused_until_it_is_left_out(csv, spelling):
    file = csv("id,a\n" + "".join(f"{spelling.format(i)},{i % 2}\n" for i in range(5000)))
    with pytest.raises(InputError, match=r"column 'id'.*--ignore id"):
        read_counts(file)
    assert read_counts(file, ignore=["ID"]).counts.tolist() == [2500, 2500]


def test_missing_cells_are_dropped_with_a_warning_or_made_a_state(csv):
    file = csv("a,b,n\nx,1,5\n,2,3\ny,NA,2\n")
    with pytest.warns(ResultWarning, match="5 of 10 observations"):
        dropped = read_counts(file, count_column="n", missing="drop")
    assert (dropped.total, dropped.states, len(dropped.warnings)) == (
        5,
        {"a": ("x",), "b": (1,)},
        1,
    )
    kept = read_counts(file, count_column="n", missing="state")
    assert kept.states == {"a": ("x", "y", "missing"), "b": (1, 2, "missing")}
    assert kept.family("b").table.tolist() == [5, 3, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,count\nx,5\n", "--count-column count"),
        ("a\n1.5\n2.5\n3.5\n4.5\nabout 5\n", "because of 'about 5'"),
        ("a\nlow\nLow\n", "'Low' and 'low'"),
        ("a\nlow\nN/A\n", "'N/A' in a counts as a state"),
        ("id\n" + "".join(f"{i}\n" for i in range(100)), "--ignore id"),
    ],
)
def test_doubtful_columns_get_a_warning(csv, text, message):
    with pytest.warns(ResultWarning, match=message):
        read_counts(csv(text))


def test_sequences_match_a_count_by_pandas(climbs):
    counts = read_sequences(climbs, **CLIMBS, ignore=["time"], cuts=CLIMB_CUTS)
    bins = pd.Series(np.digitize(climbs["hdot"], CLIMB_CUTS["hdot"]))
    expected = pd.crosstab(bins, bins.groupby(climbs["track"]).shift(-1))
    assert np.array_equal(counts.transition.family("hdot_next", ["hdot"]).table, expected)
    assert np.array_equal(
        counts.initial.family("hdot").table, np.bincount(bins[climbs["time"] == 0])
    )
    edges = counts.initial.boundaries["hdot"]
    moves = SubBinMoves.from_sequences(climbs["hdot"], edges, sequence=climbs["track"])
    assert counts.moves == {"hdot": moves}
    assert (counts + counts).moves["hdot"].moved == 2 * moves.moved


def test_sequences_may_be_interleaved_shuffled_dated_and_chunked(climbs):
    plain = read_sequences(climbs, **CLIMBS, ignore=["time"], cuts=CLIMB_CUTS)
    dated = climbs.assign(time=[f"2024-03-01T10:00:{t:02}Z" for t in climbs["time"]])
    for frame, options in [
        (climbs, {"ignore": ["time"], "chunk_rows": 333}),
        (climbs.sort_values("time"), {"ignore": ["time"], "chunk_rows": 70}),
        (climbs.sample(frac=1, random_state=1), {"time_column": "time"}),
        (dated.sort_values("time"), {"time_column": "time", "chunk_rows": 450}),
    ]:
        counts = read_sequences(frame, **CLIMBS, cuts=CLIMB_CUTS, **options)
        assert_same(counts.initial, plain.initial)
        assert_same(counts.transition, plain.transition)
        assert counts.moves == plain.moves


def test_no_step_spans_a_gap_a_dropped_row_or_two_files(csv):
    options = {"sequence_column": "id", "dynamic": ["x"], "time_column": "t", "missing": "drop"}
    files = [
        csv("id,t,x\na,0,1\na,1,2\na,5,1\na,6,\na,7,2\na,8,2\n"),
        csv("id,t,x\na,9,1\n", "more.csv"),
    ]
    with pytest.warns(ResultWarning):
        counts = read_sequences(files, **options)
    assert counts.transition.family("x_next", ["x"]).table.tolist() == [[0, 1], [0, 1]]
    assert (counts.initial.total, len(counts.initial.warnings)) == (2, 2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,0,1\na,0,2\n", "line 3, column 't': sequence a repeats a time"),
        ("a,5,1\na,6,2\na,4,1\n", "line 4, column 't': sequence a goes back in time"),
        ("a,0,1\na,5,2\n", "--step"),
    ],
)
def test_bad_times_are_refused(csv, rows, message):
    with pytest.raises(InputError, match=message):
        read_sequences(
            csv("id,t,x\n" + rows),
            sequence_column="id",
            dynamic=["x"],
            time_column="t",
            chunk_rows=2,
        )


def test_a_contradiction_in_a_constraints_file_names_the_file(csv):
    file = csv('required = [["a", "b"]]\nforbidden = [["a", "b"]]\n', "limits.toml")
    with pytest.raises(InputError, match=r"limits\.toml: the edge a -> b is both"):
        read_constraints(file)


def test_columns_cut_by_pandas_keep_their_order():
    values, edges = [1, 5, 5, 150], [0, 2, 10, 100, 1000]
    frame = pd.DataFrame({"a": pd.cut(values, edges), "b": pd.cut(values, edges, right=False)})
    counts = read_counts(frame)
    assert counts.states == {"a": ("(0, 2]", "(2, 10]", "(100, 1000]"), "b": (1, 2, 3, 4)}
    assert counts.boundaries == {"b": tuple(edges)}
