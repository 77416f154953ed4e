"""What outages do to throughput, which is the lesser of demand and capacity.

result = fit_throughput("quarter_hours.csv", terms=["outage", "ifr"], group="day")
result.coefficients["outage"]
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppl_nas.core.arrays import Array
from ppl_nas.core.errors import InputError, warn
from ppl_nas.core.estimates import Estimate
from ppl_nas.core.provenance import Provenance
from ppl_nas.core.quantities import require_distinct
from ppl_nas.inference.censored import fit_censored
from ppl_nas.io.tables import (
    Column,
    TableInput,
    TableOptions,
    header_key,
    iter_table,
    read_header,
    read_table,
)
from ppl_nas.studies.columns import in_columns
from ppl_nas.studies.result import Result

__all__ = ["ThroughputResult", "fit_throughput"]

_LABELS = ("time", "timestamp", "date", "day", "period", "interval", "id")
_FLAG_WORDS = ("true", "false", "yes", "no", "y", "n")
_MOST_LEVELS, _FEW_GROUPS = 100, 30


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ThroughputResult(Result):
    """Each term's effect on capacity, in flights per interval, and the spread of capacity."""

    coefficients: Mapping[str, Estimate]
    sigma: Estimate
    log_likelihood: float
    observations: int
    censored: int

    def to_pandas(self) -> pd.DataFrame:
        """One row a term, with its standard error, z and two-sided p-value."""
        rows = [(name, x.value, x.standard_error) for name, x in self.coefficients.items()]
        frame = pd.DataFrame(rows, columns=["term", "estimate", "estimate_se"])
        frame["z"] = frame["estimate"] / frame["estimate_se"]
        frame["p_value"] = [math.erfc(abs(z) / math.sqrt(2)) for z in frame["z"]]
        return frame

    def _figures(self) -> Mapping[str, object]:
        return {
            "coefficients": self.to_pandas().to_dict("records"),
            "sigma": self.sigma,
            "log_likelihood": self.log_likelihood,
            "observations": self.observations,
            "censored": self.censored,
        }

    def _describe(self) -> str:
        rows = [
            (term, "not identified", "", "", "")
            if math.isnan(value)
            else (term, f"{value:.4g}", f"{error:.3g}", f"{z:.2f}", f"{p:.3g}")
            for term, value, error, z, p in self.to_pandas().itertuples(index=False)
        ]
        return (
            f"Capacity, from {self.observations:,} intervals; in {self.censored:,} of them "
            f"demand was met\n\n{in_columns(('term', 'effect', 'standard error', 'z', 'p'), rows)}"
            f"\n\nSpread of capacity: {self.sigma}"
        )


def fit_throughput(
    table: TableInput,
    *,
    terms: Sequence[str] | None = None,
    factors: Sequence[str] = (),
    group: str | None = None,
    options: TableOptions | None = None,
) -> ThroughputResult:
    """Regress capacity on the columns of a table that also has ``throughput`` and ``demand``.

    ``terms`` are numbers or flags; by default, all columns but labels such as ``time`` or ``day``.
    ``factors`` are columns of categories, each compared with its most common one. ``group`` names a
    column, such as the day, within which errors may be correlated.
    """
    if isinstance(terms, str) or isinstance(factors, str):
        raise InputError("terms and factors are lists of column names")
    labels = dict.fromkeys([*factors, *([group] if group else [])])
    columns = [
        Column("throughput", minimum=0, aliases=("arrivals", "departures")),
        Column("demand", minimum=0),
        *(Column(name, "text") for name in labels),
    ]
    if terms is None:
        spent = {header_key(x) for x in ("demand", *labels, *_LABELS, "")}
        headers = [x for x in read_header(table, options=options) if header_key(x) not in spent]
        keys = [header_key(name) for name in headers]
        response = next((x for x in columns[0].spellings if x in keys), None)
        terms = [name for name in headers if header_key(name) != response]
    for name in terms:
        if header_key(name) in {header_key(column.name) for column in columns}:
            raise InputError(f"the column {name!r} has another role, so it cannot be a term too")
    require_distinct("column", map(header_key, [*(column.name for column in columns), *terms]))
    columns += _term_columns(table, columns, terms, options)
    rows = read_table(table, columns, options=options)
    frame = rows.frame
    design: dict[str, Array] = {name: frame[name].to_numpy() for name in terms}
    for name in factors:
        levels = frame[name].value_counts().sort_index().sort_values(ascending=False, kind="stable")
        if len(levels) > _MOST_LEVELS:
            raise rows.error(
                None, name, f"has {len(levels)} categories; the limit is {_MOST_LEVELS}"
            )
        design |= {f"{name}={x}": (frame[name] == x).to_numpy() for x in sorted(levels.index[1:])}
    throughput, demand = frame["throughput"].to_numpy(), frame["demand"].to_numpy()
    groups = frame[group].factorize()[0] if group else None
    try:
        fit = fit_censored(design, throughput, demand, groups=groups)
    except InputError as error:
        raise rows.error(None, None, error.cause) from None
    doubts = []
    if fit.unidentified:
        doubts.append(
            f"no estimate for {', '.join(fit.unidentified)}: demand was met in every interval "
            "that bears on it, so capacity there was never seen"
        )
    if (excess := np.flatnonzero(throughput > demand)).size:
        doubts.append(
            f"throughput exceeds demand in {excess.size:,} rows (the first is "
            f"{frame.index[excess[0]]}); they count as a capacity of at least the throughput"
        )
    if groups is not None and groups.max() + 1 < _FEW_GROUPS:
        doubts.append(f"with only {groups.max() + 1} groups, standard errors may be too small")
    for doubt in doubts:
        warn(doubt)
    settings = {"terms": list(terms), "factors": list(factors), "group": group}
    return ThroughputResult(
        provenance=Provenance((rows.source,), None, settings), warnings=tuple(doubts), **vars(fit)
    )


def _term_columns(
    table: TableInput, others: Sequence[Column], terms: Sequence[str], options: TableOptions | None
) -> list[Column]:
    """A term is a number, or a flag if its first cell is a word such as ``true`` or ``no``."""
    as_text = [*others, *(Column(name, "text") for name in terms)]
    top = next(iter_table(table, as_text, options=options, chunk_rows=1), None)
    first = {} if top is None or top.frame.empty else top.frame.iloc[0].to_dict()
    flags = {name for name in terms if first.get(name, "").lower() in _FLAG_WORDS}
    return [Column(name, "boolean" if name in flags else "number") for name in terms]
