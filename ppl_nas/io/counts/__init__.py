"""Count tables from users' files, and the constraints of a structure search.

    counts = read_counts(["january.csv", "february.parquet"], count_column="count")
    counts = read_counts("rows.csv", ignore=["id"], cuts={"speed_kt": [100, 200], "alt_ft": 5})
    write_counts(counts, "counts.csv")

    steps = read_sequences("tracks.csv", sequence_column="track", dynamic=["hdot"])
    constraints = read_constraints("layers.toml")

Files are read in chunks, and a count is never expanded into rows.
"""

from ppl_nas.io.counts.constraints import read_constraints
from ppl_nas.io.counts.sequences import read_sequences
from ppl_nas.io.counts.tables import read_counts, write_counts

__all__ = ["read_constraints", "read_counts", "read_sequences", "write_counts"]
