"""Count tables from rows or from counted rows, and back."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ppl_nas.core.counts import CountTable, collapsed
from ppl_nas.core.provenance import Provenance
from ppl_nas.io.counts.columns import Cut
from ppl_nas.io.counts.cutting import interval_labels
from ppl_nas.io.counts.rows import CHUNK_ROWS, Missing, Rows, Tables, as_list
from ppl_nas.io.files import PathLike
from ppl_nas.io.tables import TableOptions, write_table
from ppl_nas.models.encounters.model import EncounterModel


def read_counts(
    tables: Tables,
    *,
    count_column: str | None = None,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    cuts: Mapping[str, Cut] | None = None,
    like: EncounterModel | CountTable | None = None,
    binned: bool = False,
    missing: Missing = "refuse",
    options: TableOptions | None = None,
    chunk_rows: int = CHUNK_ROWS,
) -> CountTable:
    """Count the rows of a file or DataFrame, or of a list of them with the same columns.

    Each row counts once, or as ``count_column`` says. The variables are ``columns`` (by default
    all) without those in ``ignore``, and their states are the values that occur. ``cuts`` gives a
    column its cut points, or a number of bins of about equal weight; a column of more than 20
    different numbers, not all whole, gets five such bins unasked. ``like`` takes the variables
    and cut points of an existing model or table instead; with ``binned``, the columns hold its
    bin numbers and not values. A missing cell is refused, or has its row dropped, or is a state.
    """
    rows = Rows(
        tables=as_list(tables),
        count_column=count_column,
        bookkeeping=(),
        columns=columns,
        ignore=ignore,
        cuts=cuts or {},
        like=like,
        binned=binned,
        missing=missing,
        options=options,
        chunk_rows=chunk_rows,
    )

    def parts() -> Iterator[CountTable]:
        for _, chunk in rows.chunks():
            usable = rows.complete(chunk)
            frame = chunk.frame if usable.all() else chunk.frame[usable]
            yield collapsed(rows.coded(frame, rows.weights(chunk)[usable], chunk))

    return rows.finished(CountTable.merge(parts()))


def write_counts(counts: CountTable, path: PathLike, *, count_column: str = "count") -> None:
    """Write a row for each cell to CSV or Parquet, for :func:`read_counts` to read back whole.

    The bins of a cut column are written as intervals, such as ``[100, 200)``. A state that was
    never seen gets a row with a count of zero.
    """
    unseen = [
        np.setdiff1d(np.arange(size), codes)
        for codes, size in zip(counts._codes, counts.bins.values(), strict=True)
    ]
    padding = np.zeros((len(unseen), max(map(len, unseen))), dtype=np.uint8)
    for row, codes in zip(padding, unseen, strict=True):
        row[: len(codes)] = codes
    labels = {name: tuple(interval_labels(edges)) for name, edges in counts.boundaries.items()}
    padded = CountTable(
        {**counts.states, **labels},
        np.concatenate([counts._codes, padding], axis=1),
        np.append(counts.counts, np.zeros(padding.shape[1])),
    )
    frame = padded.to_pandas(count_column=count_column)
    if not (counts.counts % 1).any():
        frame[count_column] = frame[count_column].astype(np.int64)
    write_table(frame, path, notices=Provenance(counts.sources).notices)
