"""Position reports, radar reports, and the list of sensors."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.provenance import Source
from ppl_nas.io.files import reading
from ppl_nas.io.tables import Table, TableInput, TableOptions, iter_table, read_header, read_table
from ppl_nas.io.tracks import layouts
from ppl_nas.io.tracks.layouts import Found, Quantity
from ppl_nas.models.tracks.recording import RadarSensor, Recording

CHUNK_ROWS = 100_000
CONVERTED_DIGITS = 6
LATEST_S = 1e11
# A bare number is a Unix time only if it gives a date in 1990 to 2099.
CALENDAR_S = (631_152_000, 4_102_444_800)

_SENSOR = (
    Quantity("name", {"sensor": 1.0, "name": 1.0}, "text", required=True),
    layouts.LAT,
    layouts.LON,
    layouts.ELEVATION,
    Quantity("scan_s", {"scan_s": 1.0}, required=True, vague=("scan",)),
    Quantity("azimuth_sd_mrad", {"azimuth_sd_mrad": 1.0}),
    Quantity("range_sd_ft", {"range_sd_ft": 1.0}),
)


def read_tracks(
    table: TableInput | Sequence[TableInput],
    *,
    sensors: TableInput | Sequence[RadarSensor] | None = None,
    columns: Mapping[str, str] | None = None,
    options: TableOptions | None = None,
) -> Recording:
    """Read OpenSky state vectors, a table of the traffic package, named columns, or radar reports.

    Several tables make one recording, and rows may come in any order. Radar reports need
    ``sensors``. ``columns`` maps our names, which carry the unit, to the file's headers:
    ``{"alt_m": "height"}``. Nothing is cleaned here.
    """
    tables = list(table) if isinstance(table, list | tuple) else [table]
    sources: dict[int, Source] = {}
    if isinstance(sensors, str | os.PathLike | pd.DataFrame):
        sensors, sources[len(tables)] = _read_sensors(
            sensors, options and replace(options, sheet=None)
        )
    radars = tuple(sensors or ())

    def frames() -> Iterator[pd.DataFrame]:
        for number, one in enumerate(tables):
            with naming(one):
                found = _find(read_header(one, options=options), bool(radars), columns or {})
                wanted = [item.column for item in found.values()]
                for chunk in iter_table(one, wanted, options=options, chunk_rows=CHUNK_ROWS):
                    sources[number], frame = chunk.source, _in_our_units(chunk, found)
                    if radars:
                        _check_radar(chunk, frame, found, [radar.name for radar in radars])
                    yield frame

    def in_order() -> Iterator[Source]:
        yield from (sources[number] for number in sorted(sources))

    with naming(tables[0]) if len(tables) == 1 else nullcontext():
        return Recording(frames(), sensors=radars, sources=in_order())


def _find(header: Sequence[str], radar: bool, columns: Mapping[str, str]) -> dict[str, Found]:
    if radar:
        return layouts.find_columns(header, layouts.RADAR, columns)
    if layouts.is_radar([*header, *columns]):
        raise InputError("holds radar reports; say where the radars are with --sensors FILE")
    return layouts.find_columns(header, layouts.POSITIONS, columns, layouts.known_layout(header))


def read_sensors(
    table: TableInput, *, options: TableOptions | None = None
) -> tuple[RadarSensor, ...]:
    """Read ``sensor, lat, lon, elevation_ft, scan_s``, and perhaps the noise of each radar."""
    return _read_sensors(table, options)[0]


def _read_sensors(
    table: TableInput, options: TableOptions | None
) -> tuple[tuple[RadarSensor, ...], Source]:
    rows = read_quantities(table, _SENSOR, options)
    sensors: dict[str, RadarSensor] = {}
    for line, row in rows.frame.to_dict("index").items():
        try:
            sensor = RadarSensor(**row)
        except InputError as error:
            raise rows.error(line, None, error.cause) from None
        if sensors.setdefault(sensor.name, sensor) is not sensor:
            raise rows.error(line, None, f"a second sensor is named {sensor.name!r}")
    return tuple(sensors.values()), rows.source


def read_quantities(
    table: TableInput, quantities: Sequence[Quantity], options: TableOptions | None
) -> Table:
    """A small table with no empty cell, under our names and in our units."""
    with naming(table):
        complete = [replace(quantity, may_be_missing=False) for quantity in quantities]
        found = layouts.find_columns(read_header(table, options=options), complete)
        rows = read_table(table, [item.column for item in found.values()], options=options)
    if rows.frame.empty:
        raise rows.error(None, None, "has no rows")
    return replace(rows, frame=_in_our_units(rows, found))


def naming(table: TableInput) -> AbstractContextManager[object]:
    """Errors inside name the file, if there is one."""
    return reading(table) if isinstance(table, str | os.PathLike) else nullcontext()


def _in_our_units(chunk: Table, found: Mapping[str, Found]) -> pd.DataFrame:
    frame = pd.DataFrame(index=chunk.frame.index)
    for name, item in found.items():
        values = chunk.frame[item.column.name]
        if item.column.kind == "time":
            values = (values - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        # Rounded, so that 3,048 m is 10,000 ft exactly and not in the layer below.
        frame[name] = values if item.factor == 1 else (values * item.factor).round(CONVERTED_DIGITS)
        if name.endswith("time_s"):
            _check_times(chunk, frame[name], item)
    if "position_time_s" in frame:
        measured = frame.pop("position_time_s").fillna(frame["time_s"])
        frame["age_s"], frame["time_s"] = frame["time_s"] - measured, measured
    return frame


def _check_times(chunk: Table, time_s: pd.Series, item: Found) -> None:
    header, (low, high) = item.column.name, (-LATEST_S, LATEST_S)
    cause = f"is too large for its unit; if it is in milliseconds, say --column time_ms={header}"
    if item.spelling in layouts.CALENDAR_TIMES:
        low, high = CALENDAR_S
        cause = (
            "is neither a date nor a Unix time in 1990 to 2099, so its unit is not known; "
            f"say --column time_s={header} or --column time_ms={header}"
        )
    for line in time_s.index[(time_s < low) | (time_s > high)][:1]:
        raise chunk.error(line, header, cause)


def _check_radar(
    chunk: Table, frame: pd.DataFrame, found: Mapping[str, Found], known: Sequence[str]
) -> None:
    def refuse(name: str, bad: pd.Series, cause: str) -> None:
        for line in frame.index[bad][:1]:
            raise chunk.error(line, found[name].column.name, cause)

    strangers = ~frame["sensor"].isin(known)
    if strangers.any():
        refuse(
            "sensor", strangers, unknown("sensor", frame["sensor"][strangers].iloc[0], known).cause
        )
    refuse("range_nm", (frame["range_nm"] < 0) | (frame["range_nm"] > 500), "is not 0 to 500 NM")
    refuse("azimuth_deg", frame["azimuth_deg"].abs() > 360.001, "is more than a full turn")
    if "squawk" in frame:
        digits = frame["squawk"].to_numpy()[:, None] // 10 ** np.arange(4) % 10
        bad = (digits > 7).any(axis=1) | (frame["squawk"] % 1 > 0)
        refuse("squawk", bad, "is not a Mode A code: write its four octal digits, such as 1200")
