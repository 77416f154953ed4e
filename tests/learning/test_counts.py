from collections import Counter

import numpy as np
import pytest

from ppl_nas import Family, InputError
from ppl_nas.inference.structure import CountTable, SubBinMoves


def cells(table):
    return {tuple(row[:-1]): row[-1] for row in table.to_pandas().itertuples(index=False)}


@pytest.mark.parametrize("variables", [3, 60])
def test_rows_are_counted_even_past_64_bits_of_cells(random_rows, variables):
    columns, bins = random_rows(1, variables)
    columns = {name: np.append(values, values[:50]) for name, values in columns.items()}
    table = CountTable.from_bins(columns, bins)
    assert cells(table) == Counter(zip(*(columns[name] for name in bins), strict=True))


def test_chunks_merge_to_the_whole(random_rows):
    columns, bins = random_rows(2)
    chunks = (
        CountTable.from_bins({k: v[start : start + 7] for k, v in columns.items()}, bins)
        for start in range(0, 320, 7)
    )
    assert cells(CountTable.merge(chunks)) == cells(CountTable.from_bins(columns, bins))


def test_adding_matches_variables_by_name():
    first = CountTable.from_bins({"a": [1], "b": [2]}, {"a": 2, "b": 2}, counts=[3])
    second = CountTable.from_bins({"a": [1, 3], "b": [2, 1]}, {"b": 2, "a": 3}, counts=[0.5, 1])
    assert cells(first + second) == {(1, 2): 3.5, (3, 1): 1}
    with pytest.raises(InputError, match="only some of the tables have b"):
        first + second.select(["a"])


def test_a_family_has_an_axis_for_each_parent_in_order(random_rows):
    columns, bins = random_rows(3)
    expected = np.zeros([bins[name] for name in ("x2", "x0", "x1")])
    np.add.at(expected, tuple(columns[name] - 1 for name in ("x2", "x0", "x1")), 1)
    table = CountTable.from_bins(columns, bins)
    assert np.array_equal(table.family("x1", ["x2", "x0"]).table, expected)
    assert np.array_equal(table.select(["x1", "x0"]).family("x1").table, expected.sum(axis=(0, 1)))


def test_counts_are_added_to_families_of_the_same_bins():
    table = CountTable.from_bins({"a": [1, 2, 2]}, {"a": 2})
    assert table.added_to([Family("a", (), np.array([10.0, 20.0]))])[0].table.tolist() == [11, 22]
    with pytest.raises(InputError, match="bins 1 to 3"):
        table.added_to([Family("a", (), np.ones(3))])


@pytest.mark.parametrize(
    ("values", "counts", "message"),
    [
        ([1, 0], None, "row 2: a is 0"),
        ([1, 1.5], None, "row 2: a is 1.5"),
        ([np.nan, 1], None, "row 1: a is nan"),
        ([1, 2], [1, -1], "row 2: a count must be"),
        ([1, 2], [np.nan, 1], "row 1: a count must be"),
        ([1, 2], [1], "expected 2 counts"),
    ],
)
def test_bad_rows_are_refused(values, counts, message):
    with pytest.raises(InputError, match=message):
        CountTable.from_bins({"a": values}, {"a": 2}, counts=counts)


def test_no_step_is_counted_across_two_sequences():
    steps = CountTable.from_sequences(
        {"layer": [1, 1, 1, 2, 2], "x": [1, 2, 2, 3, 1]},
        {"layer": 2, "x": 3},
        dynamic=["x"],
        sequence=list("aaabb"),
    )
    assert steps.names == ("layer", "x", "x_next")
    assert cells(steps) == {(1, 1, 2): 1, (1, 2, 2): 1, (2, 3, 1): 1}


def test_sub_bin_moves_by_hand():
    # Stay, move, change of bin, two steps in the bin of zero, change of bin, out of range.
    values = [10.5, 11.0, 18.0, 0.0, 5.0, -5.0, 19.0, 25.0]
    assert SubBinMoves.from_sequences(values, [-10, 10, 19]) == SubBinMoves(moved=1, stayed=1)
    assert SubBinMoves().resample_rate == 0


def test_three_sub_bins_recover_the_rate_that_made_the_data():
    generator, n, rate = np.random.default_rng(4), 200_000, 0.08
    values = generator.uniform(400, 1000, n)[np.cumsum(generator.random(n) < rate)]
    moves = SubBinMoves.from_sequences(values, [-400, 400, 1000])
    error = 1.5 * np.sqrt(rate / 1.5 * (1 - rate / 1.5) / n)
    assert moves.resample_rate == pytest.approx(rate, abs=4 * error)
