"""Outage logs from any table.

log = read_outages("outages.xlsx", options=TableOptions(date_order="mdy"))
"""

from ppl_nas.io.tables import Column, TableInput, TableOptions, read_table
from ppl_nas.models.airport import OutageLog
from ppl_nas.models.airport.outage_log import EntryError

__all__ = ["read_outages"]

_COLUMNS = (
    Column("equipment", "text", aliases=("facility", "facility_id", "facility_type")),
    Column("start", "time", aliases=("start_time", "outage_local_start_date_and_time")),
    Column("end", "time", aliases=("end_time", "outage_local_end_date_and_time")),
    Column("cause_code", "integer", aliases=("code", "code_category", "code_cause", "cause")),
    Column("interrupt", "text", required=False, aliases=("interrupt_condition",)),
    Column("equipment_type", "text", required=False, aliases=("type",)),
)


def read_outages(table: TableInput, *, options: TableOptions | None = None) -> OutageLog:
    """Read ``equipment, start, end, cause_code`` and, if there, ``interrupt, equipment_type``."""
    rows = read_table(table, _COLUMNS, options=options)
    frame = rows.frame
    if frame.empty:
        raise rows.error(None, None, "has no outages")
    columns = {
        name: (frame[name].dt.tz_localize(None) if name in ("start", "end") else frame[name])
        for name in frame.columns
    }
    try:
        return OutageLog(**{k: v.to_numpy() for k, v in columns.items()}, source=rows.source)
    except EntryError as error:
        raise rows.error(int(frame.index[error.index]), error.column, error.cause) from None
