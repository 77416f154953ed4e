"""Which column of a file holds which quantity, and in what unit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.units import M_PER_FT, M_PER_NM, MPS_PER_KT
from ppl_nas.io.tables import Column, header_key
from ppl_nas.io.tables.spec import Kind


@dataclass(frozen=True)
class Quantity:
    """``spellings`` maps each accepted header to the factor that gives our unit, best first.

    ``vague`` headers name the quantity and not its unit.
    """

    name: str
    spellings: Mapping[str, float]
    kind: Kind = "number"
    required: bool = False
    may_be_missing: bool = True
    vague: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Found:
    """A quantity in a file."""

    column: Column
    factor: float
    spelling: str


def _names(*names: str) -> dict[str, float]:
    return dict.fromkeys(names, 1.0)


def _with_units(stems: Sequence[str], **units: float) -> dict[str, float]:
    return {f"{stem}_{unit}": factor for stem in stems for unit, factor in units.items()}


def _measure(name: str, stems: tuple[str, ...], units: Mapping[str, float]) -> Quantity:
    return Quantity(name, _with_units(stems, **units), required=True, vague=stems)


_FEET = {"ft": 1.0, "m": 1 / M_PER_FT}
_ANGLE = {"deg": 1.0, "rad": 180 / math.pi}
_SPEED = {
    "kt": 1.0,
    "kts": 1.0,
    "mps": 1 / MPS_PER_KT,
    "m/s": 1 / MPS_PER_KT,
    "kmh": 1e3 / M_PER_NM,
}
_CLIMB = {"fpm": 1.0, "ft/min": 1.0, "mps": 60 / M_PER_FT, "m/s": 60 / M_PER_FT}
_RANGE = {"nm": 1.0, "km": 1e3 / M_PER_NM, "m": 1 / M_PER_NM}
CALENDAR_TIMES = ("time", "timestamp", "datetime", "time_utc")
"""Dates, or numbers that are Unix times beyond doubt."""
UNIX_TIMES = ("time_unix", "position_time_unix")
"""Dates, or numbers that are Unix times whatever their size."""

LAT = Quantity(
    "lat", _names("lat", "latitude", "lat_deg", "latitude_deg"), required=True, limits=(-90, 90)
)
LON = Quantity(
    "lon",
    _names("lon", "longitude", "lng", "lon_deg", "longitude_deg"),
    required=True,
    limits=(-180, 360),
)
ELEVATION = _measure("elevation_ft", ("elevation", "elev"), _FEET)
_TIME = Quantity(
    "time_s",
    {"time_s": 1.0, "time_ms": 1e-3} | _names(*CALENDAR_TIMES, "time_unix"),
    required=True,
    may_be_missing=False,
)
_ALTITUDE = _measure("alt_ft", ("alt", "altitude", "mode_c"), _FEET | {"fl": 100.0})
_SQUAWK = Quantity("squawk", _names("squawk", "mode_a"), limits=(0, 9999))

POSITIONS = (
    Quantity(
        "id",
        _names("id", "flight_id", "track_id", "aircraft", "icao24", "callsign"),
        "text",
        required=True,
        may_be_missing=False,
    ),
    *(_TIME, LAT, LON, _ALTITUDE, _SQUAWK),
    Quantity("speed_kt", _with_units(("speed", "groundspeed"), **_SPEED)),
    Quantity("heading_deg", _with_units(("heading", "track"), **_ANGLE)),
    Quantity("climb_fpm", _with_units(("climb", "vertical_rate"), **_CLIMB)),
    Quantity("on_ground", _names("on_ground"), "boolean"),
    Quantity("position_time_s", _names("position_time_s", "position_time_unix")),
)
RADAR = (
    Quantity("sensor", _names("sensor", "radar"), "text", required=True, may_be_missing=False),
    *(_TIME, _ALTITUDE, _SQUAWK),
    _measure("range_nm", ("range",), _RANGE),
    _measure("azimuth_deg", ("azimuth",), _ANGLE | {"acp": 360 / 4096}),
)

# A known layout is a ready-made choice of columns: our name, with its unit, for theirs.
_OPENSKY = {
    "id": "icao24",
    "time_unix": "time",
    "alt_m": "baroaltitude",
    "speed_mps": "velocity",
    "heading_deg": "heading",
    "climb_mps": "vertrate",
    "position_time_unix": "lastposupdate",
}
_TRAFFIC = {
    "id": "icao24",
    "alt_ft": "altitude",
    "speed_kt": "groundspeed",
    "heading_deg": "track",
    "climb_fpm": "vertical_rate",
}


def known_layout(header: Sequence[str]) -> dict[str, str]:
    """The columns of OpenSky's or the traffic package's layout, if the header is one of them."""
    keys = set(map(header_key, header))
    layout = {}
    if keys >= {"time", "icao24", "lat", "lon", "baroaltitude"}:
        layout = _OPENSKY
    elif keys >= {"timestamp", "icao24", "latitude", "longitude", "altitude"}:
        layout = _TRAFFIC if keys & {"callsign", "groundspeed", "verticalrate"} else {}
    return {ours: theirs for ours, theirs in layout.items() if header_key(theirs) in keys}


def is_radar(header: Sequence[str]) -> bool:
    keys = list(map(header_key, header))
    return any(key.startswith("azimuth") for key in keys) and not any(
        header_key(name) in keys for name in LAT.spellings
    )


def find_columns(
    header: Sequence[str], quantities: Sequence[Quantity], *choices: Mapping[str, str]
) -> dict[str, Found]:
    """Each quantity's column. ``choices`` map our spellings to headers; the first one prevails."""
    written = {header_key(name): name for name in header}
    accepted = [spelling for quantity in quantities for spelling in quantity.spellings]
    for ours, theirs in (pair for choice in choices for pair in choice.items()):
        if ours not in accepted:
            raise unknown("column name", ours, accepted)
        if header_key(theirs) not in written:
            raise unknown("column", theirs, header)
    taken = {header_key(theirs) for choice in choices for theirs in choice.values()}
    found = {}
    for quantity in quantities:
        options = [(s, choice[s]) for choice in choices for s in quantity.spellings if s in choice]
        options += [(s, s) for s in quantity.spellings if header_key(s) in written.keys() - taken]
        if options:
            found[quantity.name] = _found(quantity, *options[0])
        elif quantity.required:
            raise _lacking(quantity, written, can_choose=bool(choices))
    return found


def _found(quantity: Quantity, spelling: str, header: str) -> Found:
    kind = "time" if spelling in CALENDAR_TIMES + UNIX_TIMES else quantity.kind
    low, high = quantity.limits if quantity.limits and kind == "number" else (None, None)
    column = Column(header, kind, allow_missing=quantity.may_be_missing, minimum=low, maximum=high)
    return Found(column, quantity.spellings[spelling], spelling)


def _lacking(quantity: Quantity, written: Mapping[str, str], can_choose: bool) -> InputError:
    for stem in quantity.vague:
        if (name := written.get(header_key(stem))) is not None:
            spellings = [s for s in quantity.spellings if s.rsplit("_", 1)[0] == stem]
            option = f", or say which with --column {spellings[0]}={name}" if can_choose else ""
            cause = f"its unit is not stated; name it {' or '.join(spellings)}{option}"
            return InputError(cause, place=f"column {name!r}")
    examples = " or ".join(list(quantity.spellings)[:3])
    option = f", or point to it with --column {quantity.name}=HEADER" if can_choose else ""
    listed = ", ".join(list(written.values())[:20])
    return InputError(f"has no column for {quantity.name}; name one {examples}{option} ({listed})")
