"""Speed and memory of the table reader and writer, against pandas on the same simulated table.

The table has a million rows: a Unix time, an identifier and five floats. Our reading includes
checking every cell and hashing the file. Memory is the peak of a new process that streams the
table, compared between one million rows and four million.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import best_seconds, peak_megabytes, report

from ppl_nas.io.tables import Column, read_table, table_writer, write_table

ROWS = 1_000_000
COLUMNS = [Column("time", "time"), Column("id", "text"), *map(Column, "abcde")]
COPY = """
from ppl_nas.io.tables import Column, iter_table, table_writer
with table_writer({target!r}) as write:
    for chunk in iter_table({source!r}, [Column("id", "text"), *map(Column, "abcde")]):
        write(chunk.frame)
"""


def main():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.normal(50, 20, ROWS).round(5) for name in "abcde"})
    frame["time"] = 1_700_000_000 + np.arange(ROWS) // 200
    frame["id"] = pd.Series(rng.integers(0, 500, ROWS)).map("a{:05x}".format)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        peers = {
            "csv": (partial(frame.to_csv, index=False), pd.read_csv),
            "parquet": (frame.to_parquet, pd.read_parquet),
        }
        for suffix, (peer_write, peer_read) in peers.items():
            path = folder / f"small.{suffix}"
            peer = best_seconds(partial(peer_write, path), repeats=1)
            ours = best_seconds(partial(write_table, frame, path), repeats=1)
            report(f"Writing {suffix}, time against pandas", ours / peer, "x")
            peer = best_seconds(partial(peer_read, path))
            ours = best_seconds(partial(read_table, path, COLUMNS))
            report(f"Reading {suffix}, time against pandas", ours / peer, "x")
        with table_writer(folder / "large.csv") as write:
            for _ in range(4):
                write(frame)
        small, large = (
            peak_megabytes(COPY.format(source=str(folder / size), target=str(folder / "c.parquet")))
            for size in ("small.csv", "large.csv")
        )
        report("Streaming CSV to Parquet, peak memory at 1 M rows", small, "MB")
        report("Peak memory at 4 M rows against 1 M", large / small, "x", at_most=1.25)


if __name__ == "__main__":
    main()
