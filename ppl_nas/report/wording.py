"""Numbers as a reader wants them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ppl_nas.core.estimates import Estimate, Probability
from ppl_nas.report.blocks import Cell, Download, Tile
from ppl_nas.studies.result import Result

if TYPE_CHECKING:
    import pandas as pd

MISSING = "–"
MOST_ROWS = 200
MOST_EXPORTED_ROWS = 20_000


def number(value: float | None, digits: int = 4) -> str:
    """``digits`` significant digits, but never fewer than the whole part has."""
    if value is None or math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def percent(share: float | None, decimals: int = 0) -> str:
    """Never 0% or 100% for a share that only rounds to it."""
    if share is None or math.isnan(share):
        return MISSING
    step = 10.0 ** -(decimals + 2)
    if 0 < share < step / 2:
        return f"<{step:.{decimals}%}"
    return f">{1 - step:.{decimals}%}" if 1 - step / 2 <= share < 1 else f"{share:.{decimals}%}"


def span(ends: Sequence[float] | None, digits: int = 4) -> str:
    return MISSING if ends is None else " to ".join(number(end, digits) for end in ends)


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun if count == 1 else noun + 's'}"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def spaced(name: str) -> str:
    """An identifier as words."""
    words = name.replace("_", " ")
    return words[:1].upper() + words[1:]


def cell(value: float | None, digits: int = 4) -> Cell:
    """A number that sorts as one."""
    return Cell(number(value, digits), math.nan if value is None else value)


def estimate_cell(estimate: Estimate) -> Cell:
    """The value ± its standard error; a probability never seen to vary gets its 95% bound."""
    if isinstance(estimate, Probability) and estimate.value in (0, 1):
        low, high = estimate.interval()
        bound = (
            f"over {math.floor(low * 1e4) / 1e4:g}"
            if estimate.value
            else f"under {number(high, 2)}"
        )
        return Cell(f"{estimate.value:g} ({bound})", estimate.value)
    return Cell(str(estimate), estimate.value)


def estimate_tile(label: str, estimate: Estimate) -> Tile:
    """The value, with its standard error and interval beneath."""
    if estimate.value == 0:
        bound = estimate.interval()[1]
        known = 0 < bound < math.inf
        return Tile(label, "None seen", f"below {number(bound, 2)} at 95%" if known else "")
    error = f"± {number(estimate.standard_error, 2)}; " if estimate.standard_error else ""
    note = f"{error}95%: {span(estimate.interval(), 3)}"
    return Tile(label, number(estimate.value, 3), note)


def first_of(shown: int, total: int, noun: str) -> str:
    """What a caption says of a list that is cut short."""
    return f" Showing {shown:,} of {total:,} {noun}." if total > shown else ""


def download(frame: "pd.DataFrame", name: str, result: Result) -> Download:
    """A table as CSV, with the result's notices. A long one is cut short, and says so."""
    from ppl_nas.io.tables import csv_text

    notices = list(result.provenance.notices)
    if len(frame) > MOST_EXPORTED_ROWS:
        notices.append(f"Only the first {MOST_EXPORTED_ROWS:,} of {len(frame):,} rows.")
    return Download(f"{name}.csv", csv_text(frame.head(MOST_EXPORTED_ROWS), notices=notices))
