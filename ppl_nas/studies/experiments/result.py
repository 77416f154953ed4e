"""An experiment's table."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from ppl_nas.core.errors import unknown
from ppl_nas.studies.result import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExperimentResult(Result):
    """``table`` has a row for each run: its place in the grid, its figures, and its provenance."""

    table: pd.DataFrame
    varied: tuple[str, ...]
    """The columns that make up the grid."""
    figures: tuple[str, ...]
    """The numeric columns that are summarised by default."""

    def summary(self, *figures: str) -> pd.DataFrame:
        """For each cell of the grid and each figure: the runs that gave it, its mean and its sd."""
        numeric = list(self.table.select_dtypes(["number", "bool"]))
        for figure in figures:
            if figure not in numeric:
                raise unknown("figure", figure, numeric)
        long = self.table.melt(list(self.varied), list(figures or self.figures), "figure", "_value")
        cells = long.astype({"_value": float}).groupby(
            [*self.varied, "figure"], sort=False, dropna=False
        )
        return cells["_value"].agg(runs="count", mean="mean", sd="std").reset_index()

    def _figures(self) -> Mapping[str, object]:
        return {"runs": self.table.to_dict("records"), "summary": self.summary().to_dict("records")}

    def _describe(self) -> str:
        summary = self.summary().to_string(index=False, float_format="{:.4g}".format)
        return f"{len(self.table)} runs of {self.provenance.settings['study']}\n{summary}"
